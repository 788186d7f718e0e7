"""Equally shaped fields advance together, as one tensor."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpc.nn.field_equations import Boundary
from torchpc.nn.neural_field import NeuralField


class Group(NamedTuple):
    """Fields that differ only in the values of their constants."""

    names: tuple[str, ...]
    rows: int
    columns: int
    boundary: Boundary


class Layout:
    """Where each field lies in the hierarchy's potential, (batch, sites)."""

    def __init__(self, fields: Mapping[str, NeuralField]) -> None:
        kinds: dict[tuple[int, int, Boundary, object], list[str]] = {}
        for name, field in fields.items():
            kernel = None if field.kernel is None else field.kernel.initial.shape
            kinds.setdefault((field.rows, field.columns, field.boundary, kernel), []).append(name)
        self.groups = [Group(tuple(names), *kind[:3]) for kind, names in kinds.items()]
        self.places = {
            name: (number, index)
            for number, group in enumerate(self.groups)
            for index, name in enumerate(group.names)
        }
        self.shapes = {name: field.shape for name, field in fields.items()}
        self.sizes = [len(group.names) * group.rows * group.columns for group in self.groups]

    def split(self, values: Tensor) -> list[Tensor]:
        """Turn (batch, sites) into each group's (batch, fields, rows, columns)."""
        parts = values.split(self.sizes, dim=1) if len(self.groups) > 1 else [values]
        return [
            part.view(len(part), -1, group.rows, group.columns)
            for part, group in zip(parts, self.groups, strict=True)
        ]

    def by_name(self, values: Tensor) -> dict[str, Tensor]:
        """Turn (..., sites) into each field's (..., *shape)."""
        sizes = [group.rows * group.columns for group in self.groups for _ in group.names]
        parts = dict(zip(self.places, values.split(sizes, dim=-1), strict=True))
        return {name: parts[name].unflatten(-1, shape) for name, shape in self.shapes.items()}


def join(parts: Sequence[Tensor]) -> Tensor:
    """Lay (batch, ...) tensors side by side as (batch, total): the inverse of `Layout.split`."""
    flat = [part.flatten(1) for part in parts]
    return torch.cat(flat, dim=1) if len(flat) > 1 else flat[0]
