"""What a data module asks a network to do: its inputs and targets, stated or found from a batch."""

from collections.abc import Collection, Mapping
from typing import Any, TypedDict

import torch
from torch import Tensor

from torchpc.data.files.account import listed
from torchpc.data.files.datasets import stated_class_names
from torchpc.data.files.names import role_of
from torchpc.errors import InputError
from torchpc.training.tasks.supervised.targets import MOST_TARGETS, NO_LABEL, Target


class Problem(TypedDict):
    """All that a checkpoint must know of the data, as plain data.

    Attributes:
        inputs: The `shape` of one sample, and how new ones are prepared: by the `columns` of a
            table, the `images`' preprocessing, or an `array`'s `mean`, `std` and `channels` or its
            count of `tokens`. `keywords` names further inputs of the network.
        targets: The name of each, with its classes or its scaling.
        positions: The shape over which a sample has targets: [] for one, or [steps].
        missing_targets: Whether a batch may lack some.
    """

    inputs: dict[str, Any]
    targets: list[Target]
    positions: list[int]
    missing_targets: bool


def split_batch(
    batch: Any, keywords: Collection[str] | None = None
) -> tuple[Tensor, dict[str, Any], Tensor]:
    """Return the input, those of the further inputs that `keywords` names, and the target."""
    parts: list[Any] = list(batch) if isinstance(batch, tuple | list) else []
    if isinstance(batch, Mapping):
        others = {name: part for name, part in batch.items() if isinstance(part, Tensor)}
        if targets := [name for name in others if role_of(name) == "labels"]:
            target = others.pop(targets[0])
            first = [name for name in others if role_of(name) == "images" or name == "input_ids"]
            parts = [others.pop((first or [*others, ""])[0], None), target, others]
    padded: list[Any] = [*parts, {}] if len(parts) in (2, 3) else [None] * 3
    x, y, more = padded[:3]
    if not (isinstance(x, Tensor) and isinstance(y, Tensor) and isinstance(more, Mapping)):
        held = listed(batch if isinstance(batch, Mapping) else (type(p).__name__ for p in parts))
        raise InputError(
            "a batch must be the tensors (x, y), or (x, y, dict of further inputs), or a dict with "
            f"an entry y, target or labels; got a {type(batch).__name__} of ({held})"
        )
    return x, {name: more[name] for name in more if keywords is None or name in keywords}, y


def find_problem(data: Any, batch: Any) -> Problem:
    """Return the `problem` of a data module that is set up, or work it out from a batch."""
    if isinstance(stated := getattr(data, "problem", None), dict):
        return Problem(**stated)  # type: ignore[typeddict-item]
    x, _, y = split_batch(batch)
    inputs: dict[str, Any] = {"shape": list(x.shape[1:])}
    if preprocessing := getattr(data, "preprocessing", None):
        inputs["images"] = dict(preprocessing)
    elif not x.is_floating_point():
        inputs["tokens"] = None
    positions = list(y.shape[1:])
    if not y.is_floating_point():
        targets: list[Target] = [{"name": "y", "classes": _classes(data, y)}]
    elif y.ndim == 2 and 1 < y.shape[1] <= MOST_TARGETS and not _is_per_step(x, y):
        typical = y.nanmean(0).nan_to_num().tolist()
        targets, positions = [{"name": f"y{k}", "typical": v} for k, v in enumerate(typical)], []
    else:
        targets = [{"name": "y", "typical": y.nanmean().nan_to_num().item()}]
    lacking = "images" not in inputs or bool(positions)
    return Problem(inputs=inputs, targets=targets, positions=positions, missing_targets=lacking)


def _is_per_step(x: Tensor, y: Tensor) -> bool:
    return y.shape == x.shape[:2] and (x.ndim == 3 or not x.is_floating_point())


def _classes(data: Any, y: Tensor) -> list[str]:
    for label in y[(y.long() < 0) & (y.long() != NO_LABEL)][:1].tolist():
        raise InputError(
            f"{type(data).__name__} gives the label {label}; count classes from 0, write "
            f"{NO_LABEL} for no label, and give quantities as floats"
        )
    loader = data.train_dataloader()
    if names := stated_class_names(data) or stated_class_names(loader):
        return names
    count = getattr(data, "num_classes", None)
    if count is None:
        with torch.random.fork_rng(devices=[]):
            count = 1 + max(int(split_batch(batch)[2].max()) for batch in loader)
    if not 2 <= count <= 2**20:
        raise InputError(
            f"{type(data).__name__} gives integer targets, which are taken as classes counted "
            f"from 0, but the highest is {count - 1}; give quantities as floats"
        )
    return [str(label) for label in range(count)]
