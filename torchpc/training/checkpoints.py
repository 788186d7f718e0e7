"""Checkpoints: tensors and plain data, written atomically, and opened without running anything."""

from __future__ import annotations

import importlib
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchpc.data.files.writing import atomic_path
from torchpc.errors import InputError

if TYPE_CHECKING:
    from torchpc.training.task import Task

FORMAT_VERSION = 1

# A file chooses among these classes, and can name no other.
TASKS = {
    "classifier": ("tasks.classifier.task", "Classifier"),
    "saim": ("tasks.saim.task", "SAIMTask"),
    "fields": ("tasks.fields.task", "FieldsTask"),
    "songs": ("tasks.songs.task", "SongTask"),
    "evoked": ("tasks.evoked.task", "EvokedTask"),
}

AnyTask = TypeVar("AnyTask", bound="Task")


def load_checkpoint(path: str | Path, **changes: Any) -> Task:
    """Rebuild the trained task stored in `path`, on the CPU and in eval mode.

    Args:
        path: A model.ckpt from `torchpc train`, or any Lightning checkpoint of a built-in task.
        **changes: Constructor arguments to replace, such as `compile=False`.
    """
    checkpoint = read_checkpoint(path)
    if checkpoint["kind"] not in TASKS:
        raise InputError(
            f"{path} holds a {checkpoint['kind']!r} model, which is not built in; "
            "open it with its own class's load_from_checkpoint"
        )
    module, name = TASKS[checkpoint["kind"]]
    task = getattr(importlib.import_module(f"torchpc.training.{module}"), name)
    return rebuild(task, checkpoint, path, changes)


def rebuild(
    task: type[AnyTask], checkpoint: dict[str, Any], path: str | Path, changes: dict[str, Any]
) -> AnyTask:
    """Construct `task` from a checkpoint's settings and give it the checkpoint's weights."""
    try:
        with torch.random.fork_rng(devices=[]):  # Initial weights must not use up random numbers.
            built = task(**(checkpoint["hyper_parameters"] | changes))
        weights = checkpoint["state_dict"]
        if all(w.dtype == torch.float64 for w in weights.values() if w.is_floating_point()):
            built.double()
        built.on_load_checkpoint(checkpoint)
        built.load_state_dict(weights)
    except (TypeError, KeyError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} does not fit the model that it describes: {error}") from error
    return built.eval()


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Return the contents of a checkpoint of this format, or say what is wrong with the file."""
    path = Path(path)
    if path.is_dir() and (path / "model.ckpt").is_file():
        path = path / "model.ckpt"
    if not path.is_file():
        raise InputError(f"no checkpoint file at {path}")
    damaged = InputError(f"{path} is truncated, damaged or not a checkpoint")
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch.load does not verify the checksums.
                raise damaged
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} holds Python objects, which torchpc never loads; "
            "its checkpoints hold only tensors and plain data"
        ) from None
    except (zipfile.BadZipFile, RuntimeError, EOFError, KeyError):
        raise damaged from None
    version = checkpoint.get("format_version") if isinstance(checkpoint, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} is not a torchpc checkpoint: it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format {version}, and this torchpc reads formats up to "
            f"{FORMAT_VERSION}; upgrade torchpc"
        )
    for key, kind in (("kind", str), ("hyper_parameters", dict), ("state_dict", dict)):
        if not isinstance(checkpoint.get(key), kind):
            raise InputError(f"{path} is damaged: it lacks its {key}")
    return checkpoint


def plain_data(value: Any, name: str) -> Any:
    """Return `value` as lists, dicts, numbers, text and tensors, or refuse it by `name`."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, torch.Tensor):
        return value
    if isinstance(value, Mapping):
        return {plain_data(k, name): plain_data(v, f"{name}.{k}") for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item, name) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    raise InputError(f"{name} is a {type(value).__name__}, but a checkpoint holds only plain data")


class SafeCheckpointIO(TorchCheckpointIO):
    """A Lightning plugin that writes checkpoints atomically and reads them as torchpc does."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        """Replace the file in one step."""
        # A user's data module may have stored any object; resuming rebuilds it from the config.
        checkpoint = {key: v for key, v in checkpoint.items() if not key.startswith("datamodule_h")}
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Read and check the file."""
        return read_checkpoint(path)
