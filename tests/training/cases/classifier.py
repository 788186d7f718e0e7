import numpy as np

from tests.training.case import TrainingCase

TINY_DATA = ("data.train_count=44", "data.validation_count=12", "data.test_count=12")


def write_images(folder):
    rows, columns = np.mgrid[:28, :28]
    images = np.stack([(rows * k + columns * (k + 2)) % 256 for k in (3, 7, 19)])
    np.save(folder / "images.npy", images.astype(np.uint8))
    return folder / "images.npy"


CASES = [
    TrainingCase("pc_mlp", ("model.widths=[4,4]", *TINY_DATA), write_images),
    TrainingCase(
        "pc_mlp_incremental",
        ("model.widths=[4,4]", "model.method=ipc", "model.steps=3", *TINY_DATA),
        write_images,
    ),
    TrainingCase("pc_conv", ("model=pc_conv", "model.channels=[2,3]", *TINY_DATA), write_images),
]
