"""Letting users type paths and names as they are, whatever Hydra's grammar makes of them."""

import os.path
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchpc.training.settings import escaped

_OVERRIDE = re.compile(r"(?P<prefix>\+{0,2})(?P<key>[A-Za-z_][\w./@]*)=(?P<value>.*)", re.DOTALL)
_PATH_KEYS = {"out", "checkpoint", "input", "path", "resume"}


def for_hydra(command: str, arguments: list[str]) -> list[str]:
    """Return the arguments with the flags last, and with quotes where Hydra needs them."""
    sweep = bool({"-m", "--multirun"} & set(arguments))
    flags: list[str] = []
    overrides: list[str] = []
    for argument in arguments:
        match = _OVERRIDE.fullmatch(argument)
        if match is None:
            (overrides if argument.startswith("~") else flags).append(argument)
            continue
        prefix, key, value = match.groups()
        if command == "train" and key.startswith("trainer.") and not prefix:
            prefix = "++"  # Any Trainer argument may be set, listed in the config or not.
        overrides.append(f"{prefix}{key}={quoted(value) if _is_text(key, value, sweep) else value}")
    # A flag with an optional value, such as --info, must not swallow an override.
    return [*overrides, *flags]


def quoted(text: str) -> str:
    """Return the override value that Hydra and OmegaConf read as exactly `text`."""
    return QuotedString(escaped(text), Quote.single).with_quotes()


def _is_text(key: str, value: str, sweep: bool) -> bool:
    is_path = key.rpartition(".")[2] in _PATH_KEYS
    if ((is_path and key != "resume") or "${" in value) and os.path.lexists(value):
        return True
    try:
        override = OverridesParser.create().parse_override(f"{key}={value}")
    except HydraException:
        return True
    if override.is_sweep_override():
        return key == "out" or (not sweep and (is_path or key.startswith("columns.")))
    parsed = override.value()
    if key == "resume" and isinstance(parsed, bool):
        return False
    return is_path and parsed is not None and not value.startswith(("'", '"', "${"))
