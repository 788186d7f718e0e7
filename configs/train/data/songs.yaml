# Songs of three Lorenz attractors: two channels, loudness and pitch.
_target_: torchpc.training.SyntheticSongDataModule
train_count: 192
validation_count: 48
test_count: 150
steps: 32 # bins in a song
noise: 1.0
batch_size: 16
seed: ${seed}
