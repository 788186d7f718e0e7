"""Unlabeled images for prediction, prepared as the training images were."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpc._checks import require_count
from torchpc.data.files.account import Account, Pictures, listed
from torchpc.data.files.array_files import array_files, find_arrays, is_array_file
from torchpc.data.files.image_arrays import (
    ImageArray,
    channels_first,
    image_array_names,
    is_interleaved,
    matching_white,
    unflatten,
    white_of,
)
from torchpc.data.files.image_files import ImageFiles, is_image, leave_out_others
from torchpc.data.files.paths import clean_name, existing, list_files, refuse_pickle
from torchpc.data.files.pixel_tables import unlabeled_pixels
from torchpc.data.files.pixels import (
    PREVIEWED,
    Brightness,
    Images,
    Preprocessing,
    Standardize,
    shape_text,
    to_unit,
)
from torchpc.data.files.table_files import is_table
from torchpc.data.files.table_records import is_frame
from torchpc.data.files.tables import TableSource, read_table
from torchpc.errors import InputError


class Inputs(Iterator[tuple[list[str], Tensor]]):
    """Batches of names and images. Their `account` is complete once the last one is read."""

    def __init__(self, batches: Iterator[tuple[list[str], Tensor]], account: Account) -> None:
        self._batches = batches
        self.account = account

    def __next__(self) -> tuple[list[str], Tensor]:
        return next(self._batches)


def read_inputs(
    path: TableSource,
    preprocessing: Preprocessing,
    batch_size: int = 256,
    *,
    missing: bool = False,
    table: Mapping[str, Any] | None = None,
) -> Inputs:
    """Read images a batch at a time.

    Args:
        path: An image file, a folder of them (nested too), a file of arrays or a folder of such,
            or a table or DataFrame with an image's pixels in each row.
        preprocessing: That of the training data, as kept in a checkpoint.
        batch_size: Images per batch.
        missing: Whether NaN pixels and empty cells are let through as NaN, rather than refused.
            If images are resized, every pixel that draws on a missing one is missing.
        table: Options of `read_table`.

    Returns:
        An iterator of names and float32 images (batch, channels, height, width), with an
        `account`. A file is named by its path within the folder, and any other as `array[row]`.
    """
    require_count("batch_size", batch_size)
    account = Account("the DataFrame" if is_frame(path) else str(path))
    reader = _Reader(preprocessing, missing, account)
    return Inputs(reader.batches(path, table or {}, batch_size), account)


class _Reader:
    def __init__(self, preprocessing: Preprocessing, missing: bool, account: Account) -> None:
        self.preprocessing, self.missing, self.account = preprocessing, missing, account
        self.shape = preprocessing["channels"], *preprocessing["size"]
        self.trained = Brightness.of_training(preprocessing)

    def batches(
        self, source: TableSource, table: Mapping[str, Any], batch_size: int
    ) -> Iterator[tuple[list[str], Tensor]]:
        standardize, account, count = Standardize(self.preprocessing), self.account, 0
        for names, images in self._sources(source, table):
            spread = torch.arange(len(images))[:: -(-len(images) // PREVIEWED)]
            sample = to_unit(images[spread])
            if self.trained:
                self.trained.compare(sample, f"the images of {account.source}", account)
            account.preview = account.preview or Pictures(
                sample.numpy(), [names[r] for r in spread]
            )
            count += len(images)
            account.facts["images"] = f"{count:,} of {shape_text(sample)}"
            for rows in torch.arange(len(images)).split(batch_size):
                yield [names[row] for row in rows.tolist()], standardize(images[rows])

    def _sources(
        self, source: TableSource, options: Mapping[str, Any]
    ) -> Iterator[tuple[list[str], Images]]:
        path, account = None if is_frame(source) else existing(source), self.account
        if path is None or (path.is_file() and is_table(path)):
            table = read_table(source, **options)
            rows = unlabeled_pixels(table, math.prod(self.shape), self.missing, account)
            yield self._from_array(rows, "row" if path is None else path.stem, account.source)
            return
        if path.is_dir():
            files = list_files(path, account)
            images = [file for file in files if is_image(file)]
        else:
            refuse_pickle(path)
            account.count("files", found=1)
            files, images = [path], [] if is_array_file(path) else [path]
        used = set(images or array_files(path))
        account.count("files", used=len(used))
        leave_out_others([file for file in files if file not in used], account)
        if images:
            root = path if path.is_dir() else path.parent
            names = [clean_name(file.relative_to(root).as_posix()) for file in images]
            yield names, ImageFiles(images, self.shape, account, self.missing)
        else:
            yield from self._from_arrays(path)

    def _from_arrays(self, path: Path) -> Iterator[tuple[list[str], Images]]:
        arrays = find_arrays(path)
        keys = list(arrays) if len(arrays) == 1 else image_array_names(arrays)
        if not keys:
            held = f", only the arrays {listed(arrays)}" if arrays else ""
            raise InputError(f"{path} holds no images{held}")
        self.account.count("arrays", found=len(arrays), used=len(keys))
        self.account.leave_out(
            "arrays", "not named as images", (k for k in arrays if k not in keys)
        )
        for key in keys:
            yield self._from_array(arrays[key](), key, f"array {key!r} of {path}")

    def _from_array(self, array: np.ndarray, name: str, source: str) -> tuple[list[str], Images]:
        shape, account = self.shape, self.account
        if array.size and array.ndim in (1, 2) and array.shape[-1] == math.prod(shape):
            stack = unflatten(array, shape, is_interleaved(array, shape, account))
        else:
            stack = _as_stack(array, shape, self.preprocessing.get("resize", False), source)
        own = white_of(stack, source, missing=self.missing)
        level = self.trained.level if self.trained else None
        white = matching_white(stack, own, self.preprocessing.get("white"), level, source, account)
        names = [f"{clean_name(name)}[{row}]" for row in range(len(stack))]
        return names, ImageArray(stack, shape, white, source)


def _as_stack(array: np.ndarray, shape: tuple[int, ...], resize: bool, source: str) -> np.ndarray:
    """View one image or many as (count, channels, height, width)."""
    channels, size = shape[0], shape[1:]
    # MATLAB keeps the count last. Up to four planes may be the channels of one image.
    last = array.shape[:-1] == (*size, channels) or (
        array.shape[:-1] == size and array.shape[-1] > 4
    )
    if last and size not in (array.shape[1:3], array.shape[-2:]):
        array = np.moveaxis(array, -1, 0)
    # Three planes of the right size are three images to a gray model, and one to a color model.
    single = array.shape in (size, shape) or (array.shape[:-1] == size and array.shape[-1] <= 4)
    if array.shape[1:] == size and channels == 1:
        single = False
    elif resize and array.ndim == 3 and array.shape[-1] in (1, 3, 4):
        single = True
    stack = array[None] if single else array
    if stack.ndim == 4 and size in (stack.shape[1:3], stack.shape[2:]):
        return channels_first(stack, source, stack.shape[1:] != shape and stack.shape[1:3] == size)
    if stack.ndim in (3, 4) and (resize or stack.shape[1:] == size):
        return channels_first(stack, source)
    raise InputError(
        f"{source} has shape {array.shape}, but the model takes images of {size[0]} x {size[1]} "
        f"pixels with {channels} channel(s), such as (count, {', '.join(map(str, shape))})"
    )
