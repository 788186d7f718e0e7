# @package data
defaults:
  - images@_here_
  - _self_

batch_size: 32
standardize: false # SAIM subtracts the background and sets the contrast itself
