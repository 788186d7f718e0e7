# @package data
# Your own waveforms: a table with a time column and a column per condition, or an MNE file.
_target_: torchpc.training.EvokedDataModule
path: ???
conditions: null # the columns or MNE comments to fit; null takes all
window: null # [first, last] time to fit, in ms
time_column: null # null takes the one called time, else the first
time_unit: null # ms or s; null goes by the column's name, then by its span
channels: null # of an MNE file, averaged; null takes the strongest
table: # null detects each
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  header: null
