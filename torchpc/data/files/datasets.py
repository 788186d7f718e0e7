"""Labeled images from any torch `Dataset`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset
from tqdm import tqdm

from torchpc._checks import require_finite, require_memory
from torchpc.data.files.account import Account
from torchpc.data.files.image_arrays import array_pixels, channels_first
from torchpc.data.files.image_files import picture_pixels, picture_shape, stack
from torchpc.data.files.labeled import LabeledImages, choose_shape
from torchpc.data.files.labels import number_labels
from torchpc.data.files.names import role_of
from torchpc.data.files.pixels import Images, conform
from torchpc.errors import InputError


def wrap_datasets(
    datasets: dict[str, Dataset],
    *,
    size: int | Sequence[int] | None = None,
    channels: int | None = None,
    channels_last: bool | None = None,
) -> LabeledImages:
    """Describe the dataset of each split. `DatasetDataModule` describes the options."""
    items = {split: _indexable(dataset, split) for split, dataset in datasets.items()}
    name = type(datasets["train"]).__name__
    first, _ = image_and_label(items["train"][0], name)
    if isinstance(first, Image.Image):
        found: Sequence[int] = picture_shape(first)
    else:
        found = _item_pixels(first, channels_last, f"item 0 of {name}").shape[1:]
    shape = choose_shape(found, size, channels)
    labels = {split: _labels(dataset, name) for split, dataset in items.items()}
    account, names = Account(f"the dataset {name}"), stated_class_names(datasets["train"])
    lists = {split: stated_class_names(dataset) for split, dataset in datasets.items()}
    apart = [split for split in labels if names and lists[split] not in (None, names)]
    alike = {split: own for split, own in labels.items() if split not in apart}
    numbers, class_names = number_labels(alike, name, names)
    for split in apart:
        numbers[split] = _by_name(labels[split], lists[split], class_names, split, account)
    account.count(
        "items", found=sum(map(len, items.values())), used=sum(map(len, numbers.values()))
    )
    splits: dict[str, tuple[Images, Tensor]] = {
        split: (_DatasetImages(dataset, shape, channels_last, name, account), numbers[split])
        for split, dataset in items.items()
    }
    if isinstance(first, Image.Image):
        return LabeledImages(splits, class_names, shape, resized=True, account=account)
    white = None if _as_array(first).dtype == np.uint8 else 1.0
    return LabeledImages(splits, class_names, shape, white, size is not None, account)


def _by_name(
    labels: np.ndarray, own: list[str] | None, trained: list[str], split: str, account: Account
) -> Tensor:
    """The training class numbers of labels that count along a list of their own."""
    numbers, names = number_labels({"train": labels}, f"the {split} dataset", own, least=1)
    for name in (names[number] for number in numbers["train"].unique().tolist()):
        if name not in trained:
            raise InputError(f"class {name!r} is in the {split} data but not the training data")
    choice = f"the {split} dataset lists other classes, which are matched by name"
    account.guess(choice, "give both the same list to match them by number", warn=True)
    places = [trained.index(name) if name in trained else -1 for name in names]
    return torch.tensor(places)[numbers["train"]]


def stated_class_names(holder: object) -> list[str] | None:
    """The `class_names` or `classes` of a dataset, loader or data module, or of what it wraps."""
    while holder is not None:
        for attribute in ("class_names", "classes"):
            names = getattr(holder, attribute, None)
            if isinstance(names, Sequence | np.ndarray) and len(names):
                return [str(name) for name in names]
        holder = getattr(holder, "dataset", None)
    return None


def image_and_label(item: Any, source: str) -> tuple[Any, Any]:
    """The two parts of an item or a batch: a pair, or a dict with keys like image and label."""
    if isinstance(item, Mapping):
        roles = {role_of(str(key)): value for key, value in reversed(list(item.items()))}
        if "images" in roles and "labels" in roles:
            return roles["images"], roles["labels"]
    elif isinstance(item, tuple | list) and len(item) >= 2:
        return item[0], item[1]
    raise InputError(
        f"{source} must give (image, label) pairs, or dicts with the keys image and label, "
        f"but gave a {type(item).__name__}"
    )


class _DatasetImages:
    """Fetches items anew for each batch, so that random transforms keep working."""

    def __init__(
        self,
        dataset: Any,
        shape: Sequence[int],
        channels_last: bool | None,
        name: str,
        account: Account,
    ) -> None:
        self.dataset = dataset
        self.shape = shape
        self.channels_last = channels_last
        self.name = name
        self.account = account

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, rows: Tensor) -> Tensor:
        return stack([self._read(row) for row in rows.tolist()])

    def _read(self, row: int) -> Tensor:
        source = f"item {row} of {self.name}"
        image, _ = image_and_label(self.dataset[row], source)
        if isinstance(image, Image.Image):
            return picture_pixels(image, self.shape, source, self.account)
        return conform(_item_pixels(image, self.channels_last, source), self.shape, source)[0]


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    return np.asarray(value)


def _item_pixels(image: Any, channels_last: bool | None, source: str) -> Tensor:
    array = _as_array(image)
    if array.dtype.kind not in "buif":
        raise InputError(
            f"{source} must be a tensor, an array or a Pillow image, got {image!r:.60}"
        )
    pixels = array_pixels(channels_first(array[None], source, channels_last), white=1)
    require_finite(source, pixels[0])
    return pixels


def _indexable(dataset: Any, split: str) -> Any:
    """The dataset itself, or the items of one that can only be iterated."""
    if isinstance(dataset, IterableDataset):
        items: list[Any] = []
        for item in dataset:
            items.append(item)
            if len(items).bit_count() == 1:  # Before each doubling.
                size = len(items) * (_as_array(image_and_label(item, split)[0]).nbytes + 500)
                what = f"holding another {len(items):,} items of an IterableDataset"
                require_memory(what, size, "give it __getitem__ and __len__, or use a DataModule")
        dataset = items
    if isinstance(dataset, str | Mapping) or not (
        hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")
    ):
        raise InputError(
            f"the {split} data must be a Dataset with a length, got {type(dataset).__name__}; "
            "in a config, name its class with _target_"
        )
    if not len(dataset):
        raise InputError(f"the {split} dataset is empty")
    return dataset


def _labels(dataset: Any, name: str) -> np.ndarray:
    def label(row: int) -> np.ndarray:
        return _as_array(image_and_label(dataset[row], name)[1])

    # A list of targets saves decoding every image, unless something alters labels on the way out.
    targets = getattr(dataset, "targets", None)
    if targets is not None and getattr(dataset, "target_transform", None) is None:
        stated = _as_array(targets)
        sample = range(0, len(dataset), max(1, len(dataset) // 16))
        if stated.shape == (len(dataset),) and all(
            np.array_equal(stated[row], label(row)) for row in sample
        ):
            return stated
    rows = tqdm(range(len(dataset)), desc="Reading labels", delay=2, leave=False)
    return np.array([label(row) for row in rows])
