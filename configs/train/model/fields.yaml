# @package _global_
defaults:
  - override /data: three_objects

model:
  _target_: torchpc.training.FieldsTask.for_data
  rule: online # the paper's local rule, or backprop
  learning_rate: null # null is the rule's default
  steps: 400 # ticks in one presentation
  resets: [200, 300] # when the object fields and the feature fields are reset; [] for never
  noise: 0.11
  printed: false # true takes the parameters as printed, with which no field fires
  field_options: # any option of NeuralField, for every field
    learn: [] # with rule=backprop: excitation, inhibition_width, kernel, ...
  gradient: unroll # checkpoint backpropagates in less memory
  compile: false

trainer:
  max_epochs: 5
