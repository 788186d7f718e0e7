# Made-up objects with one value in each modality, for model=fields.
_target_: torchpc.training.ObjectsDataModule
objects: 6
modalities: 4
ambiguity: 0.2 # share of objects that have another's value, in each modality
rows: 1
corruption: 0.3 # share of validation and test trials with a misleading modality
train_corruption: 0.0
noise: 0.05 # standard deviation on each site of the stimuli; a bump has height 1
train_count: 36
validation_count: 18
test_count: 120
batch_size: 4
shuffle: true
seed: ${seed}
