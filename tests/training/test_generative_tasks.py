"""model=pc_bidirectional and model=pc_temporal, on a user's files."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from tests.training.running import STORED
from torchpc import InputError
from torchpc.cli import main
from torchpc.data import moving_shapes
from torchpc.training import load_checkpoint
from torchpc.training.tasks.temporal.data import SignalDataModule
from torchpc.training.tasks.temporal.rivals import autoregression, last_seen, squared_errors
from torchpc.training.tasks.temporal.task import TemporalTask

CHECKPOINT = STORED / "format2" / "pc_bidirectional.ckpt"
NAN = torch.nan


@pytest.fixture
def images(tmp_path):
    pixels = np.random.default_rng(0).random((3, 28, 28), dtype=np.float32) / 4
    np.save(tmp_path / "whole.npy", pixels)
    return pixels


def test_a_mask_hides_what_nan_hides_and_the_rest_is_kept(images, tmp_path):
    hidden = np.arange(28)[:, None].repeat(28, 1) >= 21
    Image.fromarray(hidden).save(tmp_path / "mask.png")
    np.save(tmp_path / "masks.npy", np.stack([hidden] * 3).astype(np.uint8))
    np.save(tmp_path / "holes.npy", np.where(hidden, np.nan, images))
    given = f"input={tmp_path / 'whole.npy'}", f"mask={tmp_path / 'mask.png'}"
    main(["predict", f"checkpoint={CHECKPOINT}", *given, f"out={tmp_path / 'out'}"])
    completed = np.load(tmp_path / "out" / "completed.npy")[:, 0]
    assert pd.read_csv(tmp_path / "out" / "predictions.csv").missing.tolist() == [0.25] * 3
    np.testing.assert_allclose(completed[:, :21], images[:, :21], atol=1e-6)
    assert np.abs(completed - images)[:, 21:].mean() > 0.01
    task = load_checkpoint(CHECKPOINT)
    for files in (["holes.npy"], ["whole.npy", "masks.npy"]):
        with torch.no_grad():
            found = task.predict_file(*(tmp_path / name for name in files))
        np.testing.assert_allclose(found.completed[:, 0], completed, atol=1e-6)


@pytest.mark.parametrize("count", [2, 4])
def test_masks_must_be_one_or_as_many_as_the_images(images, tmp_path, count):
    np.save(tmp_path / "masks.npy", np.ones((count, 28, 28), dtype=bool))
    with pytest.raises(InputError, match=f"has {count} masks"), torch.no_grad():
        load_checkpoint(CHECKPOINT).predict_file(tmp_path / "whole.npy", tmp_path / "masks.npy")


def test_a_setting_for_another_model_is_refused(images, tmp_path, capsys):
    given = f"input={tmp_path / 'whole.npy'}", "horizon=3", f"out={tmp_path / 'out'}"
    with pytest.raises(SystemExit) as stop:
        main(["predict", f"checkpoint={CHECKPOINT}", *given])
    assert "takes no horizon" in capsys.readouterr().err + str(stop.value)


def test_held_out_samples_lie_in_the_future_and_are_scored_once(tmp_path):
    np.save(tmp_path / "ramp.npy", np.arange(230.0))
    data = SignalDataModule(tmp_path / "ramp.npy", window=16)
    data.setup()
    assert data.splits["train"][0].nan_to_num().unique().tolist() == list(range(184))
    for split, expected in {"validation": range(184, 207), "test": range(207, 230)}.items():
        windows, scored = data.splits[split]
        assert windows[scored].flatten().tolist() == list(expected)


@pytest.mark.filterwarnings("ignore:.*rises in even steps")
def test_a_trend_is_bridged_and_forecast_in_its_own_units_and_dates(tmp_path):
    days = pd.date_range("2020-01-01", periods=200)
    level = 1e9 + 0.5 * np.arange(200)
    frame = pd.DataFrame({"date": days, "level": level}).drop(range(50, 55))
    frame.to_csv(tmp_path / "trend.csv", index=False)
    data = SignalDataModule(tmp_path / "trend.csv")
    data.setup()
    found = TemporalTask.for_data(data, state_size=2, steps=1, difference=True).predict_file(
        tmp_path / "trend.csv", horizon=3
    )
    expected = 1e9 + 0.5 * torch.arange(203, dtype=torch.float64)
    assert_close(found["level_filled"], expected, rtol=0, atol=1e-4)
    assert_close(found["level_predicted"][1:], expected[1:], rtol=0, atol=1e-4)
    assert found["date"][-1] == "2020-07-21"


def test_a_forecast_never_sees_its_future():
    torch.manual_seed(0)
    scales = {"difference": [True, False], "mean": [0, 0], "spread": [1, 1]}
    task, y = TemporalTask(names="ab", **scales, state_size=4, steps=2), torch.randn(1, 8, 2)
    for weight in task.parameters():
        torch.nn.init.normal_(weight, std=0.4)
    y[0, 3] = NAN
    cut = y.masked_fill(torch.arange(8)[:, None] > 4, NAN)
    assert_close(task(y, 3)[:, 4], task.fill(cut)[:, 7])


def test_the_rivals():
    y = torch.tensor([NAN, 1, NAN, NAN, 4]).view(1, 5, 1)
    assert_close(last_seen(y).flatten(), torch.tensor([NAN, 1, 1, 1, 4]), equal_nan=True)
    waves = (torch.arange(40.0) / 3 + torch.arange(30.0)[:, None]).sin()[..., None].double()
    held_out = waves[20:], (torch.arange(40) >= 20).expand(10, -1)
    rival = autoregression(waves[:20], held_out, 5)
    assert squared_errors(rival(waves[20:]), held_out, 5).nanmean() < 1e-3


def test_each_shape_drifts_its_own_way():
    films = moving_shapes(30, 12, noise=0.0, generator=torch.Generator().manual_seed(0))
    moves = [
        (films[:, 1:] == films[:, :-1].roll(move, (2, 3))).flatten(1).all(1)
        for move in ((0, 1), (1, 0), (-1, -1))
    ]
    assert (torch.stack(moves).sum(0) == 1).all()
    assert [films[own, 0].sum((1, 2)).unique().item() for own in moves] == [8, 5, 5]
