"""New inputs for a trained model, prepared as its training data were."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpc.data.files.account import Account, listed, span
from torchpc.data.files.array_files import array_files, is_array_file
from torchpc.data.files.inputs import read_inputs
from torchpc.data.files.paths import existing
from torchpc.data.files.table_files import is_table
from torchpc.data.files.tables import read_table
from torchpc.errors import InputError
from torchpc.training.tasks.supervised.arrays import as_numbers, named, open_arrays, scaled
from torchpc.training.tasks.supervised.columns import encode, numbers
from torchpc.training.tasks.supervised.problem import Problem

_BATCH_VALUES = 2**16


@dataclass
class NewInputs:
    """Batches of names, inputs and further inputs; and columns that go on into the predictions."""

    batches: Iterable[tuple[list[Any], Tensor, dict[str, Tensor]]]
    account: Account
    carried: dict[str, list[str]] = field(default_factory=dict)


def read_new(source: Any, problem: Problem, table: Mapping[str, Any]) -> NewInputs:
    """Read a table, arrays or images, whichever the model was trained on."""
    inputs = problem["inputs"]
    if "columns" in inputs:
        return _from_table(source, inputs, table)
    if "images" in inputs:
        return _from_images(source, inputs["images"], inputs["shape"])
    if "array" in inputs:
        return _from_arrays(source, inputs)
    found = _as_they_are(source, inputs, table)
    found.account.guess(
        "the inputs go into the network as they are",
        "if your data module scales or transforms them, do the same to these first",
    )
    return found


def _as_they_are(source: Any, inputs: Mapping[str, Any], options: Mapping[str, Any]) -> NewInputs:
    """For a user's data module, of which only the shape is known."""
    shape = inputs["shape"]
    if isinstance(source, Mapping) or any(map(is_array_file, array_files(existing(source)))):
        return _from_arrays(source, inputs)
    if len(shape) == 3 and shape[0] in (1, 3):
        unscaled = {"mean": [0.0] * shape[0], "std": [1.0] * shape[0], "white": 1.0}
        return _from_images(source, {"channels": shape[0], "size": shape[1:]} | unscaled, shape)
    if len(shape) != 1 or not is_table(existing(source)) or inputs.get("keywords"):
        return _from_arrays(source, inputs)
    table = read_table(source, **options)
    if len(table.columns) != shape[0]:
        raise InputError(
            f"{table.source} has {len(table.columns)} columns, but the model takes {shape[0]}"
        )
    x = np.stack([numbers(table, name) for name in table.columns], axis=1)
    rows = range(1, len(x) + 1)
    return NewInputs(_batches(rows, scaled(x, inputs, table.account)), table.account)


def _from_table(source: Any, inputs: Mapping[str, Any], options: Mapping[str, Any]) -> NewInputs:
    table = read_table(source, **options)
    x = encode(table, inputs["columns"], new=True)
    carried = {name: table.text(name) for name in inputs["identifiers"] if name in table}
    used = [code["name"] for code in inputs["columns"]]
    account = table.account_for([*used, *carried], "not used by the model")
    account.preview = table.excerpt(used)
    return NewInputs(_batches(range(1, len(x) + 1), x), account, carried)


def _from_images(source: Any, preprocessing: Any, shape: list[int]) -> NewInputs:
    images = read_inputs(source, preprocessing, batch_size=64)
    return NewInputs(((names, x.reshape(-1, *shape), {}) for names, x in images), images.account)


def _from_arrays(source: Any, inputs: Mapping[str, Any]) -> NewInputs:
    arrays, account = open_arrays(source)
    keywords, shape = inputs.get("keywords", []), tuple(inputs["shape"])
    others = {name: read for name, read in arrays.items() if name not in keywords}
    names = named(others, inputs.get("array"), "images") or named(others, "input_ids", "images")
    names = list(others) if len(others) == 1 else names
    if not names or set(keywords) - set(arrays) or (keywords and len(names) > 1):
        needed, held = listed([inputs.get("array") or "x", *keywords]), listed(arrays) or "none"
        raise InputError(f"{account.source} must hold the arrays {needed}, but holds {held}")
    account.count("arrays", found=len(arrays), used=len(names) + len(keywords))
    account.leave_out("arrays", "not named as inputs", (n for n in others if n not in names))
    more = {name: as_numbers(arrays[name](), f"array {name!r}") for name in keywords}
    batches = []
    for name in names:
        x = as_numbers(arrays[name](), f"array {name!r} of {account.source}")
        x = x[:, None] if shape == (1,) and x.ndim == 1 else x
        x = x[None] if x.ndim == len(shape) and not more else x
        # A channel has its own scale, so its axis is fixed. A network may take other lengths.
        scales = np.shape(inputs["mean"]) if "mean" in inputs else (1,) * len(shape)
        sizes = zip(x.shape[1:], scales, strict=False)
        if x.ndim != len(shape) + 1 or any(size != own > 1 for size, own in sizes):
            raise InputError(
                f"array {name!r} of {account.source} has shape {x.shape}, but the model was "
                f"trained on (samples, {', '.join(map(str, shape))})"
            )
        account.facts[name] = f"{len(x):,} of shape {x.shape[1:]}, from {span(x)}"
        x = scaled(x, inputs, account)
        if "mean" in inputs and np.abs(x).mean() > 5:
            account.warn(f"{account.source}: {name} is far from the training data; another unit?")
        batches += _batches([f"{name}[{row}]" for row in range(len(x))], x, more)
    return NewInputs(batches, account)


def _batches(
    names: Any, x: np.ndarray, more: Mapping[str, np.ndarray] | None = None
) -> list[tuple[list[Any], Tensor, dict[str, Tensor]]]:
    size = max(1, _BATCH_VALUES // x[0].size // (1 if x.dtype.kind == "f" else 64))
    parts = [slice(start, start + size) for start in range(0, len(x), size)]
    return [
        (
            list(names[part]),
            torch.from_numpy(x[part]),
            {name: torch.tensor(array[part]) for name, array in (more or {}).items()},
        )
        for part in parts
    ]
