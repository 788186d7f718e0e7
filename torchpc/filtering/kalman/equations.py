"""The extended Kalman filter of a hierarchy, with the derivatives of its noise among the states.

    point   p = (x, c, n)    the states, the top cause's prior mean, and each channel's unit noise
    state   z = (x, c, the hidden noises' derivatives | the data noise's derivatives | past points)

The hierarchy turns a point into a motion, causes and data, with no further randomness. Past points
are kept so that later samples can still correct them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpc.dynamics.local_linearization import linear_response, linear_spread
from torchpc.filtering.hierarchy import Generated, Hierarchy
from torchpc.filtering.jacobians import value_and_jacobian
from torchpc.filtering.kalman.noise import DERIVATIVES, for_each, noise_system
from torchpc.filtering.unknowns import Unknowns

# Where in a bin the flow is looked at a second time. Only this choice gives order 4.
_STAGE = 3 / 4
# The white share of the data noise's variance. Without it, very smooth noise would be forecast
# more exactly than a linearized model can forecast the signal.
_WHITE = 1e-3


class Gaussian(NamedTuple):
    """A mean, (batch, size), and its covariance, (batch, size, size)."""

    mean: Tensor
    covariance: Tensor

    def part(self, index: Tensor) -> "Gaussian":
        """Return the marginal of the entries at `index`."""
        rows = self.covariance.index_select(1, index)
        return Gaussian(self.mean.index_select(1, index), rows.index_select(2, index))


class Innovation(NamedTuple):
    """What a sample adds to its forecast. A missing channel has value 0 and variance 1.

    Attributes:
        value: e = y - forecast, (batch, channels).
        root: The Cholesky factor of its covariance S, (batch, channels, channels).
        whitened: inv(root) e.
        energy: -ln p(y | earlier samples) = (e' inv(S) e + ln|2 pi S|) / 2, (batch,).
    """

    value: Tensor
    root: Tensor
    whitened: Tensor
    energy: Tensor


class Equations:
    """The two halves of a bin, for one batch of records.

    Args:
        hierarchy: The model.
        smoothness: That of the data's noise and that of all other noises, (batch, 2).
        lag: The number of past points to keep.
        x0_variance: The variance of the first states.
        unknowns: Tensors of the model to move, with each record's offsets.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        smoothness: Tensor,
        *,
        lag: int,
        x0_variance: float,
        unknowns: tuple[Unknowns, Tensor] | None = None,
    ) -> None:
        self.hierarchy, self.x0_variance = hierarchy, x0_variance
        self.unknowns = unknowns[0] if unknowns else None
        self.offsets = [unknowns[1]] if unknowns else []
        data, hidden = hierarchy.data_size, len(hierarchy.start)
        self.states = sum(hierarchy.state_sizes)
        self.known = self.states + hierarchy.cause_sizes[-1]
        self.moving = self.known + DERIVATIVES * hidden
        present = self.moving + DERIVATIVES * data
        point = [*range(self.known + hidden), *range(self.moving, self.moving + data)]
        past = list(range(present, present + lag * len(point)))
        self.size = present + len(past)
        self.point, self.oldest, self.aged = (
            torch.tensor(index, device=smoothness.device)
            for index in (
                point,
                (point + past)[-len(point) :],
                [*range(present), *(point + past)[: len(past)]],
            )
        )
        self.identity = torch.eye(self.size, dtype=smoothness.dtype, device=smoothness.device)

        drift, diffusion, stationary = (for_each(x, hidden) for x in noise_system(smoothness[:, 1]))
        self.drift = self._place(drift, self.known, self.moving)
        self.diffusion = self._place(diffusion, self.known, self.moving)
        # The data's noise drives nothing, so its step is the same in every bin.
        *system, own = noise_system(smoothness[:, 0])
        transition, self.data_spread, own = (
            self._place(for_each(x, data), self.moving, self.size)
            for x in (*linear_spread(*system), own)
        )
        self.fixed_transition = transition + self.identity.diagonal().cumsum(0).gt(present).diag()
        self.stationary = self._place(stationary, self.known, self.size) + own

    def initial(self, prior: Tensor) -> Gaussian:
        """Return the belief before the first sample, at which the cause's prior mean is `prior`."""
        x0 = self.hierarchy.start[: self.states].expand(len(prior), -1)
        spread = pad(x0.new_full((self.states,), self.x0_variance), (0, self.size - self.states))
        mean = pad(torch.cat([x0, prior], 1), (0, self.size - self.known))
        return Gaussian(mean, self.stationary + spread.diag())

    def update(self, belief: Gaussian, y: Tensor) -> tuple[Gaussian, Innovation]:
        """Take in a sample. With C the covariance and H the slope of the forecast in z:

        S = H C H' + R,    K = C H' inv(S),    z <- z + K e
        C <- (I - K H) C (I - K H)' + K R K',    R: the noise's white share
        """
        forecast, slope = self.tangent("data", belief.mean.index_select(1, self.point))
        absent = y.isnan()
        error = torch.where(absent, 0.0, y.nan_to_num(0.0) - forecast)
        slope = slope.masked_fill(absent[..., None], 0.0)
        noise = slope[..., -y.shape[1] :]
        white = _WHITE * noise @ noise.mT + torch.diag_embed(absent.to(y.dtype))
        slope = slope @ self.identity[self.point]
        shared = slope @ belief.covariance
        root, failed = torch.linalg.cholesky_ex(shared @ slope.mT + white)
        root = torch.where(failed[:, None, None] > 0, torch.nan, root)
        half = torch.linalg.solve_triangular(
            root, torch.cat([error[..., None], shared], -1), upper=False
        )
        gain = torch.linalg.solve_triangular(root.mT, half[..., 1:], upper=True).mT
        kept, whitened = self.identity - gain @ slope, half[..., 0]
        twice = whitened.square() + math.log(2 * math.pi) * (~absent).to(y.dtype)
        energy = (twice / 2 + root.diagonal(0, -2, -1).log()).sum(-1)
        mean = belief.mean + (gain @ error[..., None])[..., 0]
        belief = Gaussian(mean, kept @ belief.covariance @ kept.mT + gain @ white @ gain.mT)
        return belief, Innovation(error, root, whitened, energy)

    def predict(self, belief: Gaussian, prior_change: Tensor) -> Gaussian:
        """Move on by one bin, along dz = F(z) dt + dW.

        The mean follows the tangent A of F exactly, and what F adds to that as a square in time,
        which has order 4 and is stable however stiff F is. With T and Q the transition and the
        spread of the linear system in mid-bin, C <- T C T' + Q.
        """
        mean, covariance = belief.part(self.aged)
        start = mean[:, : self.moving]
        rate, slope = self._flow(start, prior_change)
        trial = linear_response(slope, rate[..., None], _STAGE)
        later_rate, later_slope = self._flow(start + trial, prior_change)
        bend = (later_rate - rate - (slope @ trial[..., None])[..., 0]) * (2 / _STAGE**2)
        end = start + linear_response(slope, torch.stack([rate, 0 * rate, bend], -1))
        middle = slope.lerp(later_slope, 0.5 / _STAGE)
        transition, spread = (
            self._place(x, 0, self.size) for x in linear_spread(middle, self.diffusion)
        )
        transition = transition + self.fixed_transition
        rest = (self.fixed_transition[:, self.moving :] @ mean[..., None])[..., 0]
        covariance = transition @ covariance @ transition.mT + spread + self.data_spread
        return Gaussian(torch.cat([end, rest], 1), (covariance + covariance.mT) / 2)

    def generate(self, point: Tensor, *offsets: Tensor) -> Generated:
        """Run the hierarchy on one sample's point."""
        hierarchy = self.hierarchy
        sizes = [self.states, self.known - self.states, len(hierarchy.start), hierarchy.data_size]
        x, prior, hidden, own = point.split(sizes)
        arguments = (x, prior, torch.cat([own, hidden]))
        if self.unknowns:
            return self.unknowns.call("generate", *offsets, *arguments)
        return hierarchy.generate(*arguments)

    def tangent(self, name: str, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the field `name` of what each point generates, and its Jacobian."""
        data, variables = self.hierarchy.data_size, len(self.hierarchy.start)
        return value_and_jacobian(
            lambda *sample: getattr(self.generate(*sample), name),
            {"data": data, "motion": self.states, "variables": variables}[name],
            points,
            *self.offsets,
            forward=self.hierarchy.forward_mode,
        )

    def _flow(self, z: Tensor, prior_change: Tensor) -> tuple[Tensor, Tensor]:
        """Return F and its Jacobian for the part of z before the data's noise."""
        data, read = self.hierarchy.data_size, len(self.point) - self.hierarchy.data_size
        motion, slope = z[:, :0], self.drift[:, :0, :read]
        if self.states:
            motion, slope = self.tangent("motion", pad(z[:, :read], (0, data)))
        rate = pad(torch.cat([motion, prior_change], 1), (0, self.moving - self.known))
        slope = pad(slope[..., :read], (0, self.moving - read, 0, self.moving - self.states))
        return rate + (self.drift @ z[..., None])[..., 0], slope + self.drift

    @staticmethod
    def _place(block: Tensor, first: int, size: int) -> Tensor:
        """Put a square block on the diagonal of a matrix of zeros."""
        return pad(block, (first, size - first - block.shape[-1]) * 2)
