# @package data
# Your own signals: one folder per class, one table or .npy file per song.
_target_: torchpc.training.SongDataModule
path: ???
validation_fraction: 0.1
test_fraction: 0.1
batch_size: 16
table: # null detects each
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  header: null
seed: ${seed}
