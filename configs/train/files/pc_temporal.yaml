# @package data
# Your own signal: a table, .npy or WAV file with a row per sample, or a folder of them.
_target_: torchpc.training.tasks.temporal.data.SignalDataModule
path: ???
columns: null # null takes every numeric column that is no clock
time: null # the column of times; null finds it, and false takes the rows as they come
window: 128 # samples in a training sequence
validation_fraction: 0.1 # the last parts of each signal are held out
test_fraction: 0.1
batch_size: 64
table: # null detects each
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  header: null
seed: ${seed}
