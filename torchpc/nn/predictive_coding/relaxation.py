"""A stack of levels as a graph for the energy engine. One layer is a stack of one.

Node 0 is the input and node n + 1 the state of level n, which predicts node n.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpc._checks import has_values
from torchpc.energy.densities import ATTENDED, GAUSSIAN, LAPLACE
from torchpc.energy.descent import Descent, Motion, relax, sparse_move
from torchpc.energy.edges import Pass, unused
from torchpc.energy.energy import Activity, Clamp, Energy, Term, per_sample
from torchpc.errors import InputError
from torchpc.nn.clamping import require_broadcast
from torchpc.nn.top_down import at_least_float32, require_batch, require_state, zero_gradient

State = tuple[Tensor, ...]

SLICE_BYTES = 2**19
LEAST_ROWS = 128  # Fewer would spend the time on reading weights.


class Stack:
    """The levels of `owner`, a layer or a hierarchy, on one input."""

    def __init__(self, owner: Any, levels: Sequence[Any], x: Tensor, state: Any = None) -> None:
        require_batch("input", x)
        if not x.is_floating_point():
            raise InputError(
                f"input must be floating point, got {x.dtype}; convert it with .float()"
            )
        self.owner, self.levels, self.start = owner, levels, [x]
        for level in levels:
            self.start.append(level._guess(self.start[-1]))
        if state is not None:
            require_state(state, self.start[1:])
        self.start = [at_least_float32(z) for z in (self.start if state is None else (x, *state))]
        for level, below, r in zip(levels, self.start, self.start[1:], strict=False):
            require_broadcast("precision", level.precision.initial.shape, below.shape)
            for name in ("step_size", "decay", "sparsity"):
                require_broadcast(name, getattr(level, name).initial.shape, r.shape)
        self.sparsities = [_unless_off(level.sparsity(self.start[0])) for level in levels]
        self.decays = [_unless_off(level.decay(self.start[0])) for level in levels]

    def relax(self, steps: int | None = None, record: bool = False) -> tuple[list[Tensor], Any]:
        """Return the input with the final states, and the states' trace if it is recorded."""
        x = self.start[0]
        descend = partial(self._descend, self.owner.steps if steps is None else steps, record)
        rows = max(SLICE_BYTES // max(x[:1].nbytes, 1), LEAST_ROWS) if has_values(x) else len(x)
        if not x.is_cpu or len(x) <= rows or record or self.owner.compiled:
            return descend(self.start)
        # Samples are independent, and small temporaries spare the CPU page faults and cache misses.
        slices = zip(*(z.split(rows) for z in self.start), strict=True)
        ends = [descend(list(parts))[0][1:] for parts in slices]
        return [x, *map(torch.cat, zip(*ends, strict=True))], None

    def read(self, states: list[Tensor], priors: bool = True) -> list[tuple[Tensor, ...]]:
        """Return each level's prediction, error, precision and energy."""
        fits: list[tuple[Tensor, ...]] = []
        for n, (level, below, r) in enumerate(zip(self.levels, states, states[1:], strict=False)):
            m, p = level._expect(below.shape[1:], r), level.precision(r)
            error = ATTENDED.error(below, m)
            energy = per_sample(ATTENDED.energy(below, m, error, p))
            for density, weight in ((GAUSSIAN, self.decays[n]), (LAPLACE, self.sparsities[n])):
                if priors and weight is not None:
                    energy = energy + per_sample(density.energy(r, 0, r, weight))
            fits.append((m[0], error, ATTENDED.precision(m, p).expand_as(error), energy))
        return fits

    def _descend(self, steps: int, record: bool, start: list[Tensor]) -> tuple[list[Tensor], Any]:
        with torch.no_grad():
            before = self._total(start)  # Also tries the shapes, outside any graph.
        terms: list[Term] = []
        known, moves = {}, {}
        for n, level in reversed(list(enumerate(self.levels))):
            r = start[n + 1]
            if self.decays[n] is not None:
                known[len(terms)] = Pass(torch.zeros_like(r), unused)
                terms.append(Term((), n + 1, unused, GAUSSIAN, self.decays[n]))
            rule = partial(level._rule, tuple(start[n].shape[1:]))
            terms.append(Term((n + 1,), n, rule, ATTENDED, level.precision(r)))
            moves[n + 1] = partial(sparse_move, level.step_size(r), self.sparsities[n])
        name = type(self.owner).__name__
        end, solution = relax(
            Energy(terms, [*range(len(terms))]),
            Descent(steps, 1.0, moves=moves),
            Motion(start, [None] * len(start)),
            known,
            Clamp([False, *[True] * len(self.levels)], [None] * len(terms)),
            record=_states if record else None,
            gradient=self.owner.gradient,
            compile=self.owner.compiled,
            name=name,
        )
        # A few unstable steps stay finite, so they would otherwise pass in silence.
        with torch.no_grad():
            if has_values(before) and (self._total(end[0]) - before > 1 + before.abs()).any():
                message = f"the energy of {name} rose instead of falling; lower step_size"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return end.variables, solution.trace[0] if record else None

    def _total(self, states: list[Tensor]) -> Any:
        return sum(fit[-1] for fit in self.read(states))


def local_loss(owner: Any, levels: Sequence[Any], x: Tensor, state: Any) -> Tensor:
    """Relax, then return the batch-mean energy with the states held fixed."""
    with torch.no_grad():
        stack = Stack(owner, levels, x, state)
        states = [z.detach() for z in stack.relax()[0]]
    # The priors have no normalizing term, so their weights would only learn to vanish.
    loss: Any = sum(fit[-1] for fit in stack.read(states, priors=False))
    for level, below, r in zip(levels, states, states[1:], strict=False):
        if not level.tied:
            guess = level._guess(below)
            loss = loss + per_sample(GAUSSIAN.energy(r, guess, GAUSSIAN.error(r, guess), None))
    return loss.mean() + zero_gradient(owner.parameters())


def _unless_off(weight: Tensor) -> Tensor | None:
    return weight if not has_values(weight) or weight.any() else None


def _states(activity: Activity, clamp: Clamp) -> State:
    return tuple(activity.states[1:])
