import numpy as np

from tests.training.case import TrainingCase

TINY = ("data.train_count=14", "data.validation_count=4", "data.test_count=4", "data.steps=6")


def write_song(folder):
    t = np.arange(12)
    np.save(folder / "song.npy", np.stack([8 * np.sin(t / 2), 20 + 6 * np.cos(t / 2)], 1))
    return folder / "song.npy"


CASES = [TrainingCase("songs", ("model=songs", "model.width=4", *TINY), write_song)]
