# @package _global_
defaults:
  - override /data: songs

model:
  _target_: torchpc.training.SongTask.for_data
  width: 32
  output_log_precision: 6.0
  order: 2
  smoothness: 0.5
  gradient: local # or unroll
  compile: false
  learning_rate: 0.03

trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
