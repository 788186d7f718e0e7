"""Running a circuit on sampled inputs."""

import math
from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchpc._checks import require_choice, require_memory, require_positive
from torchpc.dynamics.circuit.problem import Problem, Unit
from torchpc.dynamics.circuit.steps import solve_by_steps
from torchpc.dynamics.circuit.stretches import solve_by_stretches
from torchpc.dynamics.history import half_steps, samples_needed
from torchpc.errors import InputError

CircuitStepper = Literal["scan", "rk4"]
"""Solve whole stretches of time at once, or take one plain RK4 step after another."""

_STEPPERS = {"scan": solve_by_stretches, "rk4": solve_by_steps}


class CircuitSolution(NamedTuple):
    """`values` and `net` inputs by unit, each (batch, time, columns), and the `state` reached."""

    values: dict[str, Tensor]
    net: dict[str, Tensor]
    state: dict[str, Tensor]


def require_grid(interval: float, step_size: float, stepper: str) -> None:
    """Refuse sampling and stepping options that `integrate_circuit` cannot use."""
    require_positive("interval", interval)
    require_positive("step_size", step_size)
    require_choice("stepper", stepper, _STEPPERS)


def integrate_circuit(
    units: Mapping[str, Unit],
    inputs: Mapping[str, Tensor],
    *,
    observe: Collection[str],
    state: Mapping[str, Tensor] | None = None,
    interval: float = 1.0,
    step_size: float = 1.0,
    stepper: CircuitStepper = "scan",
    compile: bool = False,
    name: str = "circuit",
) -> CircuitSolution:
    """Run a circuit on sampled inputs, which are joined by straight lines.

    A fresh circuit is at 0 until one `interval` before the first sample, and sees that sample
    from then on. So each sample ends one interval, and a record can be cut anywhere and continued.

    Args:
        units: The circuit. "scan" is fastest if units that read later ones do so by long delays.
        inputs: Each (batch, time, columns), or (batch, columns) if constant. A batch or columns
            of 1 is broadcast, except in the first input, which sets the shape.
        observe: The units whose samples are returned.
        state: From an earlier solution, to continue it.
        interval: The time between samples.
        step_size: The longest step; each interval is cut into equal steps.
        stepper: See `CircuitStepper`.
        compile: Whether to fuse the stepper's kernel.
        name: The caller, for error messages.
    """
    like = next(iter(inputs.values()))
    batch, samples, columns = like.shape
    substeps = math.ceil(interval / step_size - 1e-9)
    step_size, steps = interval / substeps, samples * substeps

    lengths = dict.fromkeys([*inputs, *units], 1)
    for unit in units.values():
        for source, delay in unit.reads:
            lengths[source] = max(lengths[source], samples_needed(half_steps(delay, step_size)))
    size = 4 * (steps * len(inputs) + samples * len(observe)) + 3 * sum(lengths.values())
    remedy = "run fewer trials, or shorter pieces joined by `state`, or raise step_size"
    require_memory(name, size * batch * columns * like.element_size(), remedy, like.device)

    if state is None:
        past = {unit: like.new_zeros(lengths[unit], batch, columns) for unit in units}
    else:
        _require_state(state, {key: (batch, n, columns) for key, n in lengths.items()}, name)
        past = {key: value.to(like.dtype).transpose(0, 1) for key, value in state.items()}
    signals = {
        key: _upsample(past.get(key), value.transpose(0, 1), 2 * substeps)
        for key, value in inputs.items()
        if value.ndim == 3
    }
    constants = {key: value for key, value in inputs.items() if value.ndim == 2}
    history = {unit: past[unit] for unit in units}
    outcome = _STEPPERS[stepper](
        Problem(
            units, history, signals, constants, steps, step_size, substeps, observe, compile, name
        )
    )

    latest = {key: value[-1] for key, value in signals.items()} | constants
    reached = {key: value.expand(1, batch, columns) for key, value in latest.items()}
    return CircuitSolution(
        _batch_first(outcome.values),
        _batch_first(outcome.net),
        # Copies, so that the state does not keep the whole record alive.
        {key: value.clone() for key, value in _batch_first(reached | outcome.history).items()},
    )


def _upsample(previous: Tensor | None, samples: Tensor, factor: int) -> Tensor:
    """Draw straight lines from `previous` through `samples`, with `factor` points on each."""
    first = samples[:1] if previous is None else previous
    ends = samples.expand(-1, *first.shape[1:])
    starts = torch.cat([first, ends[:-1]])
    between = [torch.lerp(starts, ends, point / factor) for point in range(1, factor)]
    return torch.cat([first, torch.stack([*between, ends], 1).flatten(0, 1)])


def _batch_first(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {key: value.transpose(0, 1) for key, value in tensors.items()}


def _require_state(
    state: Mapping[str, Tensor], shapes: Mapping[str, tuple[int, ...]], name: str
) -> None:
    for key, shape in shapes.items():
        found = tuple(state[key].shape) if key in state else None
        if found != shape:
            raise InputError(
                f"{name} needs state[{key!r}] of shape {shape}, got {found}; "
                "a state continues the same batch and columns, with the same delays and steps"
            )
