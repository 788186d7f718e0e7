"""Finding users' files: helpful errors for wrong paths, and listings without the clutter."""

import difflib
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from torchpc.errors import InputError

_CLUTTER = {"__macosx", "__pycache__", "thumbs.db", "desktop.ini", "@eadir", "$recycle.bin"}


def existing(path: str | os.PathLike[str]) -> Path:
    """The path with `~` expanded. A wrong one is refused, with the nearest name beside it."""
    # A folder called 2024 arrives from a config as a number.
    found = Path(str(path) if isinstance(path, int | float) else path).expanduser()
    try:
        if found.exists():
            return found
        names = [entry.name for entry in found.parent.iterdir()] if found.parent.is_dir() else []
    except OSError as error:
        raise unreadable(found, error) from error
    near = difflib.get_close_matches(found.name, names, n=1, cutoff=0.7)
    hint = f"; did you mean {found.parent / near[0]}?" if near else ""
    raise InputError(f"{found} does not exist{hint}")


def unreadable(path: Path, error: Exception) -> InputError:
    """The error for a file that the system or a parser gave up on."""
    return InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}")


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sorting key that ignores case and puts `class2` before `class10`."""
    parts = re.split(r"([0-9]+)", clean_name(name).casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def clean_name(name: str) -> str:
    """A file name as text that can be saved, spelled alike on macOS and elsewhere."""
    text = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return unicodedata.normalize("NFC", text)


def entries(folder: Path) -> list[Path]:
    """What a folder holds, in natural order, without hidden and system files."""
    try:
        found = list(folder.iterdir())
    except OSError as error:
        raise unreadable(folder, error) from error
    kept = [p for p in found if not p.name.startswith(".") and p.name.lower() not in _CLUTTER]
    return sorted(kept, key=lambda path: natural_order(path.name))


def walk(folder: Path, _above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Every file in and below a folder. Links are followed, but not in circles."""
    real = folder.resolve()
    if real in _above:
        return
    for entry in entries(folder):
        if entry.is_dir():
            yield from walk(entry, _above | {real})
        else:
            yield entry
