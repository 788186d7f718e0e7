import numpy as np

from tests.training.case import TrainingCase
from tests.training.cases.classifier import TINY_DATA, write_images

BIDIRECTIONAL = ("model.widths=[2]", "model.lateral_width=null", "model.completion_steps=4")
TEMPORAL = ("model.state_size=4", "model.width=3", "model.update_every=2", "data.window=4")


def write_partial_images(folder):
    path = write_images(folder)
    images = np.load(path) / np.float32(255)
    images[1:, 20:] = np.nan
    np.save(path, images)
    return path


def write_film(folder):
    frames = (np.arange(100) % 7 == np.arange(3)[:, None]).astype(float)
    frames[1, :50] = np.nan
    np.save(folder / "film.npy", np.tile(frames, (2, 1)))
    return folder / "film.npy"


CASES = [
    TrainingCase(
        "pc_bidirectional",
        ("model=pc_bidirectional", *BIDIRECTIONAL, *TINY_DATA),
        write_partial_images,
    ),
    TrainingCase("pc_temporal", ("model=pc_temporal", *TEMPORAL, *TINY_DATA), write_film),
]
