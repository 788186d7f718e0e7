# @package _global_
# A network of your own, which may be in the current folder:
#   model=custom model.network._target_=my_module.Net 'model.layers=[a,b]' +model.network.width=64
model:
  _target_: torchpc.training.Supervised.for_data
  _recursive_: false # The network is built once the data's sizes are known.
  network:
    _target_: ???
  layers: null # those whose outputs become states; null proposes them
  class_axis: null # the axis of the outputs, 1 or -1; null finds it

  method: pc # pc, epc, ipc or backprop
  output: null # cross_entropy for classes and mse for numbers; or l1
  steps: 8
  step_size: ${oc.select:by_method.step_size.${model.method},0.05}
  momentum: 0.0
  tolerance: null
  nudging: null # positive, negative or centered
  nudge: 0.5
  precision: 1.0
  learn: [] # or [precision]

  learning_rate: ${oc.select:by_method.learning_rate.${model.method},0.003}
  warmup: 0.0
  weight_decay: 0.0
  keep_best: true # false ends with the last epoch's weights
  head: # options of the WTA head
    gain: 1.0
    threshold: 0.7

by_method: # defaults for the methods that need their own
  step_size: {epc: 0.001, ipc: 0.3}
  learning_rate: {ipc: 0.0007}
