"""From relaxed states to a loss whose `backward` leaves the local gradients."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpc._checks import has_values
from torchpc.energy.energy import Activity, Clamp, Energy, per_sample
from torchpc.energy.fast.layers import Pass
from torchpc.energy.fast.sweep import Descent, sweep
from torchpc.errors import DivergenceError

# Slots for the gradients that belong to no layer. Precision l has the slot PRECISION - l.
INPUT, TARGET, PRECISION = -1, -2, -3
# Hidden errors shrink as their precision grows, so without a floor it would grow without end.
VARIANCE_FLOOR = 0.01


class Wanted(NamedTuple):
    """Which gradients to compute."""

    weights: bool
    input: bool
    target: bool
    precisions: tuple[int, ...]


class Lesson(NamedTuple):
    """The batch-mean energy after a relaxation, and its gradients by slot. Slots may repeat."""

    energy: Tensor
    gradients: list[tuple[int, Tensor]]


def lesson(
    energy: Energy, activity: Activity, clamp: Clamp, nudge: float, wanted: Wanted
) -> Lesson:
    """Differentiate the batch-mean energy with the states held fixed, and divide by `nudge`."""
    batch = clamp.target.shape[0]
    factor = 1 / (nudge * batch)
    gradients = energy.weight_gradients(activity, factor) if wanted.weights else []
    if wanted.input:
        gradient = activity.passes[0].back(energy.weigh(0, activity.errors[0]) * -factor)
        fixed = 1 if clamp.free_input is None else 1 - clamp.free_input
        gradients.append((INPUT, gradient * fixed))
    if wanted.target:
        # The clamp moves by `nudge` times the target, which cancels the division.
        is_squared = energy.output == "mse"
        slope = activity.errors[-1] if is_squared else -activity.passes[-1].output.log_softmax(1)
        observed = 1 if clamp.observed is None else clamp.observed
        gradients.append((TARGET, energy.weigh(-1, slope) * observed / batch))
    for index in wanted.precisions:
        assert energy.precisions is not None
        precision = energy.precisions[index]
        # Errors grow in proportion to the nudge, but their variance should not.
        slope = ((activity.errors[index] / nudge).square() + VARIANCE_FLOOR - 1 / precision) / 2
        if index == len(activity.errors) - 1 and clamp.observed is not None:
            slope = slope * clamp.observed
        gradients.append((PRECISION - index, slope.mean(0).sum_to_size(precision.shape)))
    return Lesson(energy.terms(activity, clamp).sum() / batch, gradients)


def average(lessons: Sequence[Lesson]) -> Lesson:
    """The mean of one lesson, or of the two of centered nudging."""
    if len(lessons) == 1:
        return lessons[0]
    first, second = lessons
    pairs = zip(first.gradients, second.gradients, strict=True)
    gradients = [(slot, (one + other) / 2) for (slot, one), (_, other) in pairs]
    return Lesson((first.energy + second.energy) / 2, gradients)


def swept_lesson(
    energy: Energy,
    descent: Descent,
    x: Tensor,
    passes: Sequence[Pass] | None,
    clamp: Clamp,
    nudges: Sequence[float],
    wanted: Wanted,
) -> tuple[Lesson, Tensor]:
    """A whole training step on the tuned path, and the energy that it started from."""
    passes = passes or energy.forward(x)
    lessons = []
    for nudge in nudges:
        held = energy.nudged(clamp, passes[-1].output, nudge)
        lessons.append(lesson(energy, sweep(energy, descent, x, passes, held), held, nudge, wanted))
    return average(lessons), starting_energy(energy, passes[-1].output, clamp)


def incremental_lesson(
    energy: Energy,
    descent: Descent,
    variables: list[Tensor],
    velocities: list[Tensor],
    known: Sequence[Pass],
    clamp: Clamp,
    nudge: float,
    wanted: Wanted,
) -> tuple[Lesson, list[Tensor], list[Tensor]]:
    """One step of the states under the current weights, and what the weights learn from it."""
    activity = energy.evaluate(variables, clamp, known)
    forces = energy.forces(activity, clamp, clamp.lowest)
    variables, velocities = descent.step(variables, velocities, forces)
    activity = energy.evaluate(variables, clamp, activity.passes[: clamp.lowest])
    return lesson(energy, activity, clamp, nudge, wanted), variables, velocities


def starting_energy(energy: Energy, prediction: Tensor, clamp: Clamp) -> Tensor:
    """The batch-mean output loss of a forward pass, which is all of the energy there."""
    if energy.output == "mse":
        loss = (clamp.target - prediction).square() / 2
    else:
        loss = -clamp.target * prediction.log_softmax(1)
    loss = loss if clamp.observed is None else loss * clamp.observed
    return per_sample(energy.weigh(-1, loss)).mean()


def require_finite_start(energy: Tensor) -> None:
    """Refuse a forward pass that is not finite although its input is."""
    if has_values(energy) and not math.isfinite(energy.item()):
        raise DivergenceError(
            "PCNetwork diverged at step 0: its forward pass is not finite, so its weights "
            "have probably blown up; lower the learning rate"
        )


def require_descent(before: Tensor, after: Tensor, step: int, *, must_fall: bool = False) -> None:
    """Refuse a relaxation whose energy blew up, even if it is still finite; warn if it rose."""
    if not has_values(after):
        return
    require_finite_start(before)
    start, end = before.item(), after.item()
    if not abs(end) <= 100 * (1 + abs(start)):
        raise DivergenceError(
            f"PCNetwork diverged by step {step}: its energy rose from {start:.3g} to {end:.3g}; "
            "lower step_size"
        )
    # A saturating loss keeps an unstable relaxation bounded, and training then fails quietly.
    if must_fall and end > start + 0.1 * abs(start) + 1e-6:
        message = "PCNetwork's relaxation raised the energy, so it is unstable; lower step_size"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class WithGradients(torch.autograd.Function):
    """A scalar whose gradients in some tensors are already known."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *tensors: Tensor) -> Tensor:
        """Return `value`, tied to `tensors`."""
        ctx.save_for_backward(*gradients)
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        """Scale the known gradients, as accumulation and loss scaling require."""
        if scale.is_cpu and has_values(scale) and scale.item() == 1:
            return None, None, *ctx.saved_tensors
        return None, None, *[gradient * scale for gradient in ctx.saved_tensors]
