"""Which of a file's arrays are the images and the labels of each split."""

from typing import NamedTuple

import numpy as np

from torchpc.data.files.account import Account, listed
from torchpc.data.files.array_files import Arrays
from torchpc.data.files.image_arrays import image_array_names
from torchpc.data.files.labels import label_text
from torchpc.data.files.names import role_of, split_of
from torchpc.errors import InputError


class Pairs(NamedTuple):
    """Each split's images and labels, the names of its images for messages, and the classes."""

    parts: dict[str, tuple[np.ndarray, np.ndarray]]
    sources: dict[str, str]
    class_names: list[str] | None


def pair_arrays(arrays: Arrays, account: Account) -> Pairs:
    """Read the arrays that belong together, and count the others as left out."""
    pairs, names_key = _pair_names(account.source, arrays)
    used = {name for pair in pairs.values() for name in pair} | ({names_key} - {None})
    account.count("arrays", found=len(arrays), used=len(used))
    others = [name for name in arrays if name not in used]
    account.leave_out("arrays", "no pair of images and labels", others, warn=True)
    account.facts["layout"] = "; ".join(" with ".join(pair) for pair in pairs.values())
    sources = {split: f"array {key!r} of {account.source}" for split, (key, _) in pairs.items()}
    parts = {}
    for split, (images_key, labels_key) in pairs.items():
        images, labels = arrays[images_key](), np.atleast_1d(arrays[labels_key]())
        counts = images.shape[:1] + images.shape[-1:]
        if labels.ndim == 2 and len(labels) == 1 and labels.size in counts:  # A MATLAB row vector.
            labels = labels[0]
        if images.ndim > 1 and len(images) != len(labels) == images.shape[-1]:
            images = np.moveaxis(images, -1, 0)  # As MATLAB keeps them.
            choice = f"the last axis of {images_key!r} counts the images, as it fits the labels"
            account.guess(choice, "save them with that axis first to be sure", warn=True)
        if images.ndim > 1 and len(labels) != len(images):
            raise InputError(
                f"{sources[split]} has {len(images):,} images, "
                f"but {labels_key!r} has {len(labels):,} labels"
            )
        parts[split] = images, labels
    names = None if names_key is None else arrays[names_key]().ravel().tolist()
    return Pairs(parts, sources, names and [label_text(name) for name in names])


def _pair_names(root: str, arrays: Arrays) -> tuple[dict[str, tuple[str, str]], str | None]:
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
        own = [name for name in arrays if split_of(name) == split and name not in names]
        if len(own) == 2 and not all(found):  # Such as test_set and test_answers.
            own.sort(key=lambda name: -arrays[name]().size)
            stack, vector = (arrays[name]().squeeze() for name in own)
            recurs = 2 * len(set(vector.ravel().tolist())) <= vector.size  # Unlike row numbers.
            if stack.ndim > 1 == vector.ndim and recurs:
                found = [own[:1], own[1:]]
        if [len(group) for group in found] == [1, 1]:
            pairs[split] = found[0][0], found[1][0]
        elif split == "train" or found[1] or len(found[0]) > 1:
            raise InputError(
                f"cannot tell the {split} images and labels in {root}, which holds "
                f"{listed(arrays) or 'no arrays'}; name them images and labels, or "
                "x_train, y_train, x_test and y_test"
            )
    return pairs, names[0] if names else None
