"""From labels as users store them to class numbers."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpc.data.files.paths import clean_name, natural_order
from torchpc.errors import InputError


def number_labels(
    labels: dict[str, np.ndarray],
    source: str,
    names: Sequence[str] | None = None,
    *,
    least: int = 2,
) -> tuple[dict[str, Tensor], list[str]]:
    """Turn each split's labels (numbers, text or one-hot rows) into class numbers from 0.

    Returns:
        The class numbers by split, and the class names: `names`, or else the labels as text.
    """
    if not len(labels.get("train", ())):
        raise InputError(f"{source} has no labeled training data")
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
    if len(classes) < least:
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
        return np.array([label_text(label) for label in labels.tolist()])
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


def label_text(value: object) -> str:
    """A label or a class name as text."""
    text = value.decode(errors="surrogateescape") if isinstance(value, bytes) else str(value)
    return clean_name(text).strip()
