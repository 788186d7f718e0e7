# @package _global_
# Your own table, with one sample per row:  data=table data.path=t.csv data.target=price
data:
  _target_: torchpc.training.TabularDataModule
  path: ???
  target: null # the column to predict, or [several]
  features: null # null takes all the other columns, but for identifiers
  ignore: [] # columns to leave out
  categorical: [] # columns whose numbers are names: categories, or a target's classes
  numeric: [] # columns to read as quantities, whatever they look like
  group: null # a column, such as the participant, whose rows stay in one split
  ordered: false # true holds out the last rows, as for forecasts
  validation_fraction: 0.15
  test_fraction: 0.15
  batch_size: null # null is 16 to 512, by the number of rows
  table: # null detects each
    encoding: null
    delimiter: null
    decimal: null
    sheet: null
    header: null
    date_format: null
  seed: ${seed}

trainer:
  max_epochs: ${by_data.epochs}

by_data: # what such data change in a model's defaults
  task: torchpc.training.Supervised.for_data
  output: null
  epochs: 30
