"""Descent on each sample's own energy, stepped by `torchpc.dynamics`.

v <- momentum v - dE/dz,    z <- z + step_size v + noise sqrt(2 step_size) N(0, 1)
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpc.dynamics import Solution, iterate
from torchpc.dynamics.steppers import move
from torchpc.energy.edges import Pass, unused
from torchpc.energy.energy import Activity, Clamp, Energy, Nodes, Passes


class Motion(NamedTuple):
    """Each node's variable, and its velocity or None."""

    variables: Nodes
    velocities: Nodes


class Descent(NamedTuple):
    """The rule above.

    Attributes:
        steps: How many.
        step_size: Their size.
        momentum: From 0 up to 1.
        pace: A factor on the step size that may be learned.
        moves: By node, a function `(z, v, step_size)` to use in place of z + step_size v.
        sizes: By node, a step size of its own.
    """

    steps: int
    step_size: float
    momentum: float = 0.0
    pace: Tensor | None = None
    moves: Mapping[int, Callable[..., Tensor]] | None = None
    sizes: Mapping[int, float] | None = None

    def step(self, motion: Motion, forces: Nodes) -> Motion:
        """Move all the nodes that feel a force, at once."""
        variables, velocities = list(motion.variables), list(motion.velocities)
        for n, rate in enumerate(forces):
            if rate is None:
                continue
            if self.momentum:
                rate = rate if velocities[n] is None else move(rate, velocities[n], self.momentum)
                velocities[n] = rate
            rate = rate if self.pace is None else rate * self.pace
            advance = self.moves[n] if self.moves and n in self.moves else move
            size = self.sizes[n] if self.sizes and n in self.sizes else self.step_size
            variables[n] = advance(variables[n], rate, size)
        return Motion(variables, velocities)


def sparse_move(
    step_size: Tensor, sparsity: Tensor | None, z: Tensor, v: Tensor, _: float
) -> Tensor:
    """A step, then the exact step on sparsity * |z|: a soft threshold, which gives exact zeros."""
    z = torch.addcmul(z, step_size, v)
    return z if sparsity is None else z - z.clamp(-step_size * sparsity, step_size * sparsity)


class Point(NamedTuple):
    """What `relax` carries from step to step. All but the first are None unless it watches."""

    motion: Motion
    forces: Nodes | None = None
    residual: Tensor | None = None
    seen: Any = None


def relax(
    energy: Energy,
    descent: Descent,
    start: Motion,
    known: Passes,
    clamp: Clamp,
    *,
    tolerance: float | None = None,
    together: bool = False,
    record: Callable[[Activity, Clamp], Any] | None = None,
    noise: float = 0.0,
    **options: Any,
) -> tuple[Motion, Solution]:
    """Descend from `start`, and return where that ends, with the steps taken and the trace.

    Args:
        energy: What to descend on.
        descent: How, and for how long at most.
        start: The first variables and velocities.
        known: The passes that no step can change.
        clamp: What may move.
        tolerance: Stop a sample once the norm of its dE/dz is at most this.
        together: Stop no sample before all can stop.
        record: What to keep of each step. The trace is this and the norm.
        noise: With 1, the states sample exp(-E); in general, exp(-E / noise^2).
        **options: Those of `torchpc.dynamics.iterate`.
    """
    moves = [free is not False for free in clamp.free]
    watching = tolerance is not None or record is not None or not any(moves)

    def merged(moving: Nodes, fixed: Nodes) -> Nodes:
        return [new if free else old for free, new, old in zip(moves, moving, fixed, strict=True)]

    def evaluate(now: Point, inputs: Any) -> Activity:
        fixed, outputs, _ = inputs
        passes = {k: Pass(output, unused) for k, output in zip(constant, outputs, strict=True)}
        return energy.evaluate(merged(now.motion.variables, fixed), passes)

    def update(t: Any, now: Point, inputs: Any) -> Point:
        forces = now.forces or energy.forces(evaluate(now, inputs), inputs[2])
        return Point(descent.step(now.motion, forces), now.forces, now.residual, now.seen)

    def watch(t: Any, now: Point, inputs: Any) -> Point:
        activity, held = evaluate(now, inputs), inputs[2]
        forces = energy.forces(activity, held)
        seen = None if record is None else record(activity, held)
        return Point(now.motion, forces, energy.residual(activity, held, forces), seen)

    def margin(t: Any, now: Any, inputs: Any) -> Tensor:
        residual = now.residual.max().expand_as(now.residual) if together else now.residual
        return tolerance - residual

    # Stopped samples leave the batch, so all that differs between samples goes through `inputs`.
    constant, nothing = list(known), [None] * len(moves)
    inputs = merged(nothing, start.variables), [known[k].output for k in constant], clamp
    variables, velocities = merged(start.variables, nothing), merged(start.velocities, nothing)
    for n, z in enumerate(variables):
        if descent.momentum and z is not None and velocities[n] is None:
            velocities[n] = torch.zeros_like(z)
    first = Point(Motion(variables, velocities))
    if noise:
        level = noise * (2 * descent.step_size) ** 0.5
        options["noise"] = Point(Motion([level * free for free in clamp.free], None))  # type: ignore[arg-type]
    solution = iterate(
        update,
        watch(None, first, inputs) if watching else first,
        inputs,
        steps=descent.steps,
        constrain=watch if watching else None,
        margin=None if tolerance is None else margin,
        stop=tolerance is not None,
        record=record is not None and (lambda t, now, inputs: (now.seen, now.residual)),
        check_every=32 if tolerance is None else 8,  # Stopping wastes the rest of a block.
        **options,
    )
    end = solution.state.motion
    return Motion(merged(end.variables, start.variables), end.velocities), solution
