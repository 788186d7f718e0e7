# Handwritten 8 x 8 digits, each anywhere in a blank image. Needs scikit-learn.
_target_: torchpc.training.ScatteredDigitsDataModule
size: 17
batch_size: 32
seed: ${seed}
