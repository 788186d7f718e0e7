# The shapes, whole and without noise or clutter.
defaults:
  - shapes
  - _self_

train_count: 20000
test_count: 2000
noise: 0.0
occlusion: 0.0
clutter: 0
shift: 2
