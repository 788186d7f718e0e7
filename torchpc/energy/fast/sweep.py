"""The tuned relaxation behind training: a fixed number of steps from a forward pass.

It takes the same steps as `relaxation.relax`, but leaves out every product whose result is known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpc.dynamics.steppers import move
from torchpc.energy.energy import Activity, Clamp, Energy
from torchpc.energy.fast.layers import Pass


class Descent(NamedTuple):
    """Gradient descent with momentum: v <- momentum v - dE/dz, then z <- z + step_size v."""

    steps: int
    step_size: float
    momentum: float
    pace: Tensor | None = None  # A factor on the step size that may be learned.

    def step(
        self, variables: Sequence[Tensor], velocities: Sequence[Tensor], forces: Sequence[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Move the last `len(forces)` variables. Missing leading velocities are zero."""
        moves = list(forces)
        if self.momentum:
            for back in range(1, len(velocities) + 1):
                moves[-back] = move(moves[-back], velocities[-back], self.momentum)
        moved = list(variables)
        for back in range(1, len(moves) + 1):
            rate = moves[-back] if self.pace is None else moves[-back] * self.pace
            moved[-back] = move(moved[-back], rate, self.step_size)
        return moved, moves if self.momentum else []


def sweep(
    energy: Energy, descent: Descent, x: Tensor, passes: Sequence[Pass], clamp: Clamp
) -> Activity:
    """Relax from the forward `passes` of `x`."""
    # A deep state's move can be below its own rounding error, so the moves are kept apart.
    variables = [x, *[torch.zeros_like(block.output) for block in passes[:-1]]]
    velocities: list[Tensor] = []
    activity = energy.evaluate(variables, clamp, passes, origin=passes)
    for step in range(descent.steps):
        # From a forward pass, the output's error reaches one more state at each step.
        reached = 0 if energy.error_based else len(passes) - 1 - step
        lowest = max(reached, clamp.lowest)
        forces = energy.forces(activity, clamp, lowest)
        del activity  # Memory that is freed early is reused while it is still in the cache.
        variables, velocities = descent.step(variables, velocities, forces)
        del forces
        activity = energy.evaluate(variables, clamp, passes[:lowest], origin=passes)
    return activity
