"""Making sense of arrays of images: which array is what, its axes, and its scale."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpc.data.files.account import Account, span
from torchpc.data.files.array_files import Arrays
from torchpc.data.files.names import role_of
from torchpc.data.files.pixels import conform
from torchpc.errors import InputError

_SMALLEST_COLOR_SIDE = 16
_SAMPLE = 256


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


def unflatten(rows: np.ndarray, shape: Sequence[int], interleaved: bool) -> np.ndarray:
    """View flat rows as (count, *shape). Channels come plane by plane, or `interleaved`."""
    if interleaved:
        return rows.reshape(-1, *shape[1:], shape[0]).transpose(0, 3, 1, 2)
    return rows.reshape(-1, *shape)


def is_interleaved(rows: np.ndarray, shape: Sequence[int], account: Account) -> bool:
    """Whether flat rows give clearly smoother images if each pixel's channels lie together."""
    if shape[0] == 1 or rows.dtype.kind not in "buif":
        return False
    planes, mixed = (_roughness(unflatten(rows, shape, order)) for order in (False, True))
    order = "pixel by pixel" if mixed < 0.8 * planes else "plane by plane"
    choice = f"rows of {rows.shape[-1]:,} values hold {shape[0]} channels, {order}"
    account.guess(choice, "set channels_last, or save the images with their axes")
    return mixed < 0.8 * planes


def flat_shape(
    rows: np.ndarray, size: Sequence[int] | None, channels: int | None, account: Account
) -> tuple[int, int, int]:
    """The (channels, height, width) of the images in flat rows, or else of a strip."""
    length = rows.shape[1]
    if size is not None and (planes := length / math.prod(size)) in (channels, 1, 3):
        return int(planes), size[0], size[1]
    if (side := math.isqrt(length)) ** 2 == length:
        return 1, side, side
    side = math.isqrt(length // 3)
    if 3 * side**2 == length and rows.dtype.kind in "buif":
        # Embeddings have such lengths too, but their neighboring values are unrelated.
        views = (unflatten(rows, (3, side, side), order) for order in (False, True))
        smooth = min(map(_roughness, views)) < 0.6 * _sample(rows).std()
        if channels == 3 or (side >= _SMALLEST_COLOR_SIDE and (smooth or rows.dtype == np.uint8)):
            return 3, side, side
    choice = f"rows of {length:,} values are images one pixel high"
    account.guess(
        choice, "set size to their [height, width] if not", warn=size is not None or length > 256
    )
    return 1, 1, length


def _sample(array: np.ndarray) -> np.ndarray:
    """Evenly spaced images, at most about 4 million values, as floats with NaN as 0."""
    count = max(1, min(_SAMPLE, 2**22 // array[0].size))
    return np.nan_to_num(array[:: -(-len(array) // count)].astype(np.float64), posinf=0, neginf=0)


def _roughness(images: np.ndarray) -> float:
    """The mean difference between neighboring pixels, down and across."""
    sample = _sample(images)
    steps = [np.abs(np.diff(sample, axis=axis)) for axis in (2, 3)]
    return sum(step.sum() for step in steps) / max(1, sum(step.size for step in steps))


def level_of(array: np.ndarray, white: float | None) -> float:
    """The root mean square of the pixels, where white is 1."""
    return math.sqrt(np.mean(_sample(array) ** 2)) / (_white_of_type(array.dtype) or white or 1)


def matching_white(
    array: np.ndarray,
    own: float | None,
    trained: float | None,
    level: float | None,
    source: str,
    account: Account,
) -> float | None:
    """The training data's white, unless only the array's own brings it near their `level_of`."""
    if own is None or trained is None or own == trained:
        return trained or own
    values = f"{source} has values from {span(_sample(array))}"
    if level and level_of(array, own):
        as_trained, as_own = (abs(math.log(level_of(array, w) / level)) for w in (trained, own))
        if as_own < math.log(4) and as_trained > math.log(32):
            choice = f"so its white is taken as {own:g}, and the training data's as {trained:g}"
            account.guess(f"{values}, {choice}", "save both as uint8 to state the scale")
            account.warn(f"{values}, {choice}")
            return own
    if own > trained and not level:
        account.warn(
            f"{source} has values up to {np.nanmax(array):g}, far above the training data's"
        )
    elif not level:
        account.warn(f"{values}, but white was {trained:g} in training; is it on another scale?")
    return trained


def white_of(array: np.ndarray, source: str, *, missing: bool = False) -> float | None:
    """The value of white, or None if the type tells it. Refuses anything but finite numbers.

    It is 255 or 65535 for values that span such a range, and 1 for all others, which are thus
    taken as they are. With `missing`, NaN is let through.
    """
    if array.dtype.kind not in "buif":
        raise InputError(f"{source} must hold real numbers, but its type is {array.dtype}")
    if _white_of_type(array.dtype):
        return None
    lowest, highest = (np.fmin, np.fmax) if missing else (np.minimum, np.maximum)
    low, high = float(lowest.reduce(array, None)), float(highest.reduce(array, None))
    if missing and math.isnan(low):
        return 1.0
    if not (math.isfinite(low) and math.isfinite(high)):
        sound = (lambda image: ~np.isinf(image)) if missing else np.isfinite
        index = next(index for index, image in enumerate(array) if not sound(image).all())
        kind = "an infinite value" if np.isinf(array[index]).any() else "NaN"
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
