"""The simple forecasts that a temporal network must be held against, and how all are scored."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

Split = tuple[Tensor, Tensor]  # Windows (batch, time, channels), and which samples to score.
# Maps windows to what is expected `horizon` samples after each of theirs.
Forecaster = Callable[[Tensor], Tensor]

_ORDERS = (1, 2, 4, 8, 16, 32, 64)
_RIDGES = (1e-6, 1e-3, 1e-2, 1e-1, 1.0)
_MOST_FEATURES = 512
_MOST_FITTED = 2**16  # Samples.


def moments(y: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's mean and standard deviation (1 if it is constant), leaving out NaN."""
    mean = y.nanmean((0, 1)).nan_to_num()
    spread = (y - mean).square().nanmean((0, 1)).sqrt()
    return mean, torch.where(spread > 1e-6 * mean.abs(), spread, 1)


def last_seen(y: Tensor) -> Tensor:
    """Fill each NaN of (batch, time, channels) with the value before it, if there is any."""
    times = torch.arange(y.shape[1], device=y.device).view(1, -1, 1)
    return y.gather(1, (times * ~y.isnan()).cummax(1).values)


def squared_errors(expected: Tensor, split: Split, horizon: int) -> Tensor:
    """(batch, time - horizon, channels), with NaN where a sample is missing or not scored."""
    y, scored = split
    errors = (expected[:, :-horizon] - y[:, horizon:]).square()
    unknown = last_seen(y)[:, :-horizon].isnan()  # Nothing can be foreseen from nothing.
    return errors.masked_fill(unknown | ~scored[:, horizon:, None], torch.nan)


def autoregression(train: Tensor, validation: Split, horizon: int) -> Forecaster:
    """Ridge regression of the change over `horizon` samples on the latest samples.

    Its order, its ridge and whether it sees levels or only changes are those that do best on
    `validation`. The channels should be on one scale. Gaps are filled by `last_seen`.
    """
    train = train[:: -(-train[..., 0].numel() // _MOST_FITTED)]
    change = (train[:, horizon:] - last_seen(train)[:, :-horizon]).flatten(0, 1)
    rows, candidates = ~change.isnan().all(1), []
    change = change[rows].nan_to_num()
    for order in _ORDERS:
        if order > 1 and (order * train.shape[2] > _MOST_FEATURES or 2 * order > train.shape[1]):
            break
        for levels in (True, False):
            x = _features(train, order, levels)[:, :-horizon].flatten(0, 1)[rows]
            gram, moments = x.T @ x / max(len(x), 1), x.T @ change / max(len(x), 1)
            for ridge in _RIDGES:
                weights = torch.linalg.solve(gram + ridge * torch.eye(len(gram)), moments)
                candidates.append(partial(_regressed, order, levels, weights))
    return min(
        candidates,
        key=lambda rival: squared_errors(rival(validation[0]), validation, horizon).nanmean(),
    )


def _regressed(order: int, levels: bool, weights: Tensor, y: Tensor) -> Tensor:
    return last_seen(y) + _features(y, order, levels) @ weights


def _features(y: Tensor, order: int, levels: bool) -> Tensor:
    """A one, the latest order - 1 changes and perhaps the latest level, at each time."""
    y = last_seen(y)
    changes = functional.pad(y.diff(dim=1), (0, 0, order, 0)).unfold(1, order, 1)[..., 1:]
    parts = [torch.ones_like(y[..., :1]), changes.flatten(2), *([y] if levels else [])]
    return torch.cat(parts, 2).nan_to_num()
