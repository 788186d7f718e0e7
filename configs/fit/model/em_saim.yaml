# @package model.em_saim
# Conditions name displays: cross, two and both, or those that `displays` describes.
_target_: torchpc.behavior.saim_observer
variant: em
parameters:
  noise: [0.5, 4.0]
  step_size: 20.0
  steps: 150
displays: ${displays}
size: 17
simulated_trials: 500
grid: 13
