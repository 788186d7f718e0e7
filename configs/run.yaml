# What every command shares. Each command's config.yaml lists `run` first in its defaults.
defaults:
  - override hydra/job_logging: none
  - _self_

out: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}  # A sweep writes job n into out/n.
overwrite: false  # Whether to replace results that `out` already holds.
seed: 0
device: cpu  # auto, cpu, cuda, cuda:1 or mps

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  help:
    template: |
      ${hydra.help.header}
      Change any setting as key=value. Results, config.yaml and report.html go into out=DIR.
      Add --multirun to sweep over comma-separated values.

      == Choices (group=name) ==
      $APP_CONFIG_GROUPS
      == Settings ==
      $CONFIG
