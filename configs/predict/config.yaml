defaults:
  - run
  - _self_

checkpoint: ???
input: ???
trust: null  # The module, or [modules], of a task or network of your own.
mask: null  # For pc_bidirectional: an image or array that is white or 1 where pixels are missing.
horizon: null  # For pc_temporal: how many samples to forecast beyond the end.
table:  # For a table whose form cannot be told from the file.
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  header: null

hydra:
  help:
    header: |
      Apply a trained model to new inputs, and write predictions.csv.

        torchpc predict checkpoint=run/model.ckpt input=photos/

      input is of the kind that the model was trained on: for images, one file, a folder,
      an .npy or .npz array, or an IDX file; for features, a table with the same columns.
