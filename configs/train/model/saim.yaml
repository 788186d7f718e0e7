# @package _global_
# SAIM learns one template per class, and finds the object anywhere in the image.
defaults:
  - override /data: find_the_object

model: # null chooses a value to suit the variant and the data
  _target_: torchpc.training.SAIMTask.for_data
  variant: em # or pe
  template_size: null # pixels a side; a little larger than the objects
  contrast: null # factor on the images, once their background is subtracted
  separate_feedback: null # top-down weights of their own: true for pe
  competition: softmax # or sigmoid, the paper's, which needs many more steps
  steps: null
  step_size: null # iterations per step
  threshold: 0.7
  learn: null # templates, feedback and any of SAIM's constants
  gradient: unroll # or checkpoint
  compile: false
  learning_rate: 0.02

trainer:
  max_epochs: 20
  gradient_clip_val: 1.0
