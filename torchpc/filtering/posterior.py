"""What the filter returns, and how it is read from the path of the means."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpc.filtering.generalized.coordinates import Evidence
from torchpc.filtering.generalized.equations import Equations

# Bins are read out in blocks whose Jacobians hold about this many numbers, to stay in cache.
_BLOCK = 2**19


class FilterState(NamedTuple):
    """What `GeneralizedFilter.infer` needs to go on with the next chunk of a record.

    Attributes:
        mean: The generalized states and causes at the next bin, (batch, coordinates), in float64.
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
            derivatives per bin: (batch, time, variables, order + 1).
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


def map_evidence(function: Callable[[Tensor], Tensor], evidence: Evidence) -> Evidence:
    """Apply `function` to each tensor that `evidence` holds."""
    given, *rest = evidence
    return Evidence(function(given), *(None if part is None else function(part) for part in rest))


def blocks(
    equations: Equations, path: Tensor, evidence: Evidence, copies: int = 1
) -> Iterator[tuple[slice, Tensor, Evidence]]:
    """Yield the bins of all records as batches, small enough to be held `copies` times over."""
    means, flat = path.flatten(0, 1), map_evidence(lambda part: part.flatten(0, 1), evidence)
    size = max(1, _BLOCK // (copies * equations.target.numel()))
    for start in range(0, len(means), size):
        rows = slice(start, start + size)
        yield rows, means[rows], Evidence(*(part if part is None else part[rows] for part in flat))  # type: ignore[arg-type]


def read_out(
    equations: Equations,
    path: Tensor,
    evidence: Evidence,
    state: FilterState,
    *,
    dtype: torch.dtype,
    record: bool = False,
    parameters: Tensor | None = None,
) -> Posterior:
    """Compute the posterior around `path`, the mean at each bin before that bin's step."""
    hierarchy, variables = equations.hierarchy, equations.variables
    flat = None if parameters is None else parameters.flatten(0, 1)
    results = []
    for rows, u, given in blocks(equations, path, evidence):
        errors = equations.errors(u, given, None if flat is None else flat[rows])
        seen = equations.seen(errors, given)
        curvature, pull = equations.curvature(seen)
        factor = equations.factor(curvature)
        # Order 0 comes last, so its covariance needs only the last block of the factor.
        corner = factor[:, -variables:, -variables:]
        identity = torch.eye(variables, dtype=u.dtype, device=u.device)
        root = torch.linalg.solve_triangular(corner, identity, upper=False)
        weighted = equations.weighted(seen)[..., 0]
        # The mean lags, and its energy would measure the lag rather than the model.
        step = equations.to_mode(u, seen, pull, factor)
        energy = equations.free_energy(u + step, given, seen.moved(step), factor)
        energy = energy / (equations.order + 1)  # Each sample lies in that many windows.
        results.append((root.mT @ root, seen.prediction, seen.value[..., 0], weighted, energy))
    covariance, prediction, error, weighted, energy = (
        torch.cat(parts).unflatten(0, path.shape[:2]).to(dtype)
        for parts in zip(*results, strict=True)
    )
    states, causes = hierarchy.split(path[..., -variables:].to(dtype, copy=True))
    sizes = hierarchy.state_sizes + hierarchy.cause_sizes
    diagonal = [rows.split(sizes, -1)[i] for i, rows in enumerate(covariance.split(sizes, -2))]
    output_errors, state_errors = hierarchy.split_channels(error)
    weighted_outputs, weighted_states = hierarchy.split_channels(weighted)
    return Posterior(
        states=tuple(states),
        causes=tuple(causes),
        state_covariances=tuple(diagonal[: len(states)]),
        cause_covariances=tuple(diagonal[len(states) :]),
        prediction=prediction[..., : hierarchy.data_size],
        output_errors=tuple(output_errors),
        state_errors=tuple(part / hierarchy.interval for part in state_errors),
        weighted_output_errors=tuple(weighted_outputs),
        weighted_state_errors=tuple(part * hierarchy.interval for part in weighted_states),
        bin_free_energy=energy,
        state=state,
        trace=equations.generalized(path).to(dtype) if record else None,
    )
