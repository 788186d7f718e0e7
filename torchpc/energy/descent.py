"""The plain relaxation, on `torchpc.dynamics`: it can stop per sample, record and continue."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpc.dynamics import iterate
from torchpc.energy.energy import Activity, Clamp, Energy, norm
from torchpc.energy.fast.layers import Pass
from torchpc.energy.fast.sweep import Descent

Tensors = tuple[Tensor, ...]


class PCState(NamedTuple):
    """Where a relaxation stopped. Pass it to `PCNetwork.infer` to continue.

    Attributes:
        variables: The input, then each hidden state (or, for `method="epc"`, each hidden error).
        velocities: The momentum of the variables that move; empty without momentum.
    """

    variables: Tensors
    velocities: Tensors


class PCTrace(NamedTuple):
    """A relaxation's course, with the start first.

    Attributes:
        energy: (batch, steps + 1, blocks).
        residual: (batch, steps + 1).
    """

    energy: Tensor
    residual: Tensor


@dataclass(frozen=True)
class PCResult:
    """What `PCNetwork.infer` found. No tensor carries a gradient.

    Attributes:
        state: To continue from.
        input: The input, with its free part relaxed.
        states: One per block. The last is the target, with its free part filled in.
        errors: One per block: its state minus its prediction.
        energy: Each block's share of each sample's energy, (batch, blocks).
        residual: The norm of the energy's gradient in the free states, (batch,).
        distance: The residual over its value at the start: 1 there, 0 at equilibrium, (batch,).
        steps: The steps that each sample took, (batch,).
        converged: Whether the residual is within the tolerance, (batch,). Without a tolerance,
            whether `distance` is below 0.001.
        trace: The energy and residual at every step if `record=True`, else None.
    """

    state: PCState
    input: Tensor
    states: Tensors
    errors: Tensors
    energy: Tensor
    residual: Tensor
    distance: Tensor
    steps: Tensor
    converged: Tensor
    trace: PCTrace | None


class Relaxed(NamedTuple):
    """The end of a relaxation, with the passes that weight gradients need."""

    activity: Activity
    result: PCResult


class _Point(NamedTuple):
    moving: list[Tensor]
    velocities: list[Tensor]
    forces: list[Tensor]
    energy: Tensor
    residual: Tensor


def relax(
    energy: Energy,
    descent: Descent,
    start: PCState,
    passes: Sequence[Pass],
    clamp: Clamp,
    *,
    first: Pass,
    tolerance: float | None = None,
    together: bool = False,
    record: bool = False,
    compile: bool = False,
    name: str = "PCNetwork",
) -> Relaxed:
    """Descend on each sample's energy.

    Args:
        energy: What to descend on.
        descent: How, and for how long at most.
        start: The first variables and velocities.
        passes: The leading passes that are known at `start`.
        clamp: What is held fixed.
        first: The first block on the given input.
        tolerance: Stop a sample once its residual is at most this.
        together: Stop no sample before all can stop.
        record: Keep the trace.
        compile: Fuse the steps.
        name: What messages and compiled graphs call the network.
    """
    lowest = clamp.lowest

    def point(activity: Activity, moving: list[Tensor], moves: list[Tensor], held: Clamp) -> _Point:
        forces = energy.forces(activity, held, lowest)
        # Error-based forces are not those on the states, by which every method is judged.
        size = energy.residual(activity, held) if energy.error_based else norm(forces, held.target)
        return _Point(moving, moves, forces, energy.terms(activity, held), size)

    def update(t: Tensor, now: _Point, inputs: tuple[Tensor, Clamp]) -> _Point:
        first_prediction, held = inputs
        moving, moves = descent.step(now.moving, now.velocities, now.forces)
        # A clamped input matters only through the first prediction, which then stands in for it.
        known = [Pass(first_prediction, first.back)] * lowest
        activity = energy.evaluate([first_prediction] * lowest + moving, held, known)
        return point(activity, moving, moves, held)

    def margin(t: Tensor, now: _Point, inputs: tuple[Tensor, Clamp]) -> Tensor:
        assert tolerance is not None
        return tolerance - (
            now.residual.max().expand_as(now.residual) if together else now.residual
        )

    moving = list(start.variables[lowest:])
    moves: list[Tensor] = []
    if descent.momentum:
        moves = list(start.velocities) or [torch.zeros_like(variable) for variable in moving]
    beginning = point(energy.evaluate(start.variables, clamp, passes), moving, moves, clamp)
    solution = iterate(
        update,
        beginning,
        (first.output, clamp),
        steps=descent.steps,
        margin=None if tolerance is None else margin,
        stop=tolerance is not None,
        record=(lambda t, now, inputs: PCTrace(now.energy, now.residual)) if record else False,
        compile=compile,
        # Stopping wastes the rest of a block of steps.
        check_every=32 if tolerance is None else 8,
        name=name,
    )
    end = solution.state
    state = PCState((*start.variables[:lowest], *end.moving), tuple(end.velocities))
    activity = energy.evaluate(state.variables, clamp, [first] * lowest)
    residual = end.residual
    distance = residual / beginning.residual.clamp_min(torch.finfo(residual.dtype).tiny)
    result = PCResult(
        state=state,
        input=activity.states[0],
        states=(*activity.states[1:], _filled_in(energy, activity, clamp)),
        errors=tuple(activity.errors),
        energy=end.energy,
        residual=residual,
        distance=distance,
        steps=solution.steps,
        converged=distance < 1e-3 if tolerance is None else residual <= tolerance,
        trace=solution.trace,
    )
    return Relaxed(activity, result)


def _filled_in(energy: Energy, activity: Activity, clamp: Clamp) -> Tensor:
    if clamp.observed is None:
        return clamp.target
    prediction = activity.passes[-1].output
    expected = prediction if energy.output == "mse" else prediction.softmax(1)
    return torch.where(clamp.observed.bool(), clamp.target, expected)
