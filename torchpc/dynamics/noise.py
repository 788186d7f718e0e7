"""Additive white noise, scaled so that its effect does not depend on the step size."""

import math

import torch
from torch import Tensor

from torchpc._checks import require_positive
from torchpc.dynamics import trees
from torchpc.dynamics.trees import Tree


def _levels(noise: Tree, state: Tree) -> list[Tensor | float]:
    """Give each tensor of the state its noise level; one level may serve a whole branch."""
    if isinstance(noise, tuple | list):
        return [level for pair in zip(noise, state, strict=True) for level in _levels(*pair)]
    level = 0.0 if noise is None else noise
    require_positive("noise", level, or_zero=True)
    return [level] * len(trees.tensors(state))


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

    def draw(self, steps: int, rows: Tensor | None) -> list[Tree]:
        """Return a tree of kicks per step for the given rows (default: all)."""
        parts = list(zip(trees.tensors(self.state), self.scales, strict=True))
        return [
            trees.refill(self.state, [self._kick(like, scale, rows) for like, scale in parts])
            for _ in range(steps)
        ]

    def _kick(self, like: Tensor, scale: Tensor | float, rows: Tensor | None) -> Tree:
        if isinstance(scale, Tensor):
            kick = scale.to(like.dtype) * like.new_empty(like.shape).normal_(
                generator=self.generator
            )
        elif scale:
            kick = like.new_empty(like.shape).normal_(std=scale, generator=self.generator)
        else:
            return None
        return kick if rows is None else kick.index_select(0, rows)
