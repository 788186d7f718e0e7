# @package _global_
defaults:
  - override /data: moving_shapes

model:
  _target_: torchpc.training.tasks.temporal.task.TemporalTask.for_data
  state_size: null # null is 64, or the number of channels if that is more
  width: 256 # hidden units of the transition; null makes it linear
  difference: null # true models the changes of a signal; null does so if it wanders slowly
  horizon: 8 # the report scores forecasts one sample ahead, and this many

  steps: 4
  step_size: null # null sets it by the curvature of the energy
  transition_precision: 1.0
  observation_precision: 1.0
  update_every: 4 # samples between weight updates

  learning_rate: 0.003
  warmup: 0.0
  weight_decay: 0.0

trainer:
  max_epochs: 6
