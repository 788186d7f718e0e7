"""Checks a user's record, and joins it to what the previous chunk left over."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpc._checks import require_finite, require_memory
from torchpc._float64 import to_float64
from torchpc.errors import InputError
from torchpc.filtering.hierarchy import Hierarchy
from torchpc.filtering.posterior import FilterState


class Chunk(NamedTuple):
    """The bins that can be filtered now, and the samples around them, in float64.

    Attributes:
        data: (batch, samples, channels), with NaN for a missing sample.
        prior: The prior mean of the top cause, (batch, samples, causes).
        first: The bin of the first sample.
        bins: The bins to filter.
        carried: The `mean` of the previous chunk's state, or None.
    """

    data: Tensor
    prior: Tensor
    first: int
    bins: range
    carried: Tensor | None

    def start(self, fresh: Tensor) -> Tensor:
        """Return what the filter starts from: `fresh`, (batch, size), unless it continues."""
        if self.carried is None:
            return fresh
        if self.carried.shape != fresh.shape:
            raise InputError(
                f"state has shape {tuple(self.carried.shape)}, but this model and batch need "
                f"{tuple(fresh.shape)}; pass the state of the previous chunk"
            )
        return self.carried

    def state(self, mean: Tensor, order: int) -> FilterState:
        """Return the state for the next chunk."""
        recent = torch.cat([part[:, -(order + 1) :] for part in (self.data, self.prior)], -1)
        return FilterState(mean, recent, self.bins.stop, self.first + self.data.shape[1])


def unmasked(values: Any) -> Any:
    """Put NaN in the masked places of a NumPy array, which torch would read as values."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.promote_types(values.dtype, np.float32)), np.nan)
    return values


def take_chunk(
    hierarchy: Hierarchy,
    order: int,
    y: Tensor,
    cause_prior: Tensor | None,
    state: FilterState | None = None,
    final: bool = True,
) -> Chunk:
    """Check the arguments of `GeneralizedFilter.infer`, and find the bins that they complete."""
    if y.ndim != 3 or not len(y) or y.is_complex():
        raise InputError(
            f"y must be real with shape (batch, time, channels), got {y.dtype} {tuple(y.shape)}; "
            "use y[None] for a single record"
        )
    (batch, length, channels), causes = y.shape, hierarchy.cause_sizes[-1]
    if channels != hierarchy.data_size:
        raise InputError(
            f"g of level 1 returns {hierarchy.data_size} values, but y has {channels} channels "
            f"(shape {tuple(y.shape)}, read as batch, time, channels)"
        )
    require_room(hierarchy, batch, length, 4 * (order + 1) * (channels + causes))
    require_finite("y", y.nan_to_num(0.0, torch.inf, -torch.inf))
    y = to_float64(y, hierarchy.start.device)
    samples = torch.cat([y, top_cause("cause_prior", cause_prior, (batch, length, causes), y)], -1)
    filtered, received = 0, length
    if state is not None:
        if state.recent.shape[::2] != samples.shape[::2]:
            raise InputError(
                f"state has shape {tuple(state.mean.shape)} and is of another model or batch; "
                "pass the state of the previous chunk"
            )
        samples = torch.cat([state.recent, samples], 1)
        filtered, received = state.filtered, state.received + length
    if received <= order:
        raise InputError(
            f"level 1 received {received} samples, fewer than the embedding window of "
            f"order + 1 = {order + 1}; give a longer record or lower order"
        )
    bins = range(filtered, received if final else received - look_ahead(order))
    if not bins:
        raise InputError(f"a chunk of {length} samples completes no bin; give a longer one")
    data, prior = samples.split([channels, causes], -1)
    carried = None if state is None else state.mean
    return Chunk(data, prior, received - samples.shape[1], bins, carried)


def require_room(hierarchy: Hierarchy, batch: int, bins: int, numbers_per_bin: int) -> None:
    """Refuse records that would not fit in memory."""
    require_memory(
        f"filtering {batch:,} records of {bins:,} bins",
        8.0 * batch * bins * numbers_per_bin,
        "pass the record in chunks, with state= and final=False",
        hierarchy.start.device,
    )


def top_cause(
    name: str, values: Tensor | None, shape: tuple[int, int, int], like: Tensor
) -> Tensor:
    """Broadcast the values of the top cause, or else zero, to (batch, time, causes)."""
    if values is None:
        return like.new_zeros(shape)
    values = to_float64(unmasked(values), like.device)
    if not shape[-1]:
        raise InputError(f"{name} was given, but the top level has no cause; give the model a v0")
    if values.shape not in [shape, (1, *shape[1:]), shape[1:], shape[2:], (shape[0], 1, shape[2])]:
        raise InputError(
            f"{name} must have shape (batch, time, causes) = {shape}, or leave out the batch or "
            f"both batch and time, got {tuple(values.shape)}"
        )
    require_finite(name, values)
    return values.expand(shape)


def look_ahead(order: int) -> int:
    """Return how many later samples the window of a bin can reach."""
    return (order + 1) // 2
