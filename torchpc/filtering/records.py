"""Checks a user's record and embeds it, carrying its end over to the next chunk."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpc._checks import require_finite, require_memory
from torchpc.errors import InputError
from torchpc.filtering.generalized.coordinates import Evidence, embed_data, embed_prior, look_ahead
from torchpc.filtering.generalized.equations import Equations
from torchpc.filtering.posterior import FilterState


def as_record(y: Tensor) -> Tensor:
    """Return `y` as a tensor, if it holds real numbers of shape (batch, time, channels)."""
    y = torch.as_tensor(y)
    if y.ndim != 3 or not len(y) or y.is_complex():
        raise InputError(
            f"y must be real with shape (batch, time, channels), got {y.dtype} {tuple(y.shape)}; "
            "use y[None] for a single record"
        )
    return y


def result_dtype(y: Tensor) -> torch.dtype:
    """Return the dtype of what is read out for the record `y`."""
    return torch.float64 if y.dtype == torch.float64 else torch.float32


def top_cause(name: str, values: Tensor, shape: tuple[int, int, int], like: Tensor) -> Tensor:
    """Broadcast the values of the top cause to `shape`, which is (batch, time, causes)."""
    values = torch.as_tensor(values, dtype=like.dtype, device=like.device)
    if not shape[-1]:
        raise InputError(f"{name} was given, but the top level has no cause; give the model a v0")
    if values.shape not in [shape, (1, *shape[1:]), shape[1:], shape[2:], (shape[0], 1, shape[2])]:
        raise InputError(
            f"{name} must have shape (batch, time, causes) = {shape}, or leave out the batch or "
            f"both batch and time, got {tuple(values.shape)}"
        )
    require_finite(name, values)
    return values.expand(shape)


def embed(
    equations: Equations,
    y: Tensor,
    cause_prior: Tensor | None,
    state: FilterState | None = None,
    final: bool = True,
) -> tuple[Evidence, FilterState]:
    """Embed the bins that can be filtered now.

    Returns:
        Their evidence, and the state for the next chunk, whose mean has yet to be advanced.
    """
    hierarchy, order = equations.hierarchy, equations.order
    (batch, length, channels), causes = y.shape, hierarchy.cause_sizes[-1]
    if channels != hierarchy.data_size:
        raise InputError(
            f"g of level 1 returns {hierarchy.data_size} values, but y has {channels} channels "
            f"(shape {tuple(y.shape)}, read as batch, time, channels)"
        )
    per_bin = 4 * equations.kept.numel() + 2 * equations.variables**2 + 2 * equations.coordinates
    require_memory(
        f"filtering {batch:,} records of {length:,} bins",
        8.0 * batch * length * (per_bin + 4 * channels * (order + 1) ** 2),
        "pass the record in chunks, with state= and final=False",
        y.device,
    )
    require_finite("y", y.nan_to_num(0.0, torch.inf, -torch.inf))
    y = y.double()
    if cause_prior is None:
        samples = pad(y, (0, causes))
    else:
        samples = torch.cat(
            [y, top_cause("cause_prior", cause_prior, (batch, length, causes), y)], -1
        )
    if state is None:
        state = FilterState(equations.initial_mean(batch), samples[:, :0], 0, 0)
    elif state.mean.shape != (batch, equations.coordinates):
        raise InputError(
            f"state has shape {tuple(state.mean.shape)}, but this model and batch need "
            f"{(batch, equations.coordinates)}; pass the state of the previous chunk"
        )
    samples = torch.cat([state.recent, samples], 1)
    received = state.received + length
    if received <= order:
        raise InputError(
            f"level 1 received {received} samples, fewer than the embedding window of "
            f"order + 1 = {order + 1}; give a longer record or lower order"
        )
    bins = range(state.filtered, received if final else received - look_ahead(order))
    if not bins:
        raise InputError(f"a chunk of {length} samples completes no bin; give a longer one")
    first = received - samples.shape[1]
    data = embed_data(samples[..., :channels], bins, first, equations.precision[0])
    prior = embed_prior(samples[..., channels:], bins, first, equations.cause_order, order)
    between = pad(data.given, (0, 0, 0, sum(hierarchy.cause_sizes[:-1])))
    given = pad(torch.cat([between, -prior], -2), (0, 0, 0, sum(hierarchy.state_sizes)))
    recent = samples[:, -(order + 1) :].clone()
    return data._replace(given=given), FilterState(state.mean, recent, bins.stop, received)
