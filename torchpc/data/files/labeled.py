"""Labeled images from folders by class, from arrays, or with their labels in a table."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpc._memory import free_memory
from torchpc.data.files.account import Account, listed
from torchpc.data.files.array_files import Arrays, array_files, find_arrays, is_array_file
from torchpc.data.files.array_pairs import pair_arrays
from torchpc.data.files.class_folders import (
    Classed,
    ClassFolders,
    NoClassFolders,
    find_classes,
    has_classes,
)
from torchpc.data.files.image_arrays import (
    ImageArray,
    channels_first,
    flat_shape,
    is_interleaved,
    level_of,
    matching_white,
    unflatten,
    white_of,
)
from torchpc.data.files.image_files import ImageFiles, is_image, leave_out_others, typical_shape
from torchpc.data.files.label_tables import LabelTables
from torchpc.data.files.labels import number_labels
from torchpc.data.files.names import role_of
from torchpc.data.files.paths import existing, list_files, refuse_pickle
from torchpc.data.files.pixel_tables import holds_pixels, labeled_pixels
from torchpc.data.files.pixels import Images, as_size
from torchpc.data.files.table_files import is_table
from torchpc.data.files.table_records import is_frame
from torchpc.data.files.tables import TableSource, read_table
from torchpc.errors import InputError

_LAYOUTS = (
    "give a folder with one subfolder of images per class, images with a table of labels, "
    "a table of pixels, or arrays of images and labels"
)


@dataclass(frozen=True)
class LabeledImages:
    """A data set as it was found.

    Attributes:
        splits: Images and their class numbers, for "train" and perhaps "validation" and "test".
        class_names: The name of each class number.
        shape: (channels, height, width) of every image.
        white: The value of white in arrays whose type does not tell it.
        resized: Whether the images may have had another size.
        account: How the input was understood.
    """

    splits: dict[str, tuple[Images, Tensor]]
    class_names: list[str]
    shape: tuple[int, int, int]
    white: float | None = None
    resized: bool = False
    account: Account = field(default_factory=lambda: Account("generated images"))


def read_labeled_images(
    path: TableSource,
    *,
    size: int | Sequence[int] | None = None,
    channels: int | None = None,
    channels_last: bool | None = None,
    stream: bool | None = None,
    label: str | None = None,
    class_folders: ClassFolders = None,
    table: Mapping[str, Any] | None = None,
    missing: bool = False,
) -> LabeledImages:
    """Detect the layout at `path` and read it. `ImageDataModule` describes the options.

    With `missing`, NaN pixels are let through.
    """
    root = None if is_frame(path) else existing(path)
    account = Account(str(root or "the DataFrame"))
    sides, label = None if size is None else as_size(size), None if label is None else str(label)
    reader = _Reader(account, sides, channels, channels_last, stream, label, table or {}, missing)
    if root is None:
        return reader.from_pixel_tables({"": path})
    return reader.from_folder(root, class_folders) if root.is_dir() else reader.from_file(root)


def choose_shape(
    found: Sequence[int], size: int | Sequence[int] | None, channels: int | None
) -> tuple[int, int, int]:
    """The shape found in the data, overruled by the options that are set."""
    if channels not in (None, 1, 3, found[0]):
        raise InputError(f"channels must be 1 (gray) or 3 (color), got {channels!r}")
    return channels or found[0], *as_size(found[1:] if size is None else size)


@dataclass(frozen=True)
class _Reader:
    account: Account
    size: tuple[int, int] | None
    channels: int | None
    channels_last: bool | None
    stream: bool | None
    label: str | None
    table: Mapping[str, Any]
    missing: bool

    def from_file(self, path: Path) -> LabeledImages:
        if is_image(path):
            raise InputError(f"{path} is a single image; {_LAYOUTS}")
        if is_array_file(path):
            return self.from_arrays(find_arrays(path))
        refuse_pickle(path)
        if not is_table(path, perhaps=True):
            raise InputError(f"{path} is not a data set of images; {_LAYOUTS}")
        table = read_table(path, **self.table)
        if not holds_pixels(table):  # Only then is its folder searched, which may be huge.
            around = Account(self.account.source)
            files = list_files(path.parent, around)
            tables = LabelTables(path.parent, list(filter(is_image, files)), {path: table})
            if tables.found:
                self.account.include(around)
                return self.from_label_tables(tables, files)
        return self.from_pixel_tables({"": table})

    def from_folder(self, root: Path, level: ClassFolders) -> LabeledImages:
        files = list_files(root, self.account)
        images = [file for file in files if is_image(file)]
        holders = {file.parent for file in files if is_array_file(file) or is_image(file)}
        folder = Path(os.path.commonpath(list(holders))) if holders else root
        # A stray array beside class folders, such as saved statistics, is not the data set.
        stray = images and all(
            file.suffix.lower() in (".mat", ".bin") for file in array_files(folder)
        )
        arrays = {} if stray else find_arrays(folder)
        if arrays and (
            not images or any(role_of(name) in ("labels", "classes") for name in arrays)
        ):
            self._count_files(files, array_files(folder), "not among the arrays")
            return self.from_arrays(arrays)
        if not images:
            return self._without_images(root, files)

        tables = LabelTables.among(root, images, files, self.table)
        if tables.found and level is None:
            if self.label is not None or not has_classes(root, images):
                return self.from_label_tables(tables, files)
            if not tables.agree_with_folders():
                names = listed(file.name for file in tables.found)
                choice = f"the folders give the classes, though {names} gives others"
                self.account.guess(choice, "set label to its column of classes", warn=True)
        elif self.label is not None and level is None:
            raise InputError(
                f"label is set, but {(tables.problems or [f'{root} has no table'])[0]}"
            )
        try:
            found = find_classes(root, images, "images", level, self.account)
        except NoClassFolders as error:
            unread = "".join(f"; {problem}" for problem in tables.problems[:1])
            raise NoClassFolders(f"{error}{unread}; {_LAYOUTS}") from None
        leave_out_others([file for file in files if not is_image(file)], self.account)
        return self.from_images(found)

    def _without_images(self, root: Path, files: list[Path]) -> LabeledImages:
        tables = [f for f in files if is_table(f) and "submission" not in f.name.lower()]
        if not tables or len(tables) > 10:
            for file in files[:20]:
                refuse_pickle(file)
            held = f", only {listed((file.name for file in files), most=3)}" if files else ""
            raise InputError(f"{root} holds no images{held}; {_LAYOUTS}")
        self._count_files(files, tables, "no table of pixels")
        return self.from_pixel_tables({file.relative_to(root).as_posix(): file for file in tables})

    def _count_files(self, files: list[Path], used: list[Path], reason: str) -> None:
        self.account.count("files", used=len(used))
        others = [file for file in files if file not in used]
        holds_data = any(is_image(f) or f.suffix in (".npy", ".npz", ".mat") for f in others)
        self.account.leave_out("files", reason, (file.name for file in others), warn=holds_data)

    def from_label_tables(self, tables: LabelTables, files: list[Path]) -> LabeledImages:
        found = tables.read(self.label, self.account)
        leave_out_others([f for f in files if not (is_image(f) or f in tables.found)], self.account)
        return self.from_images(found, len(tables.used))

    def from_images(self, found: dict[str, Classed], tables: int = 0) -> LabeledImages:
        labels = {split: np.array([name for name, _ in pairs]) for split, pairs in found.items()}
        numbers, class_names = number_labels(labels, self.account.source)
        every = [path for pairs in found.values() for _, path in pairs]
        shape = choose_shape(typical_shape(every, self.account), self.size, self.channels)
        too_large = len(every) * math.prod(shape) > free_memory() / 8
        stream = too_large if self.stream is None else self.stream
        splits: dict[str, tuple[Images, Tensor]] = {}
        for split, pairs in found.items():
            images = ImageFiles([path for _, path in pairs], shape, self.account, self.missing)
            splits[split] = images if stream else images.load(), numbers[split]
        self.account.count("files", used=tables + sum(len(own) for own, _ in splits.values()))
        return LabeledImages(splits, class_names, shape, resized=True, account=self.account)

    def from_pixel_tables(self, sources: Mapping[str, TableSource]) -> LabeledImages:
        tables = {name: read_table(source, **self.table) for name, source in sources.items()}
        parts = labeled_pixels(tables, self.label, self.missing, self.account)
        names = {split: f"the {split} part of {self.account.source}" for split in parts}
        return self._from_stacks(parts, names, None)

    def from_arrays(self, arrays: Arrays) -> LabeledImages:
        return self._from_stacks(*pair_arrays(arrays, self.account))

    def _from_stacks(
        self,
        parts: Mapping[str, tuple[np.ndarray, np.ndarray]],
        sources: Mapping[str, str],
        names: Sequence[str] | None,
    ) -> LabeledImages:
        labels = {split: own for split, (_, own) in parts.items()}
        numbers, class_names = number_labels(labels, self.account.source, names)
        stacks = self._stacked({split: own for split, (own, _) in parts.items()}, sources)
        shape = choose_shape(stacks["train"].shape[1:], self.size, self.channels)
        whites = {s: white_of(stacks[s], sources[s], missing=self.missing) for s in stacks}
        trained = whites["train"]
        if trained not in (None, 1):
            choice = f"white is {trained:g}, going by the largest value"
            self.account.guess(choice, "divide by the true white to state it")
        level = level_of(stacks["train"], trained)
        splits: dict[str, tuple[Images, Tensor]] = {}
        for split, stack in stacks.items():
            if self.size is None and stack.shape[2:] != shape[1:]:
                raise InputError(
                    f"{sources[split]} has images of size {stack.shape[2:]}, but the training "
                    f"images have {shape[1:]}; set size to resize both"
                )
            white = matching_white(
                stack, whites[split], trained, level, sources[split], self.account
            )
            splits[split] = ImageArray(stack, shape, white, sources[split]), numbers[split]
        resized = self.size is not None
        return LabeledImages(splits, class_names, shape, trained, resized, self.account)

    def _stacked(
        self, arrays: Mapping[str, np.ndarray], sources: Mapping[str, str]
    ) -> dict[str, np.ndarray]:
        """Flat rows of one length are all folded alike, as the training rows suggest."""
        stacks, folds = {}, {}
        for split in sorted(arrays, key=lambda split: split != "train"):
            array = arrays[split]
            if array.ndim != 2 or not array.size:
                stacks[split] = channels_first(array, sources[split], self.channels_last)
                continue
            if array.shape[1] not in folds:
                shape = flat_shape(array, self.size, self.channels, self.account)
                last = self.channels_last
                last = is_interleaved(array, shape, self.account) if last is None else last
                folds[array.shape[1]] = shape, last
            stacks[split] = unflatten(array, *folds[array.shape[1]])
        return stacks
