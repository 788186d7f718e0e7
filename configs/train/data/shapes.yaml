# Synthetic outline shapes of ten classes, 28 x 28 pixels.
_target_: torchpc.training.ShapesDataModule
train_count: 100000
validation_count: 2000
test_count: 5000
# One level, or a range from which each image draws its own:
noise: [0.0, 0.5] # standard deviation on each pixel; white is 1
occlusion: [0.0, 0.5] # share of the shape's width behind a bar
clutter: 2 # stray strokes in each image
shift: 4 # largest distance from the center, in pixels
batch_size: 128
standardize: true
seed: ${seed}
