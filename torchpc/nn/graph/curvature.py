"""How stiff a graph's energy is, which sets the largest stable step."""

import torch
from torch import Tensor

from torchpc.dynamics import repeat
from torchpc.energy.energy import Activity, Clamp, Energy, per_sample


def curvature(energy: Energy, start: Activity, clamp: Clamp, iterations: int = 20) -> Tensor:
    """The largest eigenvalue of each sample's d2E/dv2 at `start`, by power iteration.

    Each product with that matrix is the change in the forces over a short move.
    """
    origin, known = energy.variables(start), energy.constant(start.passes, clamp)
    at_rest = energy.forces(energy.evaluate(origin, known), clamp)
    moving = [n for n, force in enumerate(at_rest) if force is not None]
    zero = next(iter(start.passes.values())).output.new_zeros(len(origin[0]))

    def length(parts: list[Tensor]) -> Tensor:
        return sum((per_sample(v.square()) for v in parts), zero).sqrt()

    # Over a shorter move, the jump in the forces at a ReLU's kink would pass for stiffness.
    reach = 0.1 * (1 + length([origin[n] for n in moving]) / 10)

    def multiply(parts: list[Tensor]) -> list[Tensor]:
        moved, scale = list(origin), reach / length(parts).clamp_min(1e-20)
        for n, v in zip(moving, parts, strict=True):
            moved[n] = origin[n] + v * scale.view(-1, *[1] * (v.ndim - 1))
        forces = energy.forces(energy.evaluate(moved, known), clamp)
        return [at_rest[n] - forces[n] for n in moving]

    # A fixed, irregular direction uses up no random numbers and is the same in every batch.
    first = []
    for n in moving:
        places = torch.arange(origin[n][0].numel(), device=origin[n].device).to(origin[n].dtype)
        wave = ((places + n + 1) ** 1.5).sin().view(origin[n].shape[1:])
        first.append(wave.expand_as(origin[n]) * clamp.free[n])
    return length(repeat(multiply, first, iterations)) / reach
