defaults:
  - run
  - _self_
  - data: shapes
  - model: pc_mlp  # Last, so that a model can bring its own data and trainer settings.

device: auto  # Or cpu, cuda, cuda:1 or mps. auto leaves it to trainer.accelerator.
resume: false  # true continues from out/model.ckpt; a path, from that checkpoint.
trust: null  # As for predict, but optional: what this config names is trusted already.
compare: null  # backprop also trains that way, from the same weights, and reports both.
tensorboard: false

trainer:  # Arguments of lightning.Trainer; any other can be given too.
  max_epochs: 4
  accelerator: auto
  devices: 1
  strategy: auto
  precision: 32-true
  gradient_clip_val: null
  accumulate_grad_batches: 1
  enable_progress_bar: true

hydra:
  help:
    header: |
      Train a model with Lightning. Writes model.ckpt after every epoch, then metrics.json.

        torchpc train                                      a synthetic task, in about a minute
        torchpc train data=files data.path=DIR             your IDX files, .npz or image folders
        torchpc train data=table data.path=t.csv data.target=price
        torchpc train model=custom model.network._target_=my_module.Net
        torchpc train model=pc_conv compare=backprop       beside the backpropagation baseline
        torchpc train out=run resume=true                  continue an interrupted run
        torchpc train model=saim --help                    the settings of another model
