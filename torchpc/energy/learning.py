"""The local rules: with the states held fixed, an edge learns from its own input and error.

dE/dw = (df/dw)^T dE/dm
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpc._checks import has_values
from torchpc.energy.densities import weigh
from torchpc.energy.descent import Descent, Motion
from torchpc.energy.edges import Gradients
from torchpc.energy.energy import Activity, Clamp, Energy, Nodes, Passes


class Nudge(NamedTuple):
    """Clamp a term's child at u + size (y - u), u being what the first sweep predicts of it."""

    term: int
    size: float

    def applied(self, energy: Energy, values: Nodes, start: Activity) -> tuple[Nodes, Activity]:
        """The values with that clamp, and the start that they give."""
        if self.size == 1:
            return values, start
        values, target = list(values), energy.terms[self.term].child
        values[target] = values[target] + (self.size - 1) * start.errors[self.term]
        read = any([target in term.parents for term in energy.terms])
        return values, energy.start(values, {} if read else start.passes)


class LocalGradients(NamedTuple):
    """The batch-mean energy, with its gradients in the weights and in some clamped nodes."""

    energy: Tensor
    weights: Gradients
    nodes: list[Tensor]


def local_gradients(
    energy: Energy, activity: Activity, clamp: Clamp, nudge: Nudge, nodes: Sequence[int] | None
) -> LocalGradients:
    """Differentiate the batch-mean energy with the states held fixed, and divide by the nudge.

    `nodes` are the clamped nodes that want a gradient. With None, nothing is differentiated.
    """
    if nodes is None:
        return LocalGradients(energy.mean(activity, clamp), [], [])
    factor, weights = -1 / (nudge.size * activity.errors[0].shape[0]), []
    for k, term in enumerate(energy.terms):
        if (learn := activity.passes[k].learn) is not None:
            z, m, e = activity.states[term.child], activity.passes[k].output, activity.errors[k]
            pull, _ = term.density.slopes(z, m, e, energy.weight(clamp, k), False)
            weights += learn(pull * factor)
        if term.precision is not None and term.precision.requires_grad:
            # Errors grow in proportion to the nudge, but their variance should not.
            density: Any = term.density
            slope = density.precision_slope(activity.errors[k] / nudge.size, term.precision)
            slope = weigh(slope, clamp.counted[k]).mean(0)
            weights.append((term.precision, slope.sum_to_size(term.precision.shape)))
    found = []
    if nodes:
        held = [n in nodes and (free is False or 1 - free) for n, free in enumerate(clamp.free)]
        plain = energy._replace(error_based=False, discrete=())
        forces = plain.forces(activity, Clamp(held, clamp.counted))
        # The nudged clamp moves by the nudge times its target, which cancels the division.
        target = energy.terms[nudge.term].child
        found = [forces[n] * (factor * nudge.size if n == target else factor) for n in nodes]
    return LocalGradients(energy.mean(activity, clamp), weights, found)


def incremental_step(
    energy: Energy,
    descent: Descent,
    motion: Motion,
    known: Passes,
    clamp: Clamp,
    nudge: Nudge,
    nodes: Sequence[int] | None,
) -> tuple[Motion, LocalGradients]:
    """Incremental PC: one step of the states, and what the weights learn before the next."""
    activity = energy.evaluate(motion.variables, known)
    motion = descent.step(motion, energy.forces(activity, clamp))
    activity = energy.evaluate(motion.variables, energy.constant(activity.passes, clamp))
    return motion, local_gradients(energy, activity, clamp, nudge, nodes)


def average(each: Sequence[LocalGradients]) -> LocalGradients:
    """The mean over one relaxation, or over the two of centered nudging."""
    if len(each) == 1:
        return each[0]
    one, other = each
    weights = [(tensor, gradient / 2) for tensor, gradient in one.weights + other.weights]
    nodes = [(a + b) / 2 for a, b in zip(one.nodes, other.nodes, strict=True)]
    return LocalGradients((one.energy + other.energy) / 2, weights, nodes)


class WithGradients(torch.autograd.Function):
    """A scalar whose gradients in some tensors are already known."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Any], *tensors: Tensor) -> Tensor:
        """Return `value`, tied to `tensors`. A gradient of None leaves its tensor alone."""
        ctx.save_for_backward(*gradients)
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        """Scale the known gradients, as accumulation and loss scaling require."""
        if scale.is_cpu and has_values(scale) and scale.item() == 1:
            return None, None, *ctx.saved_tensors
        return None, None, *[None if g is None else g * scale for g in ctx.saved_tensors]
