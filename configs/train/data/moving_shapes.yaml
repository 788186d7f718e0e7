# Films of 10 x 10 pixels, in which a square, a plus or a cross drifts its own way.
_target_: torchpc.training.tasks.temporal.data.MovingShapesDataModule
train_count: 1024
validation_count: 128
test_count: 256
window: 16 # frames in a film
noise: 0.2 # standard deviation on each pixel; a shape is 1
batch_size: 32
seed: ${seed}
