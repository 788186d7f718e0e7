"""The energy of a predictive-coding network, and its derivatives in states and weights.

Block l takes `states[l]` and predicts `states[l + 1]`, or the target if it is the last. So
`states[0]` is the input, and `errors[l]` is what block l's prediction misses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpc.dynamics.fusion import full_precision
from torchpc.energy.fast.layers import Pass, Rule


class Clamp(NamedTuple):
    """What is held fixed. Masks are 0 or 1, in the shape of what they cover.

    Attributes:
        target: The wanted output, or class probabilities.
        observed: Where the target counts; None for everywhere.
        free_input: Where the input relaxes too; None for nowhere.
    """

    target: Tensor
    observed: Tensor | None = None
    free_input: Tensor | None = None

    @property
    def lowest(self) -> int:
        """The index of the first state that moves."""
        return 1 if self.free_input is None else 0


class Activity(NamedTuple):
    """The network at one point of a relaxation."""

    states: list[Tensor]
    passes: list[Pass]
    errors: list[Tensor]


class Energy(NamedTuple):
    """E = sum over hidden blocks of p_l |z_l - f_l(z_(l-1))|^2 / 2, plus p_L times the output loss.

    Attributes:
        rules: The blocks f_l.
        output: "mse" or "cross_entropy".
        precisions: One p_l per block; None if all are 1.
        error_based: Whether the variables that descend are the errors instead of the states.
        autocast: Whether autocast is on.
    """

    rules: Sequence[Rule]
    output: str
    precisions: Sequence[Tensor] | None = None
    error_based: bool = False
    autocast: bool = False

    def predict(self, index: int, state: Tensor) -> Pass:
        """Run one block. States stay in float32 under autocast."""
        if not self.autocast:
            return self.rules[index](state)
        if self.error_based:
            result = self.rules[index](state)
            return Pass(_widened(result.output), result.back, result.learn)
        # A hidden error is a tiny difference from this prediction, which rounding would swamp.
        with full_precision(state):
            return self.rules[index](_widened(state))

    def forward(self, x: Tensor) -> list[Pass]:
        """Run every block on the one before it."""
        passes = []
        for index in range(len(self.rules)):
            passes.append(self.predict(index, x))
            x = passes[-1].output
        return passes

    def start(self, x: Tensor, passes: Sequence[Pass]) -> list[Tensor]:
        """The variables at a forward pass: the input, then each hidden state or error."""
        hidden = [block.output for block in passes[:-1]]
        return [x, *([torch.zeros_like(state) for state in hidden] if self.error_based else hidden)]

    def evaluate(
        self,
        variables: Sequence[Tensor],
        clamp: Clamp,
        known: Sequence[Pass],
        origin: Sequence[Pass] | None = None,
    ) -> Activity:
        """Make every prediction and error.

        `known` holds leading passes that are still valid. Given the forward passes as `origin`,
        hidden variables are shifts from those, and the known passes must be the first of them.
        """
        states, passes, errors = [variables[0]], list(known), []
        for index in range(len(self.rules)):
            if index >= len(known):
                passes.append(self.predict(index, states[index]))
            prediction = passes[index].output
            if index == len(self.rules) - 1:
                error = self.output_error(prediction, clamp.target)
                errors.append(error if clamp.observed is None else error * clamp.observed)
            elif self.error_based:
                errors.append(variables[index + 1])
                states.append(prediction + variables[index + 1])
            elif origin is not None:
                shift, start = variables[index + 1], origin[index].output
                errors.append(shift if index < len(known) else shift - (prediction - start))
                states.append(start + shift)
            else:
                errors.append(variables[index + 1] - prediction)
                states.append(variables[index + 1])
        return Activity(states, passes, errors)

    def output_error(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Minus the gradient of the output loss in the prediction."""
        if self.output == "mse":
            return target - prediction
        return target - prediction.softmax(1) * target.sum(1, keepdim=True)

    def forces(self, activity: Activity, clamp: Clamp, lowest: int) -> list[Tensor]:
        """Minus the gradient of each sample's energy in `variables[lowest:]`."""
        forces = []
        pull = self.weigh(-1, activity.errors[-1])
        for index in reversed(range(lowest, len(self.rules))):
            from_above = activity.passes[index].back(pull)
            if index == 0:
                assert clamp.free_input is not None
                forces.append(from_above * clamp.free_input)
                break
            own = self.weigh(index - 1, activity.errors[index - 1])
            forces.append(from_above - own)
            # A state feels only the next error. An error moves all later states, so feels the loss.
            pull = from_above if self.error_based else own
        return forces[::-1]

    def residual(self, activity: Activity, clamp: Clamp) -> Tensor:
        """The norm of each sample's gradient in the states, whichever variables descend."""
        forces = self._replace(error_based=False).forces(activity, clamp, clamp.lowest)
        return norm(forces, clamp.target)

    def terms(self, activity: Activity, clamp: Clamp) -> Tensor:
        """Each block's share of each sample's energy, as (batch, blocks)."""
        terms = [self.weigh(index, error) * error for index, error in enumerate(activity.errors)]
        if self.output == "cross_entropy":
            log_likelihood = clamp.target * activity.passes[-1].output.log_softmax(1)
            if clamp.observed is not None:
                log_likelihood = log_likelihood * clamp.observed
            terms[-1] = -2 * self.weigh(-1, log_likelihood)
        return torch.stack([per_sample(term) for term in terms], 1) / 2

    def weight_gradients(self, activity: Activity, factor: float) -> list[tuple[int, Tensor]]:
        """`factor` times the local gradient of the batch's summed energy, by slot."""
        gradients = []
        for index, block in enumerate(activity.passes):
            if block.learn is not None:
                gradients += block.learn(self.weigh(index, activity.errors[index]) * -factor)
        return gradients

    def weigh(self, index: int, error: Tensor) -> Tensor:
        """Multiply by a block's precision."""
        return error if self.precisions is None else error * self.precisions[index]

    def nudged(self, clamp: Clamp, prediction: Tensor, nudge: float) -> Clamp:
        """Clamp the output at u + nudge (y - u), where u is the forward output."""
        if nudge == 1:
            return clamp
        target = clamp.target + (nudge - 1) * self.output_error(prediction, clamp.target)
        return Clamp(target, clamp.observed, clamp.free_input)


def _widened(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in (torch.bfloat16, torch.float16) else tensor


def per_sample(values: Tensor) -> Tensor:
    """Sum over everything but the batch."""
    return values.sum(list(range(1, values.ndim))) if values.ndim > 1 else values


def norm(tensors: Sequence[Tensor], like: Tensor) -> Tensor:
    """Each sample's Euclidean norm over all the tensors."""
    return sum((per_sample(t.square()) for t in tensors), like.new_zeros(len(like))).sqrt()
