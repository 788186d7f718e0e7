"""Finding users' files: helpful errors for wrong paths, and listings without the clutter."""

import difflib
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchpc.data.files.account import Account
from torchpc.errors import InputError

_CLUTTER = {"__macosx", "__pycache__", "thumbs.db", "desktop.ini", "@eadir", "$recycle.bin"}
_PICKLES = {".pkl", ".pickle", ".pt", ".pth", ".joblib"}


def existing(path: str | os.PathLike[str] | float) -> Path:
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


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever a parser raises."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise unreadable(path, error) from error
    except Exception as error:  # Parsers raise many types for a damaged file.
        raise InputError(f"{path} is damaged, cut short or of another format ({error})") from error


def refuse_pickle(path: Path) -> None:
    """Refuse a pickle, as of CIFAR's Python version or from torch.save, with what to do instead."""
    with reading(path), path.open("rb") as file:
        start = file.read(2)
    named = Path(path.name.lower().removesuffix(".gz")).suffix in _PICKLES
    if named or (start[:1] == b"\x80" and start[1:] in (b"\x02", b"\x03", b"\x04", b"\x05")):
        raise InputError(
            f"{path} is a pickle, which is never read because that can run code. If you trust it, "
            "load it in Python and save it with numpy.savez(name, images=x, labels=y) or "
            "DataFrame.to_parquet; for CIFAR, download the binary version"
        )


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sorting key that ignores case and puts `class2` before `class10`."""
    parts = re.split(r"([0-9]+)", clean_name(name).casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def clean_name(name: str) -> str:
    """A file name as text that can be saved, spelled alike on macOS and elsewhere."""
    text = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return unicodedata.normalize("NFC", text)


def entries(folder: Path, clutter: list[Path] | None = None) -> list[Path]:
    """What a folder holds, in natural order. Hidden and system files go into `clutter`."""
    try:
        found = sorted(folder.iterdir(), key=lambda path: natural_order(path.name))
    except OSError as error:
        raise unreadable(folder, error) from error
    if clutter is not None:
        clutter += filter(_is_clutter, found)
    return [path for path in found if not _is_clutter(path)]


def _is_clutter(path: Path) -> bool:
    # Office keeps a file that starts with ~$ beside each open one.
    return path.name.startswith((".", "~$")) or path.name.lower() in _CLUTTER


def walk(
    folder: Path, clutter: list[Path] | None = None, _above: frozenset[Path] = frozenset()
) -> Iterator[Path]:
    """Every file in and below a folder. Links are followed, but not in circles."""
    real = folder.resolve()
    if real in _above:
        return
    for entry in entries(folder, clutter):
        if entry.is_dir():
            yield from walk(entry, clutter, _above | {real})
        else:
            yield entry


def list_files(folder: Path, account: Account) -> list[Path]:
    """The files of `walk`, which are counted as found. A hidden folder counts as one file."""
    clutter: list[Path] = []
    files = list(walk(folder, clutter))
    account.count("files", found=len(files) + len(clutter))
    account.leave_out("files", "hidden or of the system", (path.name for path in clutter))
    return files
