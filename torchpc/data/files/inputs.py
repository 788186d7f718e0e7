"""Unlabeled images for prediction, prepared as the training images were."""

import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpc._checks import require_count
from torchpc.data.files.account import Account
from torchpc.data.files.array_files import find_arrays, is_array_file
from torchpc.data.files.image_arrays import ImageArray, channels_first, image_array_names, white_of
from torchpc.data.files.image_files import ImageFiles, find_images
from torchpc.data.files.paths import clean_name, existing
from torchpc.data.files.pixels import Images, Preprocessing, Standardize
from torchpc.errors import InputError


class Inputs(Iterator[tuple[list[str], Tensor]]):
    """Batches of names and images. Their `account` is complete once the last one is read."""

    def __init__(self, batches: Iterator[tuple[list[str], Tensor]], account: Account) -> None:
        self._batches = batches
        self.account = account

    def __next__(self) -> tuple[list[str], Tensor]:
        return next(self._batches)


def read_inputs(
    path: str | os.PathLike[str], preprocessing: Preprocessing, batch_size: int = 256
) -> Inputs:
    """Read images a batch at a time.

    Args:
        path: An image file, a folder of them (nested too), a .npy, .npz or IDX file, or a folder
            of such array files.
        preprocessing: That of the training data, as kept in a checkpoint.
        batch_size: Images per batch.

    Yields:
        Names and float32 images (batch, channels, height, width). A file is named by its path
        within the folder, and an image in an array as `array[row]`.
    """
    require_count("batch_size", batch_size)
    return Inputs(_batches(path, preprocessing, batch_size), Account(str(path)))


def _batches(
    path: str | os.PathLike[str], preprocessing: Preprocessing, batch_size: int
) -> Iterator[tuple[list[str], Tensor]]:
    standardize = Standardize(preprocessing)
    for names, images in _sources(existing(path), preprocessing):
        for rows in torch.arange(len(images)).split(batch_size):
            yield [names[row] for row in rows.tolist()], standardize(images[rows])


def _sources(path: Path, preprocessing: Preprocessing) -> Iterator[tuple[list[str], Images]]:
    shape = preprocessing["channels"], *preprocessing["size"]
    if path.is_file() and not is_array_file(path):
        yield [clean_name(path.name)], ImageFiles([path], shape)
        return
    if path.is_dir() and (files := find_images(path)):
        names = [clean_name(file.relative_to(path).as_posix()) for file in files]
        yield names, ImageFiles(files, shape)
        return
    arrays = find_arrays(path)
    keys = list(arrays) if len(arrays) == 1 else image_array_names(arrays)
    if not keys:
        held = f", only the arrays {', '.join(arrays)}" if arrays else ""
        raise InputError(f"{path} holds no images{held}")
    for key in keys:
        source = f"array {key!r} of {path}"
        stack = _as_stack(arrays[key](), shape, preprocessing.get("resize", False), source)
        white = white_of(stack, source)
        trained = preprocessing.get("white")
        if white and trained and white > trained:
            warnings.warn(
                f"{source} has values up to {stack.max():g}, far above the training data's",
                stacklevel=2,
            )
        names = [f"{clean_name(key)}[{row}]" for row in range(len(stack))]
        yield names, ImageArray(stack, shape, trained or white, source)


def _as_stack(array: np.ndarray, shape: tuple[int, ...], resize: bool, source: str) -> np.ndarray:
    """View one image or many, flat or not, as (count, channels, height, width)."""
    channels, size = shape[0], shape[1:]
    if array.size and array.ndim in (1, 2) and array.shape[-1] == math.prod(shape):
        return array.reshape(-1, *shape)
    # Three planes of the right size are three images to a gray model, and one to a color model.
    single = array.shape in (size, shape) or (array.shape[:-1] == size and array.shape[-1] <= 4)
    if array.shape[1:] == size and channels == 1:
        single = False
    elif resize and array.ndim == 3 and array.shape[-1] in (1, 3, 4):
        single = True
    stack = array[None] if single else array
    if stack.ndim == 4 and size in (stack.shape[1:3], stack.shape[2:]):
        last = stack.shape[1:] != shape and stack.shape[1:3] == size
        return channels_first(stack, source, last)
    if stack.ndim in (3, 4) and (resize or stack.shape[1:] == size):
        return channels_first(stack, source)
    raise InputError(
        f"{source} has shape {array.shape}, but the model takes images of {size[0]} x {size[1]} "
        f"pixels with {channels} channel(s), such as (count, {', '.join(map(str, shape))})"
    )
