"""What it costs that a node's value z differs from its prediction m.

The methods take z, m, their `error` e, and a weight p: the precision, or None for 1.
"""

# ruff: noqa: D102 (the subclasses' methods are those of `Density`)

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpc.energy.edges import linearize

# Hidden errors shrink as their precision grows, so without a floor it would grow without end.
VARIANCE_FLOOR = 0.01


def weigh(values: Tensor, p: Tensor | None) -> Tensor:
    """Multiply by a weight, if there is one."""
    return values if p is None else values * p


class Density:
    """The energy p * function(z, m), summed over a sample. Autograd gives its derivatives."""

    function: Any = None

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor] | None = None) -> None:
        self.function = function

    def mean(self, m: Any) -> Tensor:
        """The value that a prediction stands for."""
        return m

    def error(self, z: Tensor, m: Any) -> Tensor:
        """The prediction error."""
        return z - self.mean(m)

    def energy(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None) -> Tensor:
        """The energy, before the sum over a sample."""
        return weigh(self.function(z, m), p)

    def slopes(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None, in_z: bool) -> tuple[Any, Any]:
        """-dE/dm, and dE/dz if `in_z` asks for it."""
        # Cloned, since a tensor that was made under `inference_mode` cannot enter a graph.
        cost = linearize(lambda z, m: self.energy(z, m, e, p), z.clone(), m.clone())
        push, slope = cost.back(torch.ones_like(cost.output))
        return -slope, push


class Gaussian(Density):
    """E = p e^2 / 2."""

    def energy(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None) -> Tensor:
        return weigh(e, p) * e / 2

    def slopes(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None, in_z: bool) -> tuple[Any, Any]:
        weighted = e if p is None else e * p
        return weighted, weighted

    def precision_slope(self, e: Tensor, p: Tensor) -> Tensor:
        """The derivative in p of (p (e^2 + floor) - log p) / 2."""
        return (e.square() + VARIANCE_FLOOR - 1 / p) / 2


class Attended(Density):
    """E = (q e^2 - log q) / 2 with q = p exp(a), where m is a mean and a log gain a (or None)."""

    def mean(self, m: Any) -> Tensor:
        return m[0]

    def precision(self, m: Any, p: Any) -> Tensor:
        """q."""
        return p if m[1] is None else p * m[1].exp()

    def energy(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None) -> Tensor:
        q = self.precision(m, p)
        return (q * e.square() - q.log()) / 2

    def slopes(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None, in_z: bool) -> tuple[Any, Any]:
        weighted = self.precision(m, p) * e
        return (weighted, None if m[1] is None else (1 - weighted * e) / 2), weighted


class Laplace(Density):
    """E = p |e|."""

    def energy(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None) -> Tensor:
        return weigh(e.abs(), p)

    def slopes(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None, in_z: bool) -> tuple[Any, Any]:
        weighted = weigh(e.sign(), p)
        return weighted, weighted

    def precision_slope(self, e: Tensor, p: Tensor) -> Tensor:
        """The derivative in p of p (|e| + sqrt(floor)) - log p."""
        return e.abs() + VARIANCE_FLOOR**0.5 - 1 / p


class Bernoulli(Density):
    """E = -p (z log s + (1 - z) log(1 - s)) with s = sigmoid(m).

    A free z is a probability. Its negative entropy joins the energy, and it steps in its logits.
    """

    def mean(self, m: Any) -> Tensor:
        return m.sigmoid()

    def logits(self, z: Tensor) -> Tensor:
        """The inverse of `mean`."""
        return z.logit(torch.finfo(z.dtype).eps)

    def energy(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None) -> Tensor:
        return weigh(-z * m - torch.nn.functional.logsigmoid(-m), p)

    def slopes(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None, in_z: bool) -> tuple[Any, Any]:
        return weigh(e, p), weigh(-m, p) if in_z else None

    def with_entropy(self, z: Tensor, force: Tensor) -> Tensor:
        """Add the entropy's gradient to the force on a free z."""
        return force - self.logits(z)

    def move(self, z: Tensor, rate: Tensor, duration: float) -> Tensor:
        """Step in the logits. What has no force, and so whatever is clamped, stays exactly."""
        return torch.where(rate == 0, z, self.mean(self.logits(z) + duration * rate))


class Categorical(Bernoulli):
    """E = -p z log softmax(m), with the classes on `axis`. A free z is treated as Bernoulli's."""

    def __init__(self, axis: int = 1) -> None:
        self.axis = axis

    def mean(self, m: Any) -> Tensor:
        return m.softmax(self.axis)

    def logits(self, z: Tensor) -> Tensor:
        return z.clamp_min(torch.finfo(z.dtype).tiny).log()

    def error(self, z: Tensor, m: Any) -> Tensor:
        return z - self.mean(m) * z.sum(self.axis, keepdim=True)

    def energy(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None) -> Tensor:
        return weigh(-z * m.log_softmax(self.axis), p)

    def slopes(self, z: Tensor, m: Any, e: Tensor, p: Tensor | None, in_z: bool) -> tuple[Any, Any]:
        return weigh(e, p), weigh(-m.log_softmax(self.axis), p) if in_z else None

    def with_entropy(self, z: Tensor, force: Tensor) -> Tensor:
        force = force - self.logits(z)
        return force - force.mean(
            self.axis, keepdim=True
        )  # A push on all classes alike moves nothing.

    def move(self, z: Tensor, rate: Tensor, duration: float) -> Tensor:
        still = (rate == 0).all(self.axis, keepdim=True)
        return torch.where(still, z, self.mean(self.logits(z) + duration * rate))


GAUSSIAN, ATTENDED, LAPLACE, CATEGORICAL = Gaussian(), Attended(), Laplace(), Categorical()
DENSITIES = {
    "gaussian": GAUSSIAN,
    "categorical": CATEGORICAL,
    "bernoulli": Bernoulli(),
    "laplace": LAPLACE,
}
