# @package data
# Your own signals: one folder per class, one table, .npy or WAV file per song.
_target_: torchpc.training.SongDataModule
path: ???
validation_fraction: 0.1
test_fraction: 0.1
batch_size: 16
class_folders: null # outer or inner, if there are two levels of folders
table: # null detects each
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  header: null
seed: ${seed}
