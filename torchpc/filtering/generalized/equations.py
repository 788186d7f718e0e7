"""The equations of generalized filtering at one bin, for a batch of bins or records.

Symbols: u holds the generalized states and causes, D shifts each derivative down one order,
e are the generalized errors, J = de/du, P is their precision, and K is the rate.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpc.filtering.generalized.coordinates import (
    Coordinates,
    Evidence,
)
from torchpc.filtering.hierarchy import Hierarchy
from torchpc.filtering.jacobians import value_and_jacobian

# Keeps the curvature invertible where nothing informs a variable; its variance is then vast.
_LEAST_PRECISION = math.exp(-32)

# (one sample's variables, its parameters) -> its channels and their log-precisions, (2, channels)
Parameterized = Callable[[Tensor, Tensor], Tensor]


class Errors(NamedTuple):
    """The errors at one bin, and the model's tangent there. Every tensor starts with the batch.

    Attributes:
        value: e, (channels, order + 1).
        jacobian: J, (channels, order + 1, coordinates).
        log_precision: p, (channels,).
        log_precision_slope: dp/du at order 0, (channels, variables); empty if p is constant.
        prediction: The channels at order 0, (channels,).
    """

    value: Tensor
    jacobian: Tensor
    log_precision: Tensor
    log_precision_slope: Tensor
    prediction: Tensor

    def moved(self, step: Tensor) -> "Errors":
        """Return the errors along the tangent, at u + step."""
        change = self.jacobian.flatten(1, 2) @ step[..., None]
        return self._replace(value=self.value + change.view_as(self.value))


class Equations(Coordinates):
    """A hierarchy in generalized coordinates. Built afresh for each call, so nothing goes stale."""

    def __init__(self, hierarchy: Hierarchy, *, rate: float, **layout: Any) -> None:
        super().__init__(hierarchy, **layout)
        self.rate, self.free_motion = rate, self.shift.T - rate * self.shrinkage
        self.fixed_log_precision = hierarchy.log_precisions(hierarchy.start)
        self.parameterized: Parameterized | None = None

    def errors(self, u: Tensor, evidence: Evidence, parameters: Tensor | None = None) -> Errors:
        """Compare what the levels predict with what they receive, at every order m:

            output error   e^(m) = [y; v]^(m) - [g; c]^(m)
            motion error   e^(m) = x^(m+1) - f^(m),  and 0 at the highest order

        Order 0 uses f and g; above it, f^(m) = f_x x^(m) + f_v v^(m), and likewise g.
        """
        prediction, slope, log_precision, log_precision_slope = self._tangent(
            u[:, -self.variables :], parameters
        )
        predicted = torch.cat([prediction[..., None], slope @ self.generalized(u)[..., 1:]], -1)
        received = (u @ self.target.flatten(0, 1).T).view_as(predicted) + evidence.given
        value = (received - predicted) * self.kept
        along = slope.index_select(-1, self.variable)[:, :, None]
        jacobian = torch.addcmul(self.target, along, self.of_degree, value=-1)
        return Errors(value, jacobian, log_precision, log_precision_slope, prediction)

    def seen(self, errors: Errors, evidence: Evidence) -> Errors:
        """Remove from e and J whatever missing samples can account for."""
        unseen = evidence.unseen
        if unseen is None:
            return errors
        data = self.hierarchy.data_size

        def project(columns: Tensor) -> Tensor:
            rows = columns[:, :data]
            return torch.cat([rows - unseen @ rows, columns[:, data:]], 1)

        value = project(errors.value[..., None])[..., 0]
        return errors._replace(value=value, jacobian=project(errors.jacobian))

    def observed_counts(self, evidence: Evidence) -> Tensor:
        """Return the number of independent errors in each channel."""
        if evidence.missing is None:
            return self.counts
        return self.counts - pad(evidence.missing, (0, len(self.counts) - self.hierarchy.data_size))

    def weigh(self, columns: Tensor, log_precision: Tensor) -> Tensor:
        """Multiply (batch, channels, order + 1, any) by P = inv(V) kron the channels' precision."""
        if self.hierarchy.mixing is not None:
            return self.hierarchy.weigh(self.precision @ columns, log_precision)
        return (log_precision.exp()[..., None, None] * self.precision) @ columns

    def weighted(self, errors: Errors) -> Tensor:
        """Return P e, (batch, channels, order + 1)."""
        return self.weigh(errors.value[..., None], errors.log_precision)[..., 0]

    def energies(self, errors: Errors) -> Tensor:
        """Return e' P e for each channel."""
        return (self.weighted(errors) * errors.value).sum(-1)

    def curvature(self, errors: Errors) -> tuple[Tensor, Tensor]:
        """Return H = J' P J + P_u, the precision of the posterior, and J' P."""
        pull = self.weigh(errors.jacobian, errors.log_precision).flatten(1, 2).mT
        return torch.baddbmm(self.shrinkage, pull, errors.jacobian.flatten(1, 2)), pull

    def linearize(self, u: Tensor, evidence: Evidence, errors: Errors) -> tuple[Tensor, Tensor]:
        """Return the Jacobian and the forcing, over one bin, of the flow

            du/dt = D u - K (J' P e + P_u u + sum_k (e_k' P_k e_k - order - 1) / 2 dp_k/du)

        Within the bin the data and the prior follow their Taylor series, so their derivatives
        force the linear system as a polynomial in time.
        """
        # A stiff step is decided at its end, so that is where missing samples must not count.
        seen = self.seen(errors, evidence._replace(unseen=evidence.unseen_next))
        curvature, pull = self.curvature(seen)
        derivatives = pad(evidence.given[..., 1:], (0, self.order)).unfold(-1, self.order + 1, 1)
        gradients = pull @ torch.cat([seen.value[..., None], derivatives.mT], -1).flatten(1, 2)
        drift = u @ self.free_motion
        if self.hierarchy.state_dependent:
            orders = self.order + 1 - (self.counts - self.observed_counts(evidence))
            excess = (self.energies(seen) - orders) / 2
            on_precision = (excess[..., None] * errors.log_precision_slope).sum(1)
            drift = drift - self.rate * pad(on_precision, (self.coordinates - self.variables, 0))
        forcing = pad(drift[..., None], (0, self.order)).sub(gradients, alpha=self.rate)
        return self.shift.sub(curvature, alpha=self.rate), forcing

    def system(
        self, u: Tensor, evidence: Evidence, parameters: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Evaluate the errors and linearize the flow: the part of a step that can be compiled."""
        return self.linearize(u, evidence, self.errors(u, evidence, parameters))

    def factor(self, curvature: Tensor) -> Tensor:
        """Return the Cholesky factor of H, or NaN where rounding has left it without one."""
        floor = curvature.diagonal(0, -2, -1) * 1e-14 + _LEAST_PRECISION
        factor, failed = torch.linalg.cholesky_ex(curvature + torch.diag_embed(floor))
        return torch.where(failed[:, None, None] > 0, torch.nan, factor)

    def to_mode(self, u: Tensor, seen: Errors, pull: Tensor, factor: Tensor) -> Tensor:
        """Return the Gauss-Newton step from u to the least energy of the bin's own window."""
        gradient = pull @ seen.value.flatten(1)[..., None] + (u @ self.shrinkage)[..., None]
        half = torch.linalg.solve_triangular(factor, gradient, upper=False)
        return -torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]

    def free_energy(self, u: Tensor, evidence: Evidence, seen: Errors, factor: Tensor) -> Tensor:
        """Return the Laplace free energy of each window, in nats:

        F = (e' P e + u' P_u u - ln|P| + ln|H| + (errors - coordinates) ln 2 pi) / 2
        """
        counts = self.observed_counts(evidence)
        normalizers = counts * (seen.log_precision - math.log(2 * math.pi)) + self.log_volumes
        if self.hierarchy.mixing is not None:
            normalizers = normalizers - counts * self.hierarchy.mixing.diagonal().square().log()
        twice = (self.energies(seen) - normalizers).sum(-1) + ((u @ self.shrinkage) * u).sum(-1)
        if evidence.log_volume is not None:
            twice = twice + evidence.log_volume.sum(-1)
        entropy = self.coordinates * math.log(2 * math.pi) / 2
        return twice / 2 + factor.diagonal(0, -2, -1).log().sum(-1) - entropy

    def _tangent(
        self, u: Tensor, parameters: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the channels, their Jacobian, the log-precisions and theirs, at order 0."""
        size = len(self.counts)
        tangent = partial(value_and_jacobian, forward=self.hierarchy.forward_mode)
        if parameters is not None and self.parameterized is not None:
            values, slopes = tangent(self.parameterized, 2 * size, u, parameters)
        elif self.hierarchy.state_dependent:
            values, slopes = tangent(self.hierarchy.channels, 2 * size, u)
        else:
            value, slope = tangent(self.hierarchy.predict, size, u)
            return value, slope, self.fixed_log_precision.expand_as(value), slope[..., :0]
        return values[:, :size], slopes[:, :size], values[:, size:], slopes[:, size:]
