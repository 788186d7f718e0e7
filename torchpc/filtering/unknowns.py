"""The tensors of a model that Bayesian learning is to estimate, as one vector of offsets."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpc._checks import require_choice, require_memory, require_positive
from torchpc._float64 import to_float64
from torchpc._quantity import Quantity
from torchpc.errors import InputError
from torchpc.filtering.hierarchy import Hierarchy
from torchpc.filtering.level import Values
from torchpc.filtering.records import Chunk


class _Unknown(NamedTuple):
    path: str  # Where the tensor sits in the hierarchy.
    tensor: Tensor
    prior_mean: Tensor  # Differs from the tensor for a Quantity, which stores only a shift.
    free: Tensor  # The flat indices of the entries that may change.


class Unknowns:
    """Maps a vector of offsets from the prior mean onto the named tensors of a hierarchy."""

    def __init__(self, hierarchy: Hierarchy, prior_variances: Mapping[str, Values]) -> None:
        self.hierarchy, device = hierarchy, hierarchy.start.device
        available = _estimable(hierarchy)
        self.entries: dict[str, _Unknown] = {}
        precisions = []
        for name, given in prior_variances.items():
            require_choice("tensor to learn", name, available)
            path, tensor, mean = available[name]
            variance = to_float64(given, device)
            require_positive(f"the prior variance of {name}", variance, or_zero=True)
            if variance.ndim and variance.shape != tensor.shape:
                raise InputError(
                    f"the prior variance of {name} must be one number or have shape "
                    f"{tuple(tensor.shape)}, got {tuple(variance.shape)}"
                )
            variance = variance.expand(tensor.shape).flatten()
            free = variance.nonzero()[:, 0]
            self.entries[name] = _Unknown(
                path, tensor, to_float64(mean.detach(), device).clone(), free
            )
            precisions.append(1 / variance[free])
            hierarchy.widen |= tensor.dtype != torch.float64
        if not any(len(precision) for precision in precisions):
            raise InputError("prior_variances must give at least one entry a variance above 0")
        self.prior_precision = torch.cat(precisions)

    def require_room(self, chunk: Chunk, numbers: int) -> None:
        """Refuse to learn if that many numbers for each record and unknown would not fit."""
        count, batch = len(self.prior_precision), len(chunk.data)
        require_memory(
            f"learning {count:,} unknowns from {batch:,} records of {len(chunk.bins):,} bins",
            8.0 * batch * count * numbers,
            "learn fewer, or minimize the posterior's free_energy with an optimizer",
            chunk.data.device,
        )

    def call(self, method: str, offsets: Tensor, *arguments: Tensor) -> Any:
        """Call a method of the hierarchy for one sample, with its tensors moved by `offsets`."""
        moves = zip(self.entries.values(), self.spread(offsets).values(), strict=True)
        tensors = {
            entry.path: entry.tensor.detach().to(move.device) + move for entry, move in moves
        }
        return torch.func.functional_call(self.hierarchy, tensors, (method, *arguments))

    def spread(self, vector: Tensor) -> dict[str, Tensor]:
        """Lay (..., unknowns) out in the shapes of the named tensors, with 0 in fixed entries."""
        parts = vector.split([len(entry.free) for entry in self.entries.values()], -1)
        return {
            name: part.new_zeros(*part.shape[:-1], entry.tensor.numel())
            .index_add(-1, entry.free, part)
            .reshape((*part.shape[:-1], *entry.tensor.shape))
            for (name, entry), part in zip(self.entries.items(), parts, strict=True)
        }

    def values(self, offsets: Tensor) -> dict[str, Tensor]:
        """Return the named tensors' values at `offsets`."""
        moves = self.spread(offsets)
        return {name: entry.prior_mean + moves[name] for name, entry in self.entries.items()}

    def store(self, offsets: Tensor) -> None:
        """Write the values at `offsets` into the model."""
        for name, move in self.spread(offsets).items():
            tensor = self.entries[name].tensor.detach()
            tensor.copy_((tensor.to(move.device) + move).to(tensor.dtype))


def _estimable(hierarchy: Hierarchy) -> dict[str, tuple[str, Tensor, Tensor]]:
    """List each floating tensor that can be estimated, by name: its path, itself, its value."""
    found: dict[str, tuple[str, Tensor, Tensor]] = {}
    for prefix, module in hierarchy.named_modules():
        if not isinstance(module, Quantity):
            own = [*module.named_parameters(prefix, False), *module.named_buffers(prefix, False)]
            found |= {name: (name, item, item) for name, item in own if item.is_floating_point()}
        elif not module.signed:  # A positive quantity is estimated on its log scale.
            found[f"{prefix}.shift"] = (f"{prefix}.shift", module.shift, module.shift)
        elif not prefix.endswith((".x0", ".output_correlation", ".state_correlation")):
            found[prefix] = (f"{prefix}.shift", module.shift, module())
    return found
