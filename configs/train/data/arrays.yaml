# @package _global_
# Your own sequences or other arrays, x and y:  data=arrays data.path=sequences.npz
data:
  _target_: torchpc.training.ArrayDataModule
  path: ???
  input: null # the array of inputs, if it is not named like x
  target: null # the array of targets, if it is not named like y
  classes: null # whether y holds classes; null says so unless it is floating-point
  tokens: null # whether x holds token numbers; null says so for a matrix of integers
  channel_axis: -1 # the axis of x whose entries are scaled apart; null scales all alike
  ordered: false # true holds out the last samples, as for forecasts
  validation_fraction: 0.15
  test_fraction: 0.15
  batch_size: null # null is 16 to 512, by the number of samples
  seed: ${seed}

trainer:
  max_epochs: ${by_data.epochs}

by_data: # what such data change in a model's defaults
  task: torchpc.training.Supervised.for_data
  output: null
  epochs: 30
