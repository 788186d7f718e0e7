# @package model.diffusion
# WTA without leak or urgency, which is close to the plain drift-diffusion model.
_target_: torchpc.behavior.wta_observer
parameters:
  gain: [0.1, 50.0]
  leak: 0.0
  urgency: 0.0
  noise: 6.0
simulated_trials: 10000
