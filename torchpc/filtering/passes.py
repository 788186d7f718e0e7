"""Descent on the free energy of whole records, one pass over them at a time."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpc.errors import DivergenceError

# A quadratic describes the free energy over about this change in a log-precision.
LARGEST_PRECISION_STEP = 2.0


class Assessment(NamedTuple):
    """What one pass over the data says of the offsets, for each group of records.

    Attributes:
        energy: The free energy plus that of the offsets under their prior.
        curvature: Its curvature in the offsets.
        step: The step to take.
        gain: The fall in energy that the step promises.
    """

    energy: Tensor
    curvature: Tensor
    step: Tensor
    gain: Tensor


def descend(
    assess: Callable[[Tensor], Assessment],
    prior: Tensor,
    *,
    groups: int,
    passes: int,
    tolerance: float,
    monotone: bool = True,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Take the steps that `assess` proposes, from zero. With `monotone`, halve one that goes up.

    Returns:
        For each group the offsets, their curvature, the free energy at each pass with the offsets
        integrated out under the precision `prior`, and whether they converged.
    """
    offsets = prior.new_zeros(groups, len(prior))
    energy, curvature, step, gain = assess(offsets)
    history = [energy + (curvature.logdet() - prior.log().sum()) / 2]
    while len(history) < passes and (moving := gain >= tolerance).any():
        try:
            new = assess(offsets + step)
            accept = moving & (new.energy < energy if monotone else new.energy.isfinite())
        except DivergenceError:
            new, accept = Assessment(energy, curvature, step, gain), torch.zeros_like(moving)
        shorter = torch.where(moving, 0.5, 1.0)
        offsets = offsets + step * accept[:, None]
        kept = (energy, curvature, step * shorter[:, None], gain * shorter)
        energy, curvature, step, gain = (
            torch.where(accept.view(-1, *[1] * (old.ndim - 1)), fresh, old)
            for fresh, old in zip(new, kept, strict=True)
        )
        history.append(energy + (curvature.logdet() - prior.log().sum()) / 2)
    return offsets + step, curvature, torch.stack(history, -1), gain < tolerance
