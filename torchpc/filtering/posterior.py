"""What the filter returns."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpc.filtering.hierarchy import Hierarchy


class FilterState(NamedTuple):
    """What `GeneralizedFilter.infer` needs to go on with the next chunk of a record.

    Attributes:
        mean: The generalized states and causes at the next bin, (batch, coordinates), in float64.
            The Kalman scheme packs its smoothness, mean and covariance into it.
        recent: The last samples of the data and of the prior, (batch, samples, channels).
        filtered: The number of bins returned so far.
        received: The number of samples given so far.
    """

    mean: Tensor
    recent: Tensor
    filtered: int
    received: int


@dataclass(frozen=True)
class Posterior:
    """The beliefs of the filter. Tuples run from the lowest level; tensors are (batch, time, size).

    A level without states, or a top level without causes, has tensors of size 0.

    Attributes:
        states: The means of the hidden states.
        causes: The means of the causes that each level receives.
        state_covariances: Their covariances, (batch, time, size, size).
        cause_covariances: Likewise for the causes.
        prediction: The data that the means predict.
        output_errors: What each level's output missed, starting with y - g. There is one more
            entry than there are levels: the top cause minus its prior mean.
        state_errors: The motion of each level's states minus f, per unit of time.
        weighted_output_errors: The output errors times their precision (order 0 of P e).
        weighted_state_errors: Likewise for the state errors.
        bin_free_energy: Each bin's share of the free energy, (batch, time), in nats.
        state: Pass it back to continue the record.
        trace: With `record=True`, the means of all states, then all causes, with their
            derivatives per bin: (batch, time, variables, order + 1). The Kalman scheme has
            derivative 0 alone.
        residuals: What is left of y, in standard deviations, with NaN where it is missing: y - g
            over its noise, or in the Kalman scheme each sample's whitened forecast error.
        smoothness: In the Kalman scheme, that of the data's noise and of the others, (batch, 2).
    """

    states: tuple[Tensor, ...]
    causes: tuple[Tensor, ...]
    state_covariances: tuple[Tensor, ...]
    cause_covariances: tuple[Tensor, ...]
    prediction: Tensor
    output_errors: tuple[Tensor, ...]
    state_errors: tuple[Tensor, ...]
    weighted_output_errors: tuple[Tensor, ...]
    weighted_state_errors: tuple[Tensor, ...]
    bin_free_energy: Tensor
    state: FilterState
    trace: Tensor | None = None
    residuals: Tensor | None = None
    smoothness: Tensor | None = None

    @property
    def state_variances(self) -> tuple[Tensor, ...]:
        """The variances of each level's states."""
        return tuple(matrix.diagonal(0, -2, -1) for matrix in self.state_covariances)

    @property
    def cause_variances(self) -> tuple[Tensor, ...]:
        """The variances of each level's causes."""
        return tuple(matrix.diagonal(0, -2, -1) for matrix in self.cause_covariances)

    @property
    def free_energy(self) -> Tensor:
        """About -ln p(y | model) for each record, (batch,), in nats. Lower is better."""
        return self.bin_free_energy.sum(1)


class Beliefs(NamedTuple):
    """A `Posterior` before it is split by level. Each tensor is (batch, time, ...), in float64.

    Attributes:
        mean: (variables,).
        covariance: (variables, variables).
        prediction: (data channels,).
        error: (channels,), with motions per bin.
        weighted: The errors times their precision.
        energy: The bin's free energy.
        residuals: (data channels,).
        trace: (variables, derivatives), or None.
        smoothness: (batch, 2) for the whole record, or None.
    """

    mean: Tensor
    covariance: Tensor
    prediction: Tensor
    error: Tensor
    weighted: Tensor
    energy: Tensor
    residuals: Tensor
    trace: Tensor | None
    smoothness: Tensor | None = None


def by_level(hierarchy: Hierarchy, beliefs: Beliefs, state: FilterState, y: Tensor) -> Posterior:
    """Split the beliefs by level, on the device of the record `y` and in its precision."""
    dtype = torch.float64 if y.dtype == torch.float64 else torch.float32
    mean, covariance, prediction, error, weighted, energy, residuals, trace, smoothness = (
        Beliefs._make(None if part is None else part.to(dtype).to(y.device) for part in beliefs)
    )
    states, causes = hierarchy.split(mean)
    sizes = hierarchy.state_sizes + hierarchy.cause_sizes
    diagonal = [rows.split(sizes, -1)[i] for i, rows in enumerate(covariance.split(sizes, -2))]
    output_errors, state_errors = hierarchy.split_channels(error)
    weighted_outputs, weighted_states = hierarchy.split_channels(weighted)
    return Posterior(
        states=tuple(states),
        causes=tuple(causes),
        state_covariances=tuple(diagonal[: len(states)]),
        cause_covariances=tuple(diagonal[len(states) :]),
        prediction=prediction,
        output_errors=tuple(output_errors),
        state_errors=tuple(part / hierarchy.interval for part in state_errors),
        weighted_output_errors=tuple(weighted_outputs),
        weighted_state_errors=tuple(part * hierarchy.interval for part in weighted_states),
        bin_free_energy=energy,
        state=state,
        trace=trace,
        residuals=residuals,
        smoothness=smoothness,
    )
