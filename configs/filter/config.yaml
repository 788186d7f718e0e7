defaults:
  - run
  - model: birdsong
  - _self_

input: ???
columns:
  signal: null  # The model's channels, in order. null takes those named as it expects, or all.
  time: null  # null takes a column with a name such as time or t, or with dates; false, none.
  cause_prior: null  # Columns that hold the prior mean of the top cause.

table:  # All are detected by default.
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  header: null
  date_format: null

hydra:
  help:
    header: |
      Infer the hidden states and causes of a signal, and write posterior.csv.

        torchpc filter model=birdsong input=signal.csv
        torchpc filter model=posner input=trial.npy
        torchpc filter model=custom model._target_=my_module.build input=signal.csv

      input is a WAV file, or a table or .npy array with a row per sample. Empty cells are missing samples.
