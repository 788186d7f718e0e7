# @package data
# Your own images: folders by class, images with a table of labels, a table of pixels, or arrays.
_target_: torchpc.training.ImageDataModule
path: ???
batch_size: 128
size: null # one side or [height, width]; null takes it from the data
channels: null # 1 or 3; null takes it from the data
channels_last: null # for arrays whose shape does not tell
standardize: true
validation_fraction: 0.1 # held out only if the data has no such split
test_fraction: 0.1
stream: null # decode files for each batch; null does so when memory is short
label: null # a table's column of classes; null takes the one called label or class
class_folders: null # outer or inner, if there are two levels of folders
table: # null detects each
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  header: null
seed: ${seed}
