"""The tensors of a model that Bayesian learning is to estimate, as one vector of offsets."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchpc._checks import require_choice, require_positive
from torchpc._quantity import Quantity
from torchpc.errors import InputError
from torchpc.filtering.hierarchy import Hierarchy
from torchpc.filtering.level import Values


class _Unknown(NamedTuple):
    path: str  # Where the tensor sits in the hierarchy.
    tensor: Tensor
    prior_mean: Tensor  # Differs from the tensor for a Quantity, which stores only a shift.
    free: Tensor  # The flat indices of the entries that may change.


class Unknowns:
    """Maps a vector of offsets from the prior mean onto the named tensors of a hierarchy."""

    def __init__(self, hierarchy: Hierarchy, prior_variances: Mapping[str, Values]) -> None:
        self.hierarchy = hierarchy
        available = _estimable(hierarchy)
        self.entries: dict[str, _Unknown] = {}
        precisions = []
        for name, given in prior_variances.items():
            require_choice("tensor to learn", name, available)
            path, tensor, mean = available[name]
            variance = torch.as_tensor(given, dtype=torch.float64, device=tensor.device)
            require_positive(f"the prior variance of {name}", variance, or_zero=True)
            if variance.ndim and variance.shape != tensor.shape:
                raise InputError(
                    f"the prior variance of {name} must be one number or have shape "
                    f"{tuple(tensor.shape)}, got {tuple(variance.shape)}"
                )
            variance = variance.expand(tensor.shape).flatten()
            free = variance.nonzero()[:, 0]
            self.entries[name] = _Unknown(path, tensor, mean.detach().double().clone(), free)
            precisions.append(1 / variance[free])
            hierarchy.widen |= tensor.dtype != torch.float64
        if not any(len(precision) for precision in precisions):
            raise InputError("prior_variances must give at least one entry a variance above 0")
        self.prior_precision = torch.cat(precisions)

    def channels(self, u: Tensor, offsets: Tensor) -> Tensor:
        """Evaluate the hierarchy for one sample, with its tensors moved by `offsets`."""
        moves = zip(self.entries.values(), self.spread(offsets).values(), strict=True)
        tensors = {entry.path: entry.tensor.detach() + move for entry, move in moves}
        return torch.func.functional_call(self.hierarchy, tensors, (u,))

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
            self.entries[name].tensor.detach().add_(move)


def _estimable(hierarchy: Hierarchy) -> dict[str, tuple[str, Tensor, Tensor]]:
    """List each floating tensor but the initial states, by name: its path, itself, its value."""
    found: dict[str, tuple[str, Tensor, Tensor]] = {}
    for prefix, module in hierarchy.named_modules():
        if not isinstance(module, Quantity):
            own = [*module.named_parameters(prefix, False), *module.named_buffers(prefix, False)]
            found |= {name: (name, item, item) for name, item in own if item.is_floating_point()}
        elif not module.signed:  # A positive quantity is estimated on its log scale.
            found[f"{prefix}.shift"] = (f"{prefix}.shift", module.shift, module.shift)
        elif not prefix.endswith(".x0"):
            found[prefix] = (f"{prefix}.shift", module.shift, module())
    return found
