defaults:
  - run
  - _self_

input: ???
kind: null  # images, table, features, trials, signal, songs or waveforms; null goes by the files.
options: {}  # For that kind's reader, such as +options.size=32 or +options.rt=latency.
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
      Show how an input is understood: what is used, what is left out, and what is guessed.

        torchpc inspect input=photos/
        torchpc inspect input=trials.csv kind=trials +options.condition=coh

      The report adds a grid of the images, a plot of the signal, or the first rows of the table.
