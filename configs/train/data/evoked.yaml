# A synthetic N1 in an unattended and an attended condition.
_target_: torchpc.training.SyntheticEvokedDataModule
account: precision # why the attended response is larger: precision or scaling
precision: 0.1 # under scaling, the response gets the peak that this precision would give
amplitude: -5.0 # microvolts
latency: 120.0 # ms
stretch: 2.5
noise: 0.1 # microvolts, root mean square
participants: 16
seed: ${seed}
