# One 7 x 7 glyph anywhere in a noisy image.
_target_: torchpc.training.FindTheObjectDataModule
class_names: ["+", "2", X, L, T, O, Z, U]
size: 17
noise: 0.2 # standard deviation on each pixel; a glyph is 1
train_count: 1024
validation_count: 256
test_count: 1024
batch_size: 32
seed: ${seed}
