# Your own table (CSV, TSV or .xlsx): one row per sample, with numeric or categorical features.
_target_: torchpc.training.TableDataModule
path: ???
label: null # null takes the column called label, class or target, or else the last
features: null # null takes all the other columns
ignore: [] # columns to leave out, such as identifiers
categorical: [] # columns whose numbers are names of categories
sites: 30 # length of a feature's field; more resolves numbers more finely
validation_fraction: 0.15
test_fraction: 0.2
batch_size: 8
table: # All are detected by default.
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  header: null
seed: ${seed}
