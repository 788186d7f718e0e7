"""Smooth, brief stimuli: a bump, and the cue and targets of the Posner task. Time is in bins."""

import torch
from torch import Tensor

from torchpc._checks import require_choice, require_count, require_positive


def bump(steps: int, peak: float, width: float) -> Tensor:
    """Return exp(-((t - peak) / width)^2) for t = 1..steps, shape (steps, 1), in float64."""
    require_count("steps", steps)
    require_positive("width", width)
    t = torch.arange(1, steps + 1, dtype=torch.float64)[:, None]
    return torch.exp(-(((t - peak) / width) ** 2))


def posner_trial(
    target: str = "valid", *, steps: int = 64, cue_time: float = 16.0, target_time: float = 128 / 3
) -> Tensor:
    """Return the left, right and cue channels of one trial, shape (steps, 3), in float64.

    The cue is a bump that points to the right. A target rises to 1 and then dips below zero.

    Args:
        target: "valid" (on the right), "invalid" (on the left) or "both".
        steps: The number of bins.
        cue_time: The bin, counted from 1, at which the cue peaks.
        target_time: The center of the bump whose slope is the target.
    """
    require_choice("target", target, ("valid", "invalid", "both"))
    rise = bump(steps + 1, target_time, 4.0).diff(dim=0)
    rise = rise / rise.max()
    left, right = rise * (target != "valid"), rise * (target != "invalid")
    return torch.cat([left, right, bump(steps, cue_time, 8**0.5)], 1)
