"""What `PCGraph.infer` returns, and how it is read from a relaxation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchpc.energy.densities import weigh
from torchpc.energy.descent import Motion
from torchpc.energy.energy import Activity, Clamp, Nodes
from torchpc.errors import InputError
from torchpc.nn.relaxation import Relaxation


class GraphState(NamedTuple):
    """Where a relaxation stopped. Pass it to `PCGraph.infer` to continue.

    Attributes:
        states: Of the nodes that were free, wholly or in part.
        velocities: Their momentum; empty without momentum.
    """

    states: dict[str, Tensor]
    velocities: dict[str, Tensor]


class GraphTrace(NamedTuple):
    """A relaxation's course, with the start first.

    Attributes:
        states: (batch, time, ...) for each node that is free, wholly or in part.
        energy: (batch, time, terms).
        residual: (batch, time).
    """

    states: dict[str, Tensor]
    energy: Tensor
    residual: Tensor


@dataclass(frozen=True)
class GraphResult:
    """What `PCGraph.infer` found. No tensor carries a gradient.

    Attributes:
        state: To continue from.
        states: Every node by its name, (batch, ...).
        predictions: One per term, in the order given. Logits, for a discrete density.
        errors: One per term: its child minus the value that the prediction stands for.
        energy: Each sample's terms, (batch, terms).
        residual: The norm of the energy's gradient in the free states, (batch,).
        distance: The residual over its value at the start: 1 there, 0 at equilibrium, (batch,).
        steps: The steps that each sample took, (batch,).
        converged: Whether the residual is within the tolerance, (batch,). Without a tolerance,
            whether `distance` is below 0.001.
        trace: With `record=True`, else None.
    """

    state: GraphState
    states: dict[str, Tensor]
    predictions: tuple[Tensor, ...]
    errors: tuple[Tensor, ...]
    energy: Tensor
    residual: Tensor
    distance: Tensor
    steps: Tensor
    converged: Tensor
    trace: GraphTrace | None


def require_state(state: object, shapes: Mapping[str, tuple[int, ...]]) -> Nodes:
    """Refuse anything but an earlier result's state with these nodes, and return them."""
    if not isinstance(state, GraphState):
        raise InputError(f"state must be an earlier result's state, got {type(state).__name__}")
    for name, shape in shapes.items():
        if name not in state.states or state.states[name].shape != shape:
            raise InputError(f"state has no {name!r} of shape {tuple(shape)}, as this input needs")
    return [state.states[name] for name in shapes]


def relaxed(
    problem: Relaxation,
    names: Sequence[str],
    steps: int | None,
    state: GraphState | None,
    record: bool,
    **options: Any,
) -> GraphResult:
    """Relax a problem that starts at the states of `state`, if any, and name what it finds."""
    energy, (free, counted) = problem.energy, problem.clamp
    moving = [n for n, mask in enumerate(free) if mask is not False]
    motion = None
    if state is not None:
        velocities: Nodes = [None] * len(names)
        for n in moving:
            if names[n] in state.velocities and problem.net.momentum:
                velocities[n] = state.velocities[names[n]] * free[n]
        motion = Motion(energy.variables(problem.start), velocities)

    def kept(activity: Activity, clamp: Clamp) -> tuple[list[Tensor], Tensor]:
        return [activity.states[n] for n in moving], energy.shares(activity, clamp)

    def by_name(tensors: Iterable[Any]) -> dict[str, Tensor]:
        return {names[n]: z for n, z in zip(moving, tensors, strict=True) if z is not None}

    end = problem.infer(steps, motion, record=kept if record else None, **options)
    states, passes, errors = end.activity
    trace = None
    if record:
        (paths, shares), residuals = end.trace
        trace = GraphTrace(by_name(paths), shares, residuals)
    return GraphResult(
        GraphState(*(by_name(part[n] for n in moving) for part in (states, end.motion.velocities))),
        dict(zip(names, states, strict=True)),
        tuple(passes[k].output for k in range(len(counted))),
        tuple(weigh(errors[k], mask) for k, mask in enumerate(counted)),
        *end.read_outs,
        trace=trace,
    )
