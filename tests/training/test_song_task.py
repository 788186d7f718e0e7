import json

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchpc.cli import main
from torchpc.data.files.writing import write_csv
from torchpc.errors import InputError
from torchpc.training import load_checkpoint
from torchpc.training.tasks.songs.data import SongDataModule
from torchpc.training.tasks.songs.task import SongTask


def write_circles(folder, count):
    """Two classes with the same samples, which differ only in the way that they turn."""
    for name, turn in [("clockwise", -0.4), ("counterclockwise", 0.4)]:
        for index in range(count):
            angle = index + turn * np.arange(10 + index % 3)
            write_csv(folder / name / f"{index}.csv", {"a": np.cos(angle), "b": np.sin(angle)})


def test_dynamics_are_learned_from_files_and_recognized(tmp_path):
    write_circles(tmp_path / "songs", 10)
    options = [
        "data=files",
        f"data.path={tmp_path / 'songs'}",
        "data.batch_size=4",
        "model.width=16",
    ]
    quiet = ["trainer.max_epochs=12", "trainer.check_val_every_n_epoch=12"]
    main(["train", "model=songs", *options, *quiet, f"out={tmp_path / 'run'}"])
    assert json.loads((tmp_path / "run/metrics.json").read_text())["test_accuracy"] == 1
    with torch.no_grad():
        found = load_checkpoint(tmp_path / "run/model.ckpt").predict_file(tmp_path / "songs")
    assert found["label"] == [name.partition("/")[0] for name in found["input"]]


def test_the_length_of_padding_does_not_count():
    task = SongTask(mean=[0, 0], spread=[1, 1], class_names=["a", "b"])
    song = torch.randn(1, 12, 2).cumsum(1) / 4
    short, long = (torch.cat([song, torch.full((1, n, 2), torch.nan)], 1) for n in (1, 9))
    assert_close(task(short), task(long))


def test_a_song_with_other_channels_is_named(tmp_path):
    write_circles(tmp_path, 3)
    np.save(tmp_path / "counterclockwise/odd.npy", np.zeros((10, 3)))
    with pytest.raises(InputError, match="odd.npy has 3 signal columns, not 2"):
        SongDataModule(tmp_path).setup()


@pytest.mark.slow
def test_default_run_recognizes_the_songs(tmp_path):
    main(["train", "model=songs", f"out={tmp_path}"])
    assert json.loads((tmp_path / "metrics.json").read_text())["test_accuracy"] > 0.9
