"""The fast stepper: each unit in turn is solved over a whole stretch of time.

A unit that reads a later one through a delay knows that input a delay ahead, which sets the length
of a stretch. Loops without a delay are swept until they agree (waveform relaxation).
"""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchpc._checks import has_values
from torchpc._torch_internals import mark_dynamic
from torchpc.dynamics.circuit.problem import Outcome, Problem, Terms, Unit
from torchpc.dynamics.fusion import flush_denormals, fuse
from torchpc.dynamics.history import half_steps, look_back, steps_known
from torchpc.dynamics.scan import solve_linear
from torchpc.errors import DivergenceError, InputError

_LONGEST_STRETCH = 127  # Seven passes of the scan; longer ones leave the cache.
_FEWEST_SWEEPS, _MOST_SWEEPS = 3, 64
_SWEEP_TOLERANCE = 1e-4  # The last sweep's change, relative to the unit's largest value.
# Time constants per step. At this limit, the step after a sudden jump errs by 3% of the jump.
_STIFFEST = 3.0


@flush_denormals()
def solve_by_stretches(problem: Problem) -> Outcome:
    """Advance a circuit stretch by stretch."""
    length, loop = _plan(problem.units, problem.step_size)
    history, stride = problem.history, 2 * problem.substeps
    values: dict[str, list[Tensor]] = {name: [] for name in problem.observe}
    net: dict[str, list[Tensor]] = {name: [] for name in problem.observe}
    for start in range(0, problem.steps, length):
        steps = min(length, problem.steps - start)
        # A short last stretch is not worth a compilation of its own.
        solver = _solve_fused if problem.compile and steps == length else solve_linear
        stretch = _Stretch(problem, history, start, steps, solver)
        for name in problem.units:
            stretch.solve(name)
            if loop and name == loop[-1]:
                stretch.relax(loop)
        stretch.require_accurate()

        sampled = slice(stride - 2 * start % stride, None, stride)
        for name in problem.observe:
            value = stretch.value(name)
            values[name].append(value[sampled].clone())
            net[name].append(stretch.terms[name].net(value)[sampled].clone())
        history = {name: stretch.known[name][-len(past) :] for name, past in history.items()}
    return Outcome(_joined(values), _joined(net), history)


def _solve_fused(*tensors: Tensor) -> Tensor:
    """Run `solve_linear` compiled. One graph serves every unit, batch and number of columns."""
    # Copies, because the compiler would also specialize on the shape of a view's base.
    flat = [tensor.flatten(1).clone(memory_format=torch.contiguous_format) for tensor in tensors]
    if flat[0].shape[1] > 1:
        for tensor in flat:
            mark_dynamic(tensor, 1)
    return fuse(solve_linear, "the circuit's scan")(*flat).view_as(tensors[1])


def _plan(units: Mapping[str, Unit], step_size: float) -> tuple[int, list[str]]:
    """Return the steps per stretch, and the run of units that holds every loop without a delay."""
    order = list(units)
    length, looped = _LONGEST_STRETCH, []
    for index, unit in enumerate(units.values()):
        for source, delay in unit.reads:
            known = steps_known(delay, step_size) if delay else 0
            if source not in order[index:]:
                continue
            if known:
                length = min(length, known)
            else:
                looped += [index, order.index(source)]
    return length, order[min(looped) : max(looped) + 1] if looped else []


class _Stretch:
    """The units' values over one stretch, filled in as they are solved."""

    def __init__(
        self,
        problem: Problem,
        history: dict[str, Tensor],
        start: int,
        steps: int,
        solver: Callable[[Tensor, Tensor, Tensor], Tensor],
    ) -> None:
        self.problem, self.history, self.solver = problem, history, solver
        self.count = 2 * steps + 1
        self.inputs = problem.constants | {
            name: signal[2 * start : 2 * start + self.count]
            for name, signal in problem.signals.items()
        }
        self.known: dict[str, Tensor] = {}  # A solved unit's history, then this stretch.
        self.terms: dict[str, Terms] = {}
        self.stiffness: dict[str, Tensor] = {}

    def value(self, name: str) -> Tensor:
        return self.known[name][-self.count :]

    def read(self, source: str, delay: float) -> Tensor:
        if source in self.inputs:
            return self.inputs[source]
        lag = half_steps(delay, self.problem.step_size)
        if source in self.known:
            return look_back(self.known[source], lag, self.count)
        if delay:
            return look_back(self.history[source], lag - (self.count - 1), self.count)
        return self.history[source][-1]  # A first guess, which `relax` improves.

    def solve(self, name: str) -> None:
        unit, past = self.problem.units[name], self.history[name]
        terms = self.terms[name] = unit.rule(*(self.read(*link) for link in unit.reads))
        rate, shape = terms.rate * self.problem.step_size, (self.count, *past.shape[1:])
        drive, decay = rate * terms.drive, rate * terms.decay
        self.stiffness[name] = decay.detach().amax()
        drive, decay = drive.expand(shape), decay.expand(shape)
        self.known[name] = torch.cat([past[:-1], self.solver(past[-1:], drive, decay)])

    def relax(self, loop: list[str]) -> None:
        for sweep in range(2, _MOST_SWEEPS + 1):
            before = [self.value(name) for name in loop]
            for name in loop:
                self.solve(name)
            if sweep >= _FEWEST_SWEEPS and all(map(_agree, before, map(self.value, loop))):
                return
        self.require_accurate()
        raise DivergenceError(
            f"{self.problem.name}: the loop through {', '.join(loop)} did not settle in "
            f"{_MOST_SWEEPS} sweeps; use stepper='rk4'"
        )

    def require_accurate(self) -> None:
        stiffness = torch.stack(list(self.stiffness.values()))
        if not has_values(stiffness) or stiffness.max() <= _STIFFEST:
            return
        name, step_size = list(self.stiffness)[int(stiffness.argmax())], self.problem.step_size
        fastest = step_size / float(stiffness.max())
        raise InputError(
            f"{self.problem.name}: steps of {step_size:g} are too long for its {name} units, "
            f"whose time constant falls to {fastest:.2g}; lower step_size to about that"
        )


def _agree(before: Tensor, after: Tensor) -> bool:
    if not has_values(after):
        return True
    before, after = before.detach(), after.detach()
    allowed = _SWEEP_TOLERANCE * after.abs().amax(0) + torch.finfo(after.dtype).tiny ** 0.5
    return bool(((after - before).abs().amax(0) <= allowed).all())


def _joined(pieces: dict[str, list[Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat(parts) for name, parts in pieces.items()}
