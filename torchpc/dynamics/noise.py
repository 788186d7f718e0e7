"""Additive white noise, scaled so that its effect does not depend on the step size."""

import math

import torch
from torch import Tensor

from torchpc._checks import require_positive
from torchpc.dynamics import trees
from torchpc.dynamics.trees import Tree
from torchpc.errors import InputError


def _levels(noise: Tree, state: Tree) -> list[Tensor | float]:
    """Give each tensor of the state its noise level; one level may serve a whole branch."""
    if isinstance(noise, tuple | list):
        return [level for pair in zip(noise, state, strict=True) for level in _levels(*pair)]
    level: Tree = 0.0 if noise is None else noise
    require_positive("noise", level, or_zero=True)
    parts = trees.tensors(state)
    for part in parts if isinstance(level, Tensor) else ():
        sizes = zip(reversed(level.shape), reversed(part.shape), strict=False)
        if level.ndim > part.ndim or any(own not in (1, size) for own, size in sizes):
            raise InputError(
                f"noise of shape {tuple(level.shape)} does not fit a state of {tuple(part.shape)}"
            )
    return [level] * len(parts)


def is_silent(noise: Tree, state: Tree) -> bool:
    """Whether `noise` is None or plain zeros."""
    return not any(isinstance(level, Tensor) or level for level in _levels(noise, state))


class Noise:
    """Draws the kicks `noise * sqrt(step_size) * N(0, 1)`.

    Each step draws for the whole original batch, so a sample's noise depends neither on which
    others have stopped nor on the length of a block.
    """

    def __init__(
        self, noise: Tree, state: Tree, step_size: float, generator: torch.Generator | None
    ) -> None:
        self.state, self.generator = state, generator
        self.scales = [level * math.sqrt(step_size) for level in _levels(noise, state)]

    def draw(self, steps: int, rows: Tensor | None) -> Tree:
        """Return the kicks of the given rows (default: all), each shaped (steps, batch, ...)."""
        parts = trees.tensors(self.state)
        sizes = [
            like.numel() if isinstance(scale, Tensor) or scale else 0
            for like, scale in zip(parts, self.scales, strict=True)
        ]
        normal = parts[sizes.index(max(sizes))].new_empty(steps, sum(sizes))
        for step in normal.unbind():
            step.normal_(generator=self.generator)
        kicks: list[Tensor | None] = []
        for like, scale, kick in zip(parts, self.scales, normal.split(sizes, 1), strict=True):
            if kick.numel() == 0:
                kicks.append(None)
                continue
            kick = (scale * kick.view(steps, *like.shape)).to(like.dtype)
            kicks.append(kick if rows is None else kick.index_select(1, rows))
        return trees.refill(self.state, kicks)
