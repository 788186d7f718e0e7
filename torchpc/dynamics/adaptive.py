"""torchdiffeq's adaptive solvers and its adjoint method, for noise-free flows."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchpc._checks import require_choice, require_count, require_positive
from torchpc.dynamics import trees
from torchpc.dynamics.trees import Tree

ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "adaptive_heun", "fehlberg2")


class SolverFailure(Exception):
    """The adaptive solver could not reach the end of a stretch of time."""


@dataclass(frozen=True)
class Adaptive:
    """A solver that chooses its own steps. `step_size` then only spaces the reported states.

    Args:
        method: "dopri5", "dopri8", "bosh3", "adaptive_heun" or "fehlberg2".
        tolerance: The relative error allowed per step; the absolute one is a hundredth of it.
            The default is 1e-5 in float32 and 1e-8 in float64.
        max_steps: The most steps between two reported states, beyond which the run has diverged.
        share_steps: Solve the whole batch on one sequence of steps. That is much faster, but
            samples then alter each other's results, by about the tolerance.
    """

    method: str = "dopri5"
    _: KW_ONLY
    tolerance: float | None = None
    max_steps: int = 10_000
    share_steps: bool = False

    def __post_init__(self) -> None:
        require_choice("adaptive method", self.method, ADAPTIVE_METHODS)
        require_count("max_steps", self.max_steps)
        if self.tolerance is not None:
            require_positive("tolerance", self.tolerance)


def solve(
    flow: Callable[[Tensor, Tree, Tree], Tree],
    solver: Adaptive | str,
    adjoint_parameters: Sequence[Tensor] | None,
    times: Tensor,
    state: Tree,
    inputs: Tree,
) -> list[Tree]:
    """Return the states at `times[1:]`. A `solver` given by name steps from time to time."""
    batch = len(trees.tensors(state)[0])
    if isinstance(solver, str) or solver.share_steps or batch == 1:
        paths = _solve_together(flow, solver, adjoint_parameters, times, state, inputs)
    else:
        samples = [trees.take((state, inputs), slice(row, row + 1)) for row in range(batch)]
        alone = [_solve_together(flow, solver, adjoint_parameters, times, *s) for s in samples]
        paths = [torch.cat(parts, dim=1) for parts in zip(*alone, strict=True)]
    moments = zip(*(path.unbind() for path in paths), strict=True)
    return [trees.refill(state, moment) for moment in moments][1:]


def _solve_together(
    flow: Callable[[Tensor, Tree, Tree], Tree],
    solver: Adaptive | str,
    adjoint_parameters: Sequence[Tensor] | None,
    times: Tensor,
    state: Tree,
    inputs: Tree,
) -> list[Tensor]:
    import torchdiffeq  # It loads SciPy, which fixed-step runs do without.

    moving = trees.tensors(state)
    given = trees.tensors(inputs)
    # The adjoint sees only states and parameters, so inputs that need gradients ride as states.
    riders = [i for i, x in enumerate(given) if adjoint_parameters is not None and x.requires_grad]

    def rates(t: Tensor, values: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        carried = dict(zip(riders, values[len(moving) :], strict=True))
        current = trees.refill(inputs, [carried.get(i, x) for i, x in enumerate(given)])
        rate = flow(t, trees.refill(state, values), current)
        return (*trees.tensors(rate), *map(torch.zeros_like, carried.values()))

    options: dict[str, Any] = {"method": solver}
    if isinstance(solver, Adaptive):
        tolerance = solver.tolerance or (1e-8 if times.dtype == torch.float64 else 1e-5)
        options = {"method": solver.method, "rtol": tolerance, "atol": tolerance / 100}
        options["options"] = {"max_num_steps": solver.max_steps}
    start = (*moving, *(given[i] for i in riders))
    try:
        if adjoint_parameters is None:
            paths = torchdiffeq.odeint(rates, start, times, **options)
        else:
            paths = torchdiffeq.odeint_adjoint(
                rates, start, times, adjoint_params=tuple(adjoint_parameters), **options
            )
    except AssertionError as error:  # How torchdiffeq reports every numerical failure.
        raise SolverFailure(str(error).partition(":")[0]) from error
    return list(paths[: len(moving)])
