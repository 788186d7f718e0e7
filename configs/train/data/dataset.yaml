# Any torch Dataset of (image, label) pairs:
#   data=dataset data.dataset._target_=my_package.MyDataset +data.dataset.root=PATH
_target_: torchpc.training.DatasetDataModule
dataset:
  _target_: ???
validation_dataset: null # null holds it out from the dataset
test_dataset: null
batch_size: 128
size: null # one side or [height, width]; null takes it from the first item
channels: null
channels_last: null
standardize: true
validation_fraction: 0.1
test_fraction: 0.1
seed: ${seed}
