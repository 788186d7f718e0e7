"""The tuned relaxation behind training: a fixed number of steps from a sweep.

It takes the steps of `descent.relax`, but its variables are the states' shifts from the sweep. So
errors below the states' resolution survive, and a term that no error has reached costs nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpc.dynamics import repeat
from torchpc.dynamics.blocks import FUSED_STEPS, any_batch
from torchpc.dynamics.trees import map_tensors
from torchpc.energy.descent import Descent, Motion
from torchpc.energy.edges import Rule
from torchpc.energy.energy import Activity, Clamp, Energy, Nodes
from torchpc.energy.fast.increments import around
from torchpc.energy.fast.joint import JointEnergy, JointShifted
from torchpc.energy.learning import LocalGradients, Nudge, average, local_gradients


class Shifted:
    """An energy as a function of the shifts s from `start`. A shift of None is zero.

    A term that starts without error has e = s_child - (f(z_parents + s_parents) - f(z_parents)).
    """

    def __init__(self, energy: Energy, start: Activity) -> None:
        self.energy, self.start = energy, start
        self.increments: dict[int, Rule] = {}

    def __call__(self, shifts: Nodes) -> Activity:
        """Evaluate the terms that have an error. Only those that began with one need states."""
        origin, passes, first_errors = self.start
        states, passes, errors = list(origin), dict(passes), {}
        for k in self.energy.order:
            parents, child, rule, density, _ = self.energy.terms[k]
            stirred = False
            for n in parents:
                stirred = stirred or shifts[n] is not None
            if k in first_errors:
                for n in (*parents, child):
                    if shifts[n] is not None and states[n] is origin[n]:
                        states[n] = origin[n] + shifts[n]
                if stirred:
                    passes[k] = rule(*map(states.__getitem__, parents))
                errors[k] = density.error(states[child], passes[k].output)
            elif stirred:
                if k not in self.increments:
                    self.increments[k] = around(rule, [origin[n] for n in parents], passes[k])
                passes[k] = self.increments[k](*map(shifts.__getitem__, parents))
                change = passes[k].output
                errors[k] = -change if shifts[child] is None else shifts[child] - change
            elif shifts[child] is not None:
                errors[k] = shifts[child]
        return Activity(states, passes, errors)


class Path:
    """A relaxation from `start`.

    Attributes:
        first: The first variables and velocities.
        evaluate: Maps variables to their activity.
    """

    def __init__(self, energy: Energy, start: Activity, clamp: Clamp) -> None:
        self.energy, self.start, self.clamp = energy, start, clamp
        nothing = [None] * len(start.states)
        self.evaluate: Callable[[Nodes], Activity]
        if energy.error_based:  # The errors are variables of their own, and need no shifts.
            first, known = energy.variables(start), energy.constant(start.passes, clamp)
            self.first = Motion(first, nothing)
            self.evaluate = lambda at: energy.evaluate(at, start.passes if at is first else known)
        else:
            self.first = Motion(nothing, nothing)
            self.evaluate = (JointShifted if type(energy) is JointEnergy else Shifted)(
                energy, start
            )

    def descend(self, descent: Descent, motion: Motion) -> Motion:
        """Take the steps."""

        def step(now: Motion) -> Motion:
            forces = self.energy.forces(self.evaluate(now.variables), self.clamp)
            return descent.step(Motion(self.filled(now.variables, forces), now.velocities), forces)

        if torch.compiler.is_compiling():
            return repeat(step, motion, descent.steps)
        with torch.inference_mode():  # Spares each small operation autograd's bookkeeping.
            return repeat(step, motion, descent.steps)

    def filled(self, parts: Nodes, wanted: Nodes) -> Nodes:
        """Zeros in place of None, wherever `wanted` is not None."""
        found = zip(parts, wanted, self.start.states, strict=True)
        return [torch.zeros_like(z) if v is None and w is not None else v for v, w, z in found]


def stretch(energy: Energy, descent: Descent, values: Nodes, clamp: Clamp, at: Motion) -> Motion:
    """A few steps of a long relaxation, with a sweep of their own, as one function to fuse."""
    return Path(energy, energy.start(values, {}), clamp).descend(descent, at)


def training_step(
    energy: Energy,
    descent: Descent,
    values: Nodes,
    start: Activity | None,
    clamp: Clamp,
    nudges: Sequence[Nudge],
    nodes: Sequence[int] | None,
    fused_stretch: Callable[..., Motion] | None = None,
) -> tuple[LocalGradients, Tensor]:
    """Sweep if need be, relax and differentiate. Also return the mean energy at the start."""
    start = energy.start(values, {}) if start is None else start
    each = []
    for nudge in nudges:
        held, origin = nudge.applied(energy, values, start)
        path = Path(energy, origin, clamp)
        motion, rest = path.first, descent
        if fused_stretch is not None:
            motion = _by_stretches(fused_stretch, path, descent, held)
            rest = descent._replace(steps=descent.steps % FUSED_STEPS)
        activity = path.evaluate(path.descend(rest, motion).variables)
        for k in energy.order:
            if k not in activity.errors:
                activity.errors[k] = torch.zeros_like(activity.passes[k].output)
        each.append(local_gradients(energy, activity, clamp, nudge, nodes))
    return average(each), energy.mean(start, clamp)


def _by_stretches(fused: Any, path: Path, descent: Descent, values: Nodes) -> Motion:
    def step(now: Motion) -> Motion:
        return fused(path.energy, some, values, path.clamp, map_tensors(any_batch, now))

    some, values = descent._replace(steps=FUSED_STEPS), map_tensors(any_batch, values)
    # With zeros from the start, every stretch is the same graph.
    moving = [None if free is False else free for free in path.clamp.free]
    variables, velocities = (path.filled(part, moving) for part in path.first)
    first = Motion(variables, velocities if descent.momentum else path.first.velocities)
    return repeat(step, first, descent.steps // FUSED_STEPS)
