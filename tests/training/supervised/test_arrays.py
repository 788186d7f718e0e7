"""How arrays of sequences become inputs and targets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from torchpc import InputError
from torchpc.training import ArrayDataModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 6, 3)) * [1, 100, 1e-3] + [0, 5e3, 1]
LABELS = RANDOM.integers(0, 3, (40, 6))


def read(arrays, **options):
    data = ArrayDataModule(arrays, **options)
    data.setup()
    assert not any(tally.unexplained for tally in data.account.tallies.values())
    return data


@pytest.mark.parametrize("axis", [-1, 1])
def test_each_channel_is_scaled_on_the_given_training_split(axis):
    x = X.copy()
    x[::4, 4:] = np.nan
    turned = np.moveaxis(x, -1, axis)
    splits = dict(train=slice(24), val=slice(24, 30), test=slice(30, 40))
    arrays = {f"{n}_{split}": turned[rows] for split, rows in splits.items() for n in "xy"}
    found_x, found_y = read(arrays, channel_axis=axis).splits["test"]
    expected = (x[30:] - np.nanmean(x[:24], (0, 1))) / np.nanstd(x[:24], (0, 1))
    assert_allclose(found_x.movedim(axis, -1), np.nan_to_num(expected), atol=1e-5)
    assert_allclose(found_y, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("y", "positions", "targets"),
    [
        (X[:, 0, 0], [], [None]),
        (X[:, 0], [], [None] * 3),
        (X[:, :, 0], [6], [None]),
        (X[:, :2], [2], [None] * 3),
        (LABELS[:, :1] * 5, [], [["0", "5", "10"]]),
        (np.eye(3, dtype=int)[LABELS[:, 0]], [], [["0", "1", "2"]]),
        (np.array(["up", "down", "up"])[LABELS[:, 0]], [], [["down", "up"]]),
        (np.array([-100, 0, 2])[LABELS], [6], [["0", "1", "2"]]),
        (np.array([-1, 1, 1])[LABELS], [6], [["-1", "1"]]),
    ],
)
def test_the_layout_of_the_targets_is_understood(y, positions, targets):
    problem = read(dict(x=X, y=y)).problem
    assert problem["positions"] == positions
    assert [target.get("classes") for target in problem["targets"]] == targets


def test_tokens_stay_as_they_are():
    data = read(dict(words=LABELS, tags=LABELS[:, ::-1]), input="words", target="tags")
    x, y = data.splits["train"]
    assert x.tolist() == y.flip(1).tolist() == LABELS[data.rows["train"]].tolist()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (dict(a=X, b=X), "name them x and y"),
        (dict(x=X, y=X[1:]), "same samples"),
        (dict(x=X + np.inf, y=X), "infinite"),
        (dict(x=X.astype(str), y=X), "real numbers"),
        (dict(x=X, y=np.arange(40)), "classes=false"),
    ],
)
def test_mistakes_are_named(arrays, message):
    with pytest.raises(InputError, match=message):
        read(arrays)
