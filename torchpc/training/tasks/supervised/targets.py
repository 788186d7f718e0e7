"""What is predicted: how targets are scaled, laid out beside the outputs, and scored.

A `Target` is plain data: a `name`, with its `classes` or with the `mean` and `std` that its numbers
were scaled by. A batch `y` is (batch, *positions), with a last axis if there are several targets.
The outputs are (batch, width, *positions): one per numeric target, and one per class.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpc.errors import InputError

Target = dict[str, Any]

NO_LABEL = -100
MOST_TARGETS = 256  # A longer axis is one target at many positions.
MOST_NAMED = 12  # With more targets, only the means of their scores are logged.


def numeric_target(name: str, training: np.ndarray) -> Target:
    """Return the target that standardizes these values."""
    given = training[~np.isnan(training)]
    if not len(given) or given.min() == given.max():
        raise InputError(f"the target {name!r} does not vary in the training data")
    return {"name": name, "mean": float(given.mean()), "std": float(given.std())}


def as_batch(values: np.ndarray, targets: Sequence[Target]) -> Tensor:
    """Return `y` for values or class numbers, (samples, *positions, targets), with NaN for none."""
    means = [target.get("mean", 0.0) for target in targets]
    stds = [target.get("std", 1.0) for target in targets]
    y = torch.from_numpy((values - means) / stds).squeeze(-1)
    return y.nan_to_num(NO_LABEL).long() if has_labels(targets) else y.float()


def has_labels(targets: Sequence[Target]) -> bool:
    """Whether the only target is one of classes, so that `y` holds integers."""
    return len(targets) == 1 and "classes" in targets[0]


def widths(targets: Sequence[Target]) -> list[int]:
    """Return the number of outputs of each target."""
    return [len(target["classes"]) if "classes" in target else 1 for target in targets]


def by_target(y: Tensor, targets: Sequence[Target], dtype: torch.dtype) -> Tensor:
    """Return `y` as floats, (batch, targets, *positions), with NaN where there is no value."""
    values = y.to(dtype).movedim(-1, 1) if len(targets) > 1 else y.to(dtype)[:, None]
    return values.masked_fill(values == NO_LABEL, torch.nan) if has_labels(targets) else values


def clamped(y: Tensor, targets: Sequence[Target], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return what the outputs are clamped to, and the mask of those that stay free."""
    if has_labels(targets):
        return y.long(), (y.long() == NO_LABEL)[:, None]
    values = by_target(y, targets, dtype)
    if any("classes" in target for target in targets):
        parts = zip(values.split(1, 1), targets, strict=True)
        values = torch.cat(
            [_one_hot(v, t["classes"]) if "classes" in t else v for v, t in parts], 1
        )
    return values, values.isnan()


def _one_hot(labels: Tensor, classes: Sequence[str]) -> Tensor:
    marks = torch.cat([labels == number for number in range(len(classes))], 1).to(labels.dtype)
    return marks.masked_fill(labels.isnan(), torch.nan)


def pairs(
    outputs: Tensor, y: Tensor, targets: Sequence[Target]
) -> Iterator[tuple[Target, Tensor, Tensor]]:
    """Yield each target with its outputs (cases, width) and its values (cases,), NaN for none."""
    values = by_target(y, targets, outputs.dtype).movedim(1, -1).flatten(0, -2).unbind(1)
    parts = outputs.movedim(1, -1).flatten(0, -2).split(widths(targets), 1)
    return zip(targets, parts, values, strict=True)


def sums(outputs: Tensor, y: Tensor, targets: Sequence[Target]) -> Tensor:
    """Return what `scores` needs, (targets, 5). Batches add up.

    For numbers: the count, the absolute and the squared errors, the values and their squares.
    For classes: the count and the wrong labels.
    """
    rows = []
    for target, output, value in pairs(outputs, y, targets):
        if "classes" in target:
            error, centered = (output.argmax(1) != value).to(value.dtype), torch.zeros_like(value)
        else:  # Squares of values far from 0 would lose their variance to rounding.
            error, centered = output[:, 0] - value, value - target.get("typical", 0.0)
        terms = [torch.ones_like(value), error.abs(), error.square(), centered, centered.square()]
        rows.append(torch.stack(terms).masked_fill(value.isnan(), 0).sum(1))
    return torch.stack(rows)


def scores(totals: Tensor, targets: Sequence[Target]) -> dict[str, float]:
    """Return `accuracy` and `r2`, averaged over the targets; and each one's, with its errors."""
    each: dict[str, dict[str, float]] = {}
    for target, row in zip(targets, totals.tolist(), strict=True):
        if not row[0]:
            continue
        _, absolute, squared, mean, power = (total / row[0] for total in row)
        if "classes" in target:
            each[target["name"]] = {"accuracy": 1 - absolute}
            continue
        variance, unit = power - mean**2, target.get("std", 1.0)
        r2 = 1 - squared / variance if variance > 1e-6 * power else float("nan")
        each[target["name"]] = {"r2": r2, "rmse": unit * squared**0.5, "mae": unit * absolute}
    if len(targets) == 1:
        return next(iter(each.values()), {})
    found = {}
    for measure in ("r2", "accuracy"):
        if values := [own[measure] for own in each.values() if measure in own]:
            found[measure] = sum(values) / len(values)
    if len(targets) <= MOST_NAMED:
        found |= {f"{key}[{name}]": v for name, own in each.items() for key, v in own.items()}
    return found


def in_units(scaled: Tensor, target: Target) -> Tensor:
    """Undo a target's scaling, in float64 and on the CPU."""
    return scaled.cpu().double() * target.get("std", 1.0) + target.get("mean", 0.0)
