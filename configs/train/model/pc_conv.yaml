# @package _global_
model:
  _target_: ${oc.select:by_data.task,torchpc.training.Classifier.for_data}
  architecture: convnet
  channels: [16, 32, 64]
  activation: gelu

  method: pc # pc, epc, ipc or backprop
  output: ${oc.select:by_data.output,cross_entropy} # or mse
  steps: 3
  step_size: ${oc.select:by_method.step_size.${model.method},0.005}
  momentum: 0.0
  tolerance: null
  nudging: null # positive, negative or centered
  nudge: 0.5
  precision: 1.0
  learn: [] # any of precision, feedback
  compile: false

  learning_rate: 0.005
  warmup: 0.05
  weight_decay: 0.1
  head: # options of the WTA head
    gain: 1.0
    threshold: 0.7

trainer:
  max_epochs: ${oc.select:by_data.epochs,2}

by_method: # defaults for the methods that need their own
  step_size: {epc: 0.0001}
