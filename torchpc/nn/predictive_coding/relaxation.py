"""Joint gradient descent on the energy of a stack of levels. One layer is a stack of one."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from torchpc._checks import has_values
from torchpc.dynamics import iterate
from torchpc.errors import InputError
from torchpc.nn.top_down import at_least_float32, require_batch, require_state, zero_gradient

if TYPE_CHECKING:
    from torchpc.nn.predictive_coding.layer import PredictiveCoding

Levels = Sequence["PredictiveCoding"]
State = tuple[Tensor, ...]

SLICE_BYTES = 2**19
LEAST_ROWS = 128  # Fewer would spend the time on reading weights.


class Relaxed(NamedTuple):
    """The final states, and their history if it was recorded."""

    state: State
    trace: State | None


class Constants(NamedTuple):
    """One level's quantities; a prior that is off is None."""

    step_size: Tensor
    precision: Tensor
    decay: Tensor | None
    sparsity: Tensor | None


class Fit(NamedTuple):
    """How well one level's state explains the level below."""

    prediction: Tensor
    error: Tensor
    precision: Tensor
    energy: Tensor


class Owner(Protocol):
    """The layer or hierarchy whose options a relaxation takes."""

    gradient: Literal["unroll", "checkpoint"]
    compiled: bool

    def parameters(self) -> Iterator[nn.Parameter]:
        """Return everything that it learns."""


def relax(
    owner: Owner,
    levels: Levels,
    x: Tensor,
    state: Sequence[Tensor] | None,
    *,
    steps: int,
    record: bool = False,
) -> Relaxed:
    """Descend from `state`, or from a feedforward sweep, with the options of `owner`."""
    require_batch("input", x)
    if not x.is_floating_point():
        raise InputError(f"input must be floating point, got {x.dtype}; convert it with .float()")
    start = _sweep(levels, x)
    if state is not None:
        require_state(state, start)
        start = tuple(map(at_least_float32, state))
    x = at_least_float32(x)
    descend = partial(_descend, owner, levels, steps, record)
    rows = max(SLICE_BYTES // max(x[:1].nbytes, 1), LEAST_ROWS) if has_values(x) else len(x)
    if not x.is_cpu or len(x) <= rows or record or owner.compiled:
        return descend(x, *start)
    # Samples are independent, and small temporaries spare the CPU its page faults and cache misses.
    slices = zip(*(part.split(rows) for part in (x, *start)), strict=True)
    ends = [descend(*parts).state for parts in slices]
    return Relaxed(tuple(map(torch.cat, zip(*ends, strict=True))), None)


def _descend(
    owner: Owner, levels: Levels, steps: int, record: bool, x: Tensor, *start: Tensor
) -> Relaxed:
    with torch.no_grad():
        before = _total_energy(levels, x, start)  # Also tries the shapes, outside any graph.
    name = type(owner).__name__
    solution = iterate(
        partial(_step, tuple(levels), tuple(level._constants(x) for level in levels)),
        start,
        x,
        steps=steps,
        record=record,
        gradient=owner.gradient,
        compile=owner.compiled,
        name=name,
    )
    if has_values(x):
        with torch.no_grad():
            rise = _total_energy(levels, x, solution.state) - before
        # A few unstable steps stay finite, so they would otherwise pass in silence.
        if (rise > 1 + before.abs()).any():
            message = f"the energy of {name} rose instead of falling; lower step_size"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Relaxed(solution.state, solution.trace)


def fits(levels: Levels, x: Tensor, state: State) -> list[Fit]:
    """Return each level's prediction, error, precision and energy."""
    stack = zip(levels, (at_least_float32(x), *state), state, strict=False)
    return [level._fit(below, r) for level, below, r in stack]


def local_loss(
    owner: Owner, levels: Levels, x: Tensor, state: Sequence[Tensor] | None, steps: int
) -> Tensor:
    """Relax, then return the batch-mean energy with the states held fixed."""
    with torch.no_grad():
        state = relax(owner, levels, x, state, steps=steps).state
    x = x.detach()
    # The prior has no normalizing term, so its weights would only learn to vanish.
    stack = list(zip(levels, (at_least_float32(x), *state), state, strict=False))
    loss = sum(level._fit(below, r, prior=False).energy for level, below, r in stack)
    for level, below, r in stack:
        if not level.tied:
            loss = loss + (level._guess(below) - r).square().flatten(1).sum(1) / 2
    return torch.as_tensor(loss).mean() + zero_gradient(owner.parameters())


def _step(
    levels: Levels, constants: Sequence[Constants], t: Tensor, state: State, x: Tensor
) -> State:
    """Move every state at once: up from the error below, and toward the prediction from above."""
    below, moved = (x, *state), []
    forces, weighted_errors = zip(
        *(
            level._force(below[n], state[n], constants[n].precision)
            for n, level in enumerate(levels)
        ),
        strict=True,
    )
    for n, (step_size, _, decay, sparsity) in enumerate(constants):
        r, force = state[n], forces[n]
        if n + 1 < len(levels):
            force = force - weighted_errors[n + 1]
        if decay is not None:
            force = force - decay * r
        r = r + step_size * force
        if sparsity is not None:
            r = r - r.clamp(-step_size * sparsity, step_size * sparsity)
        moved.append(r)
    return tuple(moved)


def _sweep(levels: Levels, x: Tensor) -> State:
    state = [x]
    for level in levels:
        state.append(level._guess(state[-1]))
    return tuple(state[1:])


def _total_energy(levels: Levels, x: Tensor, state: State) -> Tensor:
    return torch.stack([fit.energy for fit in fits(levels, x, state)]).sum(0)
