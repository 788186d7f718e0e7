"""Checkpoint files: tensors and plain data, written atomically, read without running anything."""

import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchpc.data.files.writing import atomic_path
from torchpc.errors import InputError

FORMAT_VERSION = 2

_REQUIRED = {
    "kind": str,
    "task_class": str | None,
    "hyper_parameters": dict,
    "built_settings": list,
    "state_dict": dict,
}


def checkpoint_file(path: str | Path) -> Path:
    """Return `path`, or the checkpoint in it if it is the folder of a run."""
    path = Path(path)
    if path.is_dir() and (path / "model.ckpt").is_file():
        return path / "model.ckpt"
    if not path.is_file():
        raise InputError(f"no checkpoint file at {path}")
    return path


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Return the contents of a checkpoint with today's keys, or say what is wrong with the file."""
    path = checkpoint_file(path)
    checkpoint = _read_plain_data(path)
    version = checkpoint.get("format_version") if isinstance(checkpoint, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} is not a torchpc checkpoint: it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format {version}, and this torchpc reads formats up to "
            f"{FORMAT_VERSION}; upgrade torchpc"
        )
    if version < 2:
        checkpoint |= {"task_class": None, "built_settings": []}
    for key, kind in _REQUIRED.items():
        if key not in checkpoint or not isinstance(checkpoint[key], kind):
            raise InputError(f"{path} is damaged: it lacks its {key}")
    return checkpoint


def _read_plain_data(path: Path) -> Any:
    damaged = InputError(f"{path} is truncated, damaged or not a checkpoint")
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch.load does not verify the checksums.
                raise damaged
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} holds Python objects, which torchpc never loads; "
            "its checkpoints hold only tensors and plain data"
        ) from None
    except (zipfile.BadZipFile, RuntimeError, EOFError, KeyError):
        raise damaged from None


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
    raise InputError(
        f"{name} is a {type(value).__name__}, but a checkpoint holds only plain data; "
        "leave it out with save_hyperparameters(ignore=...)"
    )


class SafeCheckpointIO(TorchCheckpointIO):
    """A Lightning plugin that writes checkpoints atomically, and reads only plain data."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        """Replace the file in one step."""
        # A user's data module may have stored any object; resuming rebuilds it from the config.
        checkpoint = {key: v for key, v in checkpoint.items() if not key.startswith("datamodule_h")}
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Read a checkpoint, or the bare weights that spawned processes hand back."""
        return _read_plain_data(checkpoint_file(path))
