"""Telling a user's mistake, which gets one line, from a defect, which keeps its traceback."""

import re
import sys
import traceback

from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torchpc.errors import DivergenceError, InputError


def explain(error: BaseException) -> str | None:
    """Return the line that names the mistake behind `error`, or None if it is not one."""
    message = _message(error)
    return None if message is None else " ".join(message.split())


def _message(error: BaseException) -> str | None:
    text = str(error)
    if isinstance(error, InputError | DivergenceError):
        return text
    if isinstance(error, InstantiationException) and error.__cause__ is not None:
        cause = error.__cause__
        return _message(cause) or f"the setting {_key(text)} cannot be used: {cause}"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required; give it as {error.full_key}=..."
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group} {name!r}; choose from {', '.join(error.options)}"
    if isinstance(error, HydraException | OmegaConfBaseException):
        if unknown := re.match(r"Could not override '([^']*)'", text):
            return f"unknown setting {unknown[1]!r}; --help lists the settings"
        if stray := re.match(r"Error parsing override '(.*)'\nmissing EQUAL", text):
            return f"expected key=value, got {stray[1]!r}; put quotes around a path with spaces"
        return re.split(
            r"\nSee https|\nConfig search path|\n +reference_type|\n +object_type", text
        )[0]
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else text
    if isinstance(error, MemoryError) or "can't allocate memory" in text:
        size = re.search(r"allocate (\d+) bytes", text)
        needed = f" (one tensor needs {int(size[1]) / 2**30:,.1f} GiB)" if size else ""
        return f"out of memory{needed}; use a smaller batch, input or model"
    if type(error).__name__ == "OutOfMemoryError" or "MPS backend out of memory" in text:
        size = re.search(r"Tried to allocate ([\d.]+ \w+)", text)
        needed = f" (it was asked for {size[1]} more)" if size else ""
        return (
            f"the device is out of memory{needed}; use a smaller batch, input or model, "
            "or device=cpu. In training, trainer.accumulate_grad_batches makes up for the batch"
        )
    # A spawned process hands back only the text of its traceback.
    if type(error).__name__ == "ProcessRaisedException":
        ours = r"^[\w.]+\.(?:InputError|DivergenceError|OutOfMemoryError): (.*)\s*\Z"
        return found[1] if (found := re.search(ours, text, re.M)) else None
    lightning = sys.modules.get("lightning.fabric.utilities.exceptions")
    if lightning and isinstance(error, lightning.MisconfigurationException):
        return text
    if type(error) is ValueError and error.__traceback__:  # Lightning's later checks of settings.
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith("lightning.pytorch.loops."):
            return text
    return None


def _key(text: str) -> str:
    found = re.search(r"full_key: (\S+)", text)
    return found[1] if found else "given"
