defaults:
  - run
  - _self_

paper: ???
seeds: 1  # How many seeds, from `seed` on, show the spread of the stochastic claims.
workers: null  # Papers run side by side in this many processes; null means one per core.

hydra:
  help:
    header: |
      Rerun a paper's simulations and check its claims. Writes claims.json and the figures.

        torchpc reproduce paper=saim

      paper is saim, fields, birdsong, attention, evoked or all.
