"""Building what a setting describes with Hydra's `_target_`."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import hydra.utils
from omegaconf import OmegaConf


def instantiate(settings: Any, key: str, **more: Any) -> Any:
    """Build what `settings` describes, passing on plain lists and dicts, and all text as it is.

    Args:
        settings: A node of a config, which is resolved once, or a plain dict or list.
        key: Its name, for error messages.
        **more: Further arguments of the target, or Hydra's `_partial_`.
    """
    if OmegaConf.is_config(settings):
        settings = OmegaConf.to_container(settings, resolve=True, throw_on_missing=True)
    parent = OmegaConf.create({key: _guarded(settings)}, flags={"allow_objects": True})
    return hydra.utils.instantiate(parent[key], **_guarded(more), _convert_="all")


def targets(settings: Any) -> Iterator[Any]:
    """Yield every `_target_` in plain data, at any depth."""
    if isinstance(settings, Mapping):
        if "_target_" in settings:
            yield settings["_target_"]
        settings = list(settings.values())
    if isinstance(settings, list | tuple):
        for part in settings:
            yield from targets(part)


def escaped(text: str) -> str:
    """Return the config value that OmegaConf resolves to exactly `text`."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _guarded(value: Any) -> Any:
    """Hydra resolves twice, and would take a "${" in a name or a path for a reference."""
    if isinstance(value, Mapping):
        return {key: _guarded(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_guarded(part) for part in value]
    return escaped(escaped(value)) if isinstance(value, str) else value
