# @package _global_
# Judge why evoked responses differ, and fit the model's own waveform by precision and by scaling.
defaults:
  - override /data: evoked

model:
  _target_: torchpc.training.EvokedTask.for_data
  verdict:
    components: null # such as {N1: [80, 150], P3: [250, 600]}, in ms; null takes data.window
    late: null # those that the late circuit makes, or true or false; null: positive peaks after 250 ms
    band: null # the recording's filter, [high-pass, low-pass] in Hz; null takes an MNE file's
    smallest_scale: 1.25 # the smallest effects of interest
    smallest_delay: 8.0 # ms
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
