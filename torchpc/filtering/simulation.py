"""Draws records from a hierarchical dynamic model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpc._checks import require_count, require_finite, require_memory, require_positive
from torchpc._float64 import to_float64
from torchpc.dynamics import Signal, integrate
from torchpc.errors import InputError
from torchpc.filtering.hierarchy import Hierarchy
from torchpc.filtering.level import Values
from torchpc.filtering.records import top_cause

_STEPS_PER_BIN = 2
# Runge-Kutta also looks at the middle of each step.
_NOISE_PER_BIN = 2 * _STEPS_PER_BIN


@dataclass(frozen=True)
class Simulation:
    """Records and the truth behind them. Tuples run from the lowest level.

    Attributes:
        y: The data, (batch, time, channels).
        signal: The data before the lowest level's output noise.
        states: Each level's hidden states, (batch, time, size).
        causes: The causes that each level received.
    """

    y: Tensor
    signal: Tensor
    states: tuple[Tensor, ...]
    causes: tuple[Tensor, ...]


def smooth_noise(
    shape: tuple[int, int, int], smoothness: float, like: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Draw (batch, time, channels) noise of variance 1 and autocorrelation exp(-h^2 / (4 s^2))."""
    batch, length, channels = shape
    reach = math.ceil(5 * smoothness)
    lags = torch.arange(-reach, reach + 1, dtype=like.dtype, device=like.device)
    kernel = torch.exp(-((lags / smoothness) ** 2) / 2)
    size = (batch, length + 2 * reach, channels)
    white = torch.randn(size, generator=generator, dtype=like.dtype, device=like.device)
    return sum(
        (
            weight * white[:, lag : lag + length]
            for lag, weight in enumerate(kernel / kernel.norm())
        ),
        like.new_zeros(()),
    )


def simulate(
    hierarchy: Hierarchy,
    smoothness: float | tuple[float, float],
    steps: int,
    batch_size: int,
    cause: Tensor | None,
    states: Sequence[Values] | None,
    noise: float,
    generator: torch.Generator | None,
) -> Simulation:
    """Integrate the levels by Runge-Kutta. See `GeneralizedFilter.simulate`."""
    require_count("steps", steps, least=2)
    require_count("batch_size", batch_size)
    require_positive("noise", noise, or_zero=True)
    like = hierarchy.start
    shape = (batch_size, (steps - 1) * _NOISE_PER_BIN + 1, hierarchy.data_size + len(like))
    require_memory("this simulation", 32.0 * math.prod(shape), "draw fewer or shorter records")
    groups = (
        zip(smoothness, (hierarchy.data_size, len(like)), strict=True)
        if isinstance(smoothness, tuple)
        else [(smoothness, shape[2])]
    )
    draws = noise * torch.cat(
        [smooth_noise((*shape[:2], n), s * _NOISE_PER_BIN, like, generator) for s, n in groups], -1
    )
    top_shape = (batch_size, steps, hierarchy.cause_sizes[-1])
    top = top_cause("cause", cause, top_shape, like)
    if cause is not None:
        hierarchy.split_channels(draws)[0][-1].zero_()

    motion = torch.func.vmap(lambda *sample: hierarchy.generate(*sample).motion)
    x = _first_states(hierarchy, states, batch_size)
    if x.shape[1]:
        x = integrate(
            lambda t, x, inputs: motion(x, *inputs),
            x,
            (Signal(top), Signal(draws, interval=1 / _NOISE_PER_BIN)),
            steps=(steps - 1) * _STEPS_PER_BIN,
            step_size=1 / _STEPS_PER_BIN,
            stepper="rk4",
            record=True,
            record_every=_STEPS_PER_BIN,
            name="GeneralizedFilter.simulate",
            remedy="check that each f is stable, with time constants of a bin or more",
        ).trace
    else:
        x = x[:, None].expand(-1, steps, -1)
    made = torch.func.vmap(torch.func.vmap(hierarchy.generate))(x, top, draws[:, ::_NOISE_PER_BIN])
    hidden, causes = hierarchy.split(made.variables)
    return Simulation(made.data, made.signal, tuple(hidden), tuple(causes))


def _first_states(hierarchy: Hierarchy, states: Sequence[Values] | None, batch_size: int) -> Tensor:
    like = hierarchy.start
    given = hierarchy.split(like)[0] if states is None else states
    if len(given) != len(hierarchy.levels):
        raise InputError(f"states needs one entry per level, {len(hierarchy.levels)} in all")
    parts = [to_float64(part, like.device) for part in given]
    for level, (part, size) in enumerate(zip(parts, hierarchy.state_sizes, strict=True), 1):
        if part.shape not in [(size,), (batch_size, size)]:
            raise InputError(
                f"the states of level {level} must have shape ({size},) or ({batch_size}, {size}), "
                f"got {tuple(part.shape)}"
            )
        require_finite(f"the states of level {level}", part)
    return torch.cat([part.expand(batch_size, -1) for part in parts], -1)
