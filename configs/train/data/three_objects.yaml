# Gepperth's screwdriver, voltmeter and tape, for model=fields. Five epochs are his 24,000 steps.
_target_: torchpc.training.ObjectsDataModule
rows: 10 # 1 gives one-dimensional fields, which are much cheaper
corruption: 0.3 # share of validation and test trials with a misleading modality
train_corruption: 0.0
noise: 0.05 # standard deviation on each site of the stimuli; a bump has height 1
train_count: 12
validation_count: 6
test_count: 60
batch_size: 1
shuffle: false
seed: ${seed}
