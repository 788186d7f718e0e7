"""Making sense of arrays of images: which array is what, its axes, and its scale."""

import math
import re
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpc.data.files.array_files import Arrays
from torchpc.data.files.pixels import conform
from torchpc.errors import InputError

_SPLITS = {
    "train": {"train", "training"},
    "validation": {"val", "valid", "validation", "dev"},
    "test": {"test", "testing", "t10k"},
}
# In order of precedence: "label_names" are names, and "image_labels" are labels.
_ROLES = {
    "names": {"names", "classnames"},
    "labels": {"y", "ys", "label", "labels", "target", "targets"},
    "classes": {"class", "classes"},
    "images": {"x", "xs", "image", "images", "img", "imgs", "data", "input", "inputs", "features"},
}


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    spaced = re.sub(r"\b([xy])(?=train|test|val)|\b(train|test|val)(?=[xy]\b)", r"\1\2 ", spaced)
    return set(re.findall(r"[a-z0-9]+", spaced))


def split_of(name: str) -> str | None:
    """Which of train, validation and test a name speaks of, if any."""
    # An array's own name comes before the name of its archive.
    for part in reversed(name.split("/")):
        if found := [split for split, words in _SPLITS.items() if words & _words(part)]:
            return found[0]
    return None


def role_of(name: str) -> str | None:
    """Whether an array's name says images, labels, classes or (class) names."""
    for part in reversed(name.split("/")):
        words = _words(part)
        if words & {"file", "filenames", "feature", "id", "ids"}:
            return None
        if found := [role for role, known in _ROLES.items() if known & words]:
            return found[0]
    return {"arr_0": "images", "arr_1": "labels"}.get(name.split("/")[-1])


def image_array_names(arrays: Arrays) -> list[str]:
    """The names of the arrays that hold images."""
    named = [name for name in arrays if role_of(name) == "images"]
    # scikit-learn keeps the same pixels twice: flat as "data", and as "images".
    if {"data", "images"} <= set(named):
        named.remove("data")
    return named or [name for name in arrays if role_of(name) is None and arrays[name]().ndim > 1]


def channels_first(array: np.ndarray, source: str, channels_last: bool | None = None) -> np.ndarray:
    """View a stack of images as (count, channels, height, width).

    Unless `channels_last` says, the channels are the shorter of the second and the last axis. Flat
    rows become square images if they can, and images one pixel high otherwise.
    """
    if not 2 <= array.ndim <= 4 or not array.size:
        raise InputError(
            f"{source} has shape {array.shape}, but images need (count, height, width), "
            "with or without an axis of channels"
        )
    if array.ndim == 2:
        side = math.isqrt(array.shape[1])
        return array.reshape(len(array), 1, side if side**2 == array.shape[1] else 1, -1)
    if array.ndim == 3:
        return array[:, None]
    first, last = array.shape[1], array.shape[3]
    if channels_last is None:
        if first == last != 1:
            raise InputError(
                f"{source} has shape {array.shape}, so its channels could be first or last; "
                "set channels_last to true or false"
            )
        channels_last = last < first
    return array.transpose(0, 3, 1, 2) if channels_last else array


def white_of(array: np.ndarray, source: str) -> float | None:
    """The value of white, or None if the type tells it. Refuses NaN and anything but numbers.

    It is 255 or 65535 for values that span such a range, and 1 for all others, which are thus
    taken as they are.
    """
    if array.dtype.kind not in "buif":
        raise InputError(f"{source} must hold real numbers, but its type is {array.dtype}")
    if _white_of_type(array.dtype):
        return None
    low, high = float(array.min()), float(array.max())
    if not math.isfinite(low + high):
        index = next(index for index, image in enumerate(array) if not np.isfinite(image).all())
        kind = "NaN" if np.isnan(array[index]).any() else "an infinite value"
        raise InputError(f"{source} contains {kind} in image {index}; remove or replace it")
    if max(-low, high) > float(np.finfo(np.float32).max):
        raise InputError(f"{source} has values too large for float32; scale them down")
    if low < 0 or high <= 2 or high > 65535:
        return 1.0
    return 255.0 if high < 256 else 65535.0


def _white_of_type(dtype: np.dtype) -> int | None:
    return {"b1": 1, "u1": 255, "u2": 65535}.get(f"{dtype.kind}{dtype.itemsize}")


def array_pixels(array: np.ndarray, white: float | None) -> Tensor:
    """An array as a tensor of bytes, or of float32 on which white is 1."""
    if array.dtype == np.uint8:
        return torch.from_numpy(np.require(array, requirements=["C", "W"]))
    values = torch.from_numpy(np.array(array, dtype=np.float32, order="C"))
    return values.div_(_white_of_type(array.dtype) or white or 1)


class ImageArray:
    """Images in an array, in memory or mapped from disk, converted a batch at a time.

    Args:
        array: (count, channels, height, width).
        shape: The (channels, height, width) to which the images are brought.
        white: The value of white, if the array's type does not tell it.
        source: The array's name in errors.
    """

    def __init__(
        self, array: np.ndarray, shape: Sequence[int], white: float | None, source: str
    ) -> None:
        self.array = array
        self.shape = tuple(shape)
        self.white = white
        self.source = source

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, rows: Tensor) -> Tensor:
        return conform(array_pixels(self.array[rows.numpy()], self.white), self.shape, self.source)
