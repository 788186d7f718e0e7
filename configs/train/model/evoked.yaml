# @package _global_
# Fit evoked waveforms twice, by precision and by scaling, and compare the fits.
defaults:
  - override /data: evoked

model:
  _target_: torchpc.training.EvokedTask.for_data
  repeated: [] # conditions in which the same stimulus came just before, such as [standard]
  gap: 300.0 # how long before, in ms
  circuit: # arguments of PCEvoked; any other can be given too
    step_size: 1.0
  pulse:
    height: 10.0
    rise: 10.0 # ms
  learn: [] # quantities of the circuit to fit too, such as [relay_time_constant]
  noise_exponent: 1.0 # the noise's power falls as 1/f^this; 0 is ordinary least squares
  iterations: 10 # of L-BFGS, per epoch
  compile: false

trainer:
  max_epochs: 5
