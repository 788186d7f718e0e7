"""Labeled images from IDX files, NumPy arrays or folders by class."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpc._memory import free_memory
from torchpc.data.files.array_files import Arrays, find_arrays, is_array_file
from torchpc.data.files.image_arrays import (
    ImageArray,
    channels_first,
    image_array_names,
    role_of,
    split_of,
    white_of,
)
from torchpc.data.files.image_files import ImageFiles, find_images, is_image, typical_shape
from torchpc.data.files.paths import clean_name, entries, existing, natural_order, walk
from torchpc.data.files.pixels import Images, as_size
from torchpc.errors import InputError

_LAYOUTS = (
    "give a folder with one subfolder of images per class, a folder of IDX or .npy files, "
    "or an .npz file with images and labels"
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
    """

    splits: dict[str, tuple[Images, Tensor]]
    class_names: list[str]
    shape: tuple[int, int, int]
    white: float | None = None
    resized: bool = False


def read_labeled_images(
    path: str | os.PathLike[str],
    *,
    size: int | Sequence[int] | None = None,
    channels: int | None = None,
    channels_last: bool | None = None,
    stream: bool | None = None,
) -> LabeledImages:
    """Detect the layout at `path` and read it. `ImageDataModule` describes the options."""
    root = _unwrap(existing(path))
    if root.is_file() and is_image(root):
        raise InputError(f"{root} is a single image; {_LAYOUTS}")
    if root.is_file() and not is_array_file(root):
        raise InputError(f"{root} is not a data set of images; {_LAYOUTS}")
    arrays = find_arrays(root)
    has_labels = any(role_of(name) in ("labels", "classes") for name in arrays)
    # A stray array beside class folders, such as saved statistics, is not the data set.
    if root.is_file() or has_labels or (arrays and not any(map(is_image, walk(root)))):
        return _from_arrays(root, arrays, size, channels, channels_last)
    return _from_folders(root, size, channels, stream)


def choose_shape(
    found: Sequence[int], size: int | Sequence[int] | None, channels: int | None
) -> tuple[int, int, int]:
    """The shape found in the data, overruled by the options that are set."""
    if channels not in (None, 1, 3, found[0]):
        raise InputError(f"channels must be 1 (gray) or 3 (color), got {channels!r}")
    return channels or found[0], *as_size(found[1:] if size is None else size)


def number_labels(
    labels: dict[str, np.ndarray], source: str, names: Sequence[str] | None = None
) -> tuple[dict[str, Tensor], list[str]]:
    """Turn each split's labels (numbers, text or one-hot rows) into class numbers from 0.

    Returns:
        The class numbers by split, and the class names: `names`, or else the labels as text.
    """
    plain = {split: _plain_labels(values, source) for split, values in labels.items()}
    classes = np.unique(plain["train"]).tolist()
    numeric = plain["train"].dtype.kind == "i"
    if not numeric:
        classes.sort(key=natural_order)
    if names is None:
        names = [str(label) for label in classes]
    elif numeric and classes[0] >= 0 and classes[-1] < len(names):
        classes = list(range(len(names)))
    elif not numeric and set(classes) <= set(names):
        classes = list(names)
    elif len(names) != len(classes):
        raise InputError(f"{source} has {len(classes)} classes but {len(names)} class names")
    if len(classes) < 2:
        raise InputError(f"{source} has only the class {names[0]!r}; at least two are needed")
    numbers = {str(label): number for number, label in enumerate(classes)}
    numbered = {}
    for split, values in plain.items():
        found, inverse = np.unique(values, return_inverse=True)
        if unknown := [str(label) for label in found if str(label) not in numbers]:
            raise InputError(
                f"{source}: class {unknown[0]!r} is in the {split} data but not the training data"
            )
        numbered[split] = torch.tensor([numbers[str(label)] for label in found])[inverse]
    return numbered, list(names)


def _plain_labels(labels: np.ndarray, source: str) -> np.ndarray:
    """One integer or string per image."""
    labels = np.array(labels)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.dtype.kind in "SU" and labels.ndim == 1:
        return np.array([_text(label) for label in labels.tolist()])
    if labels.dtype.kind in "buif":
        if labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
            return labels.argmax(1)
        if labels.ndim == 1:
            wrong = np.flatnonzero(~np.isfinite(labels) | (labels != np.floor(labels)))
            if len(wrong):
                raise InputError(
                    f"{source}: the label of image {wrong[0]} is {labels[wrong[0]]}, "
                    "but classes are whole numbers or text"
                )
            return labels.astype(np.int64)
    raise InputError(
        f"{source}: the labels have shape {labels.shape} and type {labels.dtype}, but each image "
        "needs one number, one text or one one-hot row"
    )


def _text(value: object) -> str:
    text = value.decode(errors="surrogateescape") if isinstance(value, bytes) else str(value)
    return clean_name(text).strip()


def _unwrap(path: Path) -> Path:
    """Step into the lone folder that unpacking an archive tends to leave."""
    while path.is_dir():
        inside = [p for p in entries(path) if p.is_dir() or is_image(p) or is_array_file(p)]
        if len(inside) != 1 or not inside[0].is_dir() or inside[0].is_symlink():
            break
        if not any(p.is_dir() or is_array_file(p) for p in entries(inside[0])):
            break
        path = inside[0]
    return path


