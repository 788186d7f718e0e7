"""`torchpc inspect`: show how an input is understood, without training on it."""

import inspect
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from torchpc import behavior, data, training
from torchpc._checks import require_choice
from torchpc.analysis.accounts import describe_account
from torchpc.analysis.report import Report
from torchpc.cli.devices import show_device
from torchpc.data.files.account import Account, listed, span
from torchpc.data.files.array_files import find_arrays, is_array_file
from torchpc.data.files.class_folders import NoClassFolders
from torchpc.data.files.image_files import is_image, typical_shape
from torchpc.data.files.paths import existing, refuse_pickle, walk
from torchpc.data.files.pixel_tables import holds_pixels
from torchpc.data.files.table_files import is_pattern, is_table
from torchpc.errors import InputError

_COLUMNS_SHOWN = 30
# Named, not imported, so that a table is inspected without waiting for Lightning.
_READERS = {
    "images": (training, "ImageDataModule"),
    "table": (data, "read_table"),
    "features": (training, "TableDataModule"),
    "trials": (behavior, "read_trials"),
    "signal": (data, "read_recording"),
    "songs": (training, "SongDataModule"),
    "waveforms": (data, "read_waveforms"),
}


def run(config: DictConfig, out: Path, report: Report) -> None:
    """Print the input's account, and put it into the report with a look at the data."""
    settings: Any = OmegaConf.to_container(config, resolve=True)
    path = Path(str(config.input)).expanduser()
    kind = config.kind or _kind_of(path)
    require_choice("kind", kind, _READERS)
    account = _read(kind, path, settings["table"], settings["options"])
    if config.kind is None:
        others = ", ".join(other for other in _READERS if other != kind)
        account.guess(f"the input is of the kind {kind}", f"set kind to one of {others}")
    show_device(torch.device("cpu"), report)
    print(account)
    describe_account(account, report)


def _kind_of(path: Path) -> str:
    if is_pattern(path):
        return "table"
    if existing(path).is_dir():
        files = list(walk(path))
        if any(map(is_image, files)) or not any(is_table(f, perhaps=True) for f in files):
            sounds = [f for f in files if f.suffix.lower() in (".wav", ".npy")]
            in_classes = len({file.parent for file in sounds}) > 1
            return "songs" if in_classes and not any(map(is_image, files)) else "images"
        return "images" if any(f.suffix in (".npz", ".bin") for f in files) else "table"
    refuse_pickle(path)
    suffix = path.suffix.lower()
    if path.name.lower().endswith((".fif", ".fif.gz", ".erp")):
        return "waveforms"
    if suffix in (".npy", ".mat") and all(a().ndim <= 2 for a in find_arrays(path).values()):
        return "signal" if suffix == ".npy" else "table"
    if is_image(path) or is_array_file(path):
        return "images"
    return "signal" if suffix == ".wav" else "table"


def _read(kind: str, path: Path, table: dict[str, Any], options: dict[str, Any]) -> Account:
    reader: Callable[..., Any] = getattr(*_READERS[kind])
    known = [name for name in inspect.signature(reader).parameters if name not in ("path", "table")]
    for name in options:
        require_choice(f"option for {kind}", name, known)
    if kind == "table":
        return _described(reader(path, **table | options))
    if kind == "trials":
        return reader(data.read_table(path, **table), **options).account
    if kind == "images" and is_image(path):
        return _unlabeled(path)
    found = reader(path, table=table, **options)
    try:
        if hasattr(found, "setup"):
            found.setup()
    except NoClassFolders as error:
        account = _unlabeled(path)
        account.warn(f"these images can be labeled by a model, but not trained on: {error}")
        return account
    return found.account


def _unlabeled(path: Path) -> Account:
    files = list(filter(is_image, walk(path))) if path.is_dir() else [path]
    sizes = Account(str(path))
    channels, *size = typical_shape(files, sizes)
    as_they_are = data.Preprocessing(size=size, channels=channels, mean=[0.0], std=[1.0])
    inputs = data.read_inputs(path, as_they_are)
    deque(inputs, maxlen=0)
    inputs.account.facts |= sizes.facts
    return inputs.account


def _described(table: data.Table) -> Account:
    """The table's account, with what each column holds."""
    account, names = table.account, table.columns[:_COLUMNS_SHOWN]
    for name in dict.fromkeys(names):
        try:
            account.facts[f"column {name:.40}"] = _summary(table, name)
        except InputError as error:
            account.warn(str(error))
    if holds_pixels(table):
        account.facts["hint"] = "if each row is an image, add kind=images"
    account.preview = table.excerpt([name for name in names if names.count(name) == 1])
    return account


def _summary(table: data.Table, name: str) -> str:
    if table.is_numeric(name):
        values = table.numbers(name)
        missing = int(np.isnan(values).sum())
        return f"numbers from {span(values)}" + (f", {missing:,} missing" if missing else "")
    if table.is_date(name):
        moments = sorted(filter(None, table.dates(name).tolist()))
        return f"dates from {moments[0]} to {moments[-1]}"
    texts = dict.fromkeys(table.text(name))
    return f"text: {listed(map(repr, texts), most=6, counted=True)}"
