"""Population codes: a value becomes a bump of activity at one place along a field."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpc._checks import require_positive


def evenly_spaced_sites(count: int, columns: int, device: torch.device | None = None) -> Tensor:
    """Return `count` column indices with equal gaps and margins: 15, 30, 45 for 3 of 60."""
    return torch.arange(1, count + 1, device=device) * columns // (count + 1)


def population_code(positions: Tensor, shape: int | Sequence[int], *, width: float = 3.0) -> Tensor:
    """Turn positions into Gaussian bumps of height 1 along a field's last axis.

        code[..., row, column] = exp(-(column - position)^2 / (2 width^2))

    Args:
        positions: Bump centers in columns, of any shape. NaN stands for a missing value and gives
            no bump.
        shape: The field's `columns` or `(rows, columns)`. Every row gets the same bump.
        width: The standard deviation of a bump, in columns.

    Returns:
        A tensor of shape `(*positions.shape, *shape)`.
    """
    require_positive("width", width)
    *rows, columns = [shape] if isinstance(shape, int) else shape
    positions = torch.as_tensor(positions)
    distance = torch.arange(columns, device=positions.device) - positions[..., None]
    code = gaussian(distance / width).nan_to_num(0.0)
    return code[..., None, :].repeat_interleave(rows[0], dim=-2) if rows else code


def gaussian(distance: Tensor) -> Tensor:
    """Return exp(-distance^2 / 2), without the far tail whose denormals slow down products."""
    value = torch.exp(-0.5 * distance.square())
    return value.masked_fill(value < 1e-18, 0.0)
