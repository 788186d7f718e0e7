"""Matches what a model returns with the targets that the user gives."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpc.errors import InputError
from torchpc.nn.clamping import as_mask, as_target
from torchpc.nn.cutting import tensors_in


def prediction_in(output: Any) -> Tensor:
    """The entry "logits" of a mapping, or else the first tensor of floats that has a batch."""
    if isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    for tensor in tensors_in(output):
        if tensor.is_floating_point() and tensor.ndim:
            return tensor
    raise InputError(
        f"the model returns a {type(output).__name__} without a batch of floats in it; "
        "pass select=, a function that picks the prediction from it"
    )


def find_class_axis(prediction: Tensor, y: Tensor) -> int | None:
    """1 or -1, whichever alone fits the labels' shape. None if both do, or neither."""
    shape = prediction.shape
    if len(shape) == 2:
        return 1
    without = {1: shape[:1] + shape[2:], -1: shape[:-1]}
    fits = [axis for axis, rest in without.items() if y.shape == rest]
    return fits[0] if len(fits) == 1 else None


def clamp_target(
    y: Tensor, prediction: Tensor, free: bool | Tensor, axis: int | None, ignore_index: int
) -> tuple[Tensor, Tensor | None]:
    """The output's value, and a mask of where it counts. `axis` is that of the classes, if any."""
    if axis is not None and prediction.ndim < 2:
        raise InputError(
            f"classes need an axis, but the output has shape {tuple(prediction.shape)}"
        )
    labeled = not y.is_floating_point() and y.shape != prediction.shape and prediction.ndim > 1
    axis, classes = axis or 1, axis is not None

    def turned(tensor: Tensor) -> Tensor:
        return tensor.movedim(axis, 1) if tensor.ndim > 1 else tensor

    mask = None
    if free is not False:
        mask = turned(as_mask("free_target", free, prediction))
        mask = as_mask("free_target", mask.bool(), mask, whole_classes=classes)
    if labeled and y.shape == turned(prediction)[:, 0].shape:
        ignored = (y.long() == ignore_index).unsqueeze(1).to(prediction.dtype)
        mask = ignored if mask is None else torch.maximum(mask, ignored)
    y = turned(y) if y.shape == prediction.shape else y
    target = as_target("the target", y, turned(prediction), mask)
    if target.ndim == 1:
        return target, None if mask is None else 1 - mask
    return target.movedim(1, axis), None if mask is None else 1 - mask.movedim(1, axis)
