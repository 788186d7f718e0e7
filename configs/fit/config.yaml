defaults:
  - run
  - _self_
  - model: wta

input: ???
columns:
  rt: rt
  condition: condition  # null if there is only one.
  correct: correct
  choice: null  # In place of correct; with target, answers, or conditions of both signs.
  target: null  # The right choice on each trial.
  participant: null  # Also fit each participant separately.
answers: null  # The right choice by condition, such as {easy: left, hard: right}.
displays: null  # For SAIM: [glyph, row, column, contrast] lists by condition.
unit: null  # s or ms; by default, told from the median.
min_rt: 0.1  # Seconds.
max_rt: null
lapse: 0.02
bootstrap: 200
folds: 5
table:  # All are detected by default.
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  header: null

hydra:
  help:
    header: |
      Fit decision models to choices and reaction times, and write fit.json.

        torchpc fit model=wta input=trials.csv columns.rt=rt columns.correct=correct columns.condition=coh
        torchpc fit 'model=[wta,diffusion]' input=trials.csv columns.participant=subject

      input is a table with one trial per row, or a folder or pattern of one table per
      participant (then add columns.participant=file). Among a model's parameters,
      a range [low, high] is fitted and a single value is held fixed.
