"""Checks what the caller gives for the two ends of the network, and clamps them."""

from collections.abc import Iterable
from typing import NoReturn

import torch
from torch import Tensor, nn

from torchpc._checks import has_values, require_finite
from torchpc.energy.energy import Clamp
from torchpc.errors import InputError


def require_batch(x: Tensor) -> None:
    """Refuse anything but a finite batch of inputs."""
    if not isinstance(x, Tensor):
        raise InputError(f"the input must be a tensor, got {type(x).__name__}")
    if x.ndim == 0 or x.shape[0] == 0:
        raise InputError(f"the input must be a batch of one or more, got shape {tuple(x.shape)}")
    require_finite("the input", x)


def run_blocks(blocks: Iterable[nn.Module], x: Tensor) -> Tensor:
    """Run the blocks in turn, naming one that cannot take what it is given."""
    x = x.clone()  # The first block may work in place.
    for index, block in enumerate(blocks):
        try:
            x = block(x)
        except (RuntimeError, IndexError) as error:
            blame_block(index, x, error)
    return x


def blame_block(index: int, x: Tensor, error: Exception) -> NoReturn:
    """Report that a block failed on `x`, unless the device merely ran out of memory."""
    if isinstance(error, torch.OutOfMemoryError):
        raise error
    given = f"of shape {tuple(x.shape)} and type {x.dtype}"
    raise InputError(f"block {index} cannot take an input {given}: {error}") from error


def clamp_ends(
    x: Tensor,
    y: Tensor | None,
    prediction: Tensor,
    output: str,
    free_input: bool | Tensor = False,
    free_target: bool | Tensor = False,
) -> Clamp:
    """Turn labels or targets, and masks, into a `Clamp`. Only the layout of `prediction` counts."""
    if prediction.ndim < (2 if output == "cross_entropy" else 1) or len(prediction) != len(x):
        raise InputError(
            f"an input of shape {tuple(x.shape)} gave an output of shape "
            f"{tuple(prediction.shape)}; both must begin with the batch axis"
        )
    if free_input is not False and not x.is_floating_point():
        raise InputError(f"only a floating-point input can be free, got {x.dtype}")
    movable = None if free_input is False else _mask("free_input", free_input, x)
    if y is None:
        return Clamp(torch.zeros_like(prediction), torch.zeros_like(prediction), movable)
    if free_target is False:
        return Clamp(_target(y, prediction), None, movable)
    free = _mask("free_target", free_target, prediction)
    if output == "cross_entropy" and has_values(free) and (free != free[:, :1]).any():
        raise InputError(
            "with output='cross_entropy', free_target must free all of a sample's classes or "
            "none; give it the shape (batch, 1)"
        )
    return Clamp(_target(y, prediction, free.bool()), 1 - free, movable)


def _target(y: Tensor, prediction: Tensor, free: Tensor | None = None) -> Tensor:
    """Targets as they are, labels as one-hot vectors. Free entries may hold anything, even NaN."""
    if not isinstance(y, Tensor):
        raise InputError(f"the target must be a tensor, got {type(y).__name__}")
    shape = prediction.shape
    if y.shape == shape:
        target = y.to(prediction.dtype)
        target = target if free is None else target.masked_fill(free, 0)
        require_finite("the target", target)
        return target
    if y.is_floating_point() or y.shape != shape[:1] + shape[2:]:
        raise InputError(
            f"the target has shape {tuple(y.shape)} and type {y.dtype}; give values of "
            f"shape {tuple(shape)}, or integer labels of shape {tuple(shape[:1] + shape[2:])}"
        )
    labels = y.long().unsqueeze(1)
    if free is not None:
        labels = labels.masked_fill(free.all(1, keepdim=True), 0)
    if has_values(labels):
        low, high = (int(bound) for bound in labels.aminmax())
        if low < 0 or high >= shape[1]:
            raise InputError(
                f"label {low if low < 0 else high} is out of range: "
                f"the network has {shape[1]} outputs, for labels 0 to {shape[1] - 1}"
            )
    return torch.zeros_like(prediction).scatter_(1, labels, 1.0)


def _mask(name: str, mask: bool | Tensor, like: Tensor) -> Tensor:
    if mask is True:
        return torch.ones_like(like)
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise InputError(f"{name} must be True, False or a boolean tensor that is True where free")
    try:
        return mask.expand_as(like).to(like)
    except RuntimeError:
        raise InputError(
            f"{name} has shape {tuple(mask.shape)}, which does not broadcast to {tuple(like.shape)}"
        ) from None