def _from_arrays(
    root: Path,
    arrays: Arrays,
    size: int | Sequence[int] | None,
    channels: int | None,
    channels_last: bool | None,
) -> LabeledImages:
    pairs, names_key = _pair_arrays(root, arrays)
    stacks, labels, sources = {}, {}, {}
    for split, (images_key, labels_key) in pairs.items():
        sources[split] = f"array {images_key!r} of {root}"
        stacks[split] = channels_first(arrays[images_key](), sources[split], channels_last)
        labels[split] = np.atleast_1d(arrays[labels_key]())
        if labels[split].shape == (1, len(stacks[split])):  # A row vector, as MATLAB saves it.
            labels[split] = labels[split][0]
        if len(labels[split]) != len(stacks[split]):
            raise InputError(
                f"{sources[split]} has {len(stacks[split]):,} images, "
                f"but {labels_key!r} has {len(labels[split]):,} labels"
            )
    names = None if names_key is None else [_text(n) for n in arrays[names_key]().ravel().tolist()]
    numbers, class_names = number_labels(labels, str(root), names)
    shape = choose_shape(stacks["train"].shape[1:], size, channels)
    whites = {split: white_of(stack, sources[split]) for split, stack in stacks.items()}
    splits: dict[str, tuple[Images, Tensor]] = {}
    for split, stack in stacks.items():
        if size is None and stack.shape[2:] != shape[1:]:
            raise InputError(
                f"{sources[split]} has images of size {stack.shape[2:]}, but the training images "
                f"have {shape[1:]}; set size to resize both"
            )
        white = whites["train"] or whites[split]
        splits[split] = ImageArray(stack, shape, white, sources[split]), numbers[split]
    return LabeledImages(splits, class_names, shape, whites["train"], resized=size is not None)


def _pair_arrays(root: Path, arrays: Arrays) -> tuple[dict[str, tuple[str, str]], str | None]:
    """The names of each split's images and labels, and of the class names if there are any."""
    by_role = {
        role: [name for name in arrays if role_of(name) == role]
        for role in ("labels", "classes", "names")
    }
    images = image_array_names(arrays)
    labels = by_role["labels"] or by_role["classes"]
    if not labels and len(arrays) == 2:
        labels = [name for name in arrays if name not in images]
    names = [name for name in by_role["names"] + by_role["classes"] if name not in labels]
    pairs = {}
    for split in ("train", "validation", "test"):
        found = [
            [n for n in group if (split_of(n) or "train") == split] for group in (images, labels)
        ]
        if [len(group) for group in found] == [1, 1]:
            pairs[split] = found[0][0], found[1][0]
        elif split != "train" and len(found[0]) == 1 and not found[1]:
            warnings.warn(f"{root}: left out {found[0][0]!r}, which has no labels", stacklevel=2)
        elif split == "train" or any(found):
            raise InputError(
                f"cannot tell the {split} images and labels in {root}, which holds "
                f"{', '.join(arrays) or 'no arrays'}; name them images and labels, or "
                "x_train, y_train, x_test and y_test"
            )
    return pairs, names[0] if names else None


def _from_folders(
    root: Path, size: int | Sequence[int] | None, channels: int | None, stream: bool | None
) -> LabeledImages:
    paths: dict[str, list[Path]] = {}
    labels = {}
    for split, folder in _split_folders(root).items():
        found = _class_files(folder, required=split == "train")
        if found:
            paths[split] = [path for _, path in found]
            labels[split] = np.array([name for name, _ in found])
    numbers, class_names = number_labels(labels, str(root))
    every = [path for files in paths.values() for path in files]
    shape = choose_shape(typical_shape(every), size, channels)
    if stream is None:
        stream = len(every) * math.prod(shape) > free_memory() / 8
    splits: dict[str, tuple[Images, Tensor]] = {}
    for split, files in paths.items():
        images = ImageFiles(files, shape)
        splits[split] = images if stream else images.load(), numbers[split]
    return LabeledImages(splits, class_names, shape, resized=True)


def _split_folders(root: Path) -> dict[str, Path]:
    """The folder of each split. Without splits, the root holds the training classes."""
    folders = [entry for entry in entries(root) if entry.is_dir()]
    named = [(split, folder) for folder in folders if (split := split_of(folder.name))]
    # "train" is also a vehicle: a split holds folders of classes, where a class holds images.
    if not any(
        split == "train"
        and any(p.is_dir() for p in entries(folder))
        and not any(map(is_image, entries(folder)))
        for split, folder in named
    ):
        if len(named) == len(folders) and any(split == "train" for split, _ in named):
            raise InputError(f"{named[0][1]} has no subfolder for each class; {_LAYOUTS}")
        return {"train": root}
    splits: dict[str, Path] = {}
    for split, folder in named:
        if split in splits:
            raise InputError(
                f"both {splits[split]} and {folder} look like {split} data; rename one"
            )
        splits[split] = folder
    for folder in folders:
        if folder not in splits.values() and any(map(is_image, walk(folder))):
            warnings.warn(f"left out {folder}: it is not train, validation or test", stacklevel=2)
    return {
        split: _unwrap(folder) if _repeats(folder) else folder for split, folder in splits.items()
    }


def _repeats(folder: Path) -> bool:
    """Whether a folder holds one of its own name, as in train/train/cat."""
    return (folder / folder.name).is_dir()


def _class_files(folder: Path, *, required: bool) -> list[tuple[str, Path]]:
    """(class name, file) for each image in the folder's subfolders."""
    inside = entries(folder)
    classes = {entry: find_images(entry) for entry in inside if entry.is_dir()}
    found = [(clean_name(entry.name), path) for entry, files in classes.items() for path in files]
    loose = sum(is_image(entry) and entry not in classes for entry in inside)
    if required and not found:
        problem = "has images but no subfolder for each class" if loose else "holds no images"
        raise InputError(f"{folder} {problem}; {_LAYOUTS}")
    if loose:
        warnings.warn(f"left out {loose} image(s) in {folder} that have no class", stacklevel=2)
    if empty := [entry.name for entry, files in classes.items() if not files]:
        warnings.warn(f"no images in {', '.join(empty)} under {folder}", stacklevel=2)
    return found
