"""Telling the folders of splits from the folders of classes, for images and for signals."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from torchpc._checks import require_choice
from torchpc.data.files.account import Account, listed
from torchpc.data.files.names import split_of, without_split
from torchpc.data.files.paths import clean_name, entries
from torchpc.errors import InputError

ClassFolders = Literal["outer", "inner"] | None
"""Which level of folders names the classes. None detects it, and finds the splits."""

Classed = list[tuple[str, Path]]
"""Files, each with the name of its class."""


class NoClassFolders(InputError):
    """The files do not lie in folders by class."""


class _Folder:
    """The files in and below a folder: its own, and those of each subfolder that has any."""

    def __init__(self, path: Path, files: Sequence[Path]) -> None:
        self.path, self.name, self.files = path, clean_name(path.name), files
        depth = len(path.parts)
        self.own = [file for file in files if len(file.parts) == depth + 1]
        groups: dict[str, list[Path]] = {}
        for file in files:
            if len(file.parts) > depth + 1:
                groups.setdefault(file.parts[depth], []).append(file)
        self.inner = [_Folder(path / name, group) for name, group in groups.items()]
        self.inner_names = {folder.name for folder in self.inner}
        self.is_nested = 2 * len(self.own) < len(files)


def find_classes(
    root: Path, files: Sequence[Path], kind: str, level: ClassFolders, account: Account
) -> dict[str, Classed]:
    """Each split's files. Without splits all are "train". The others are counted as left out.

    Args:
        root: The folder that was given.
        files: The files of interest in and below it.
        kind: What they are, such as "images".
        level: See `ClassFolders`.
        account: Where the guesses and the files that are left out go.
    """
    require_choice("class_folders", level, (None, "outer", "inner"))
    if not files:
        raise InputError(f"{root} holds no {kind}")
    top = _unwrapped(_Folder(root, files))
    splits = {"train": [top]} if level == "outer" else _splits(top, level == "inner", account)
    if not any(folder.inner for folder in splits["train"]):
        raise NoClassFolders(
            f"{splits['train'][0].path} has {kind} but no subfolder for each class"
        )

    known = {name for folder in splits["train"] for name in folder.inner_names}
    found: dict[str, Classed] = {}
    for split, folders in splits.items():
        for folder in folders:
            if len(folder.inner) == 1 and not folder.inner_names <= known:
                continue  # As test/images is: a folder, but no class.
            pairs = [(inner.name, file) for inner in folder.inner for file in inner.files]
            found |= {split: found.get(split, []) + pairs} if pairs else {}
            inside = (entry.name for entry in entries(folder.path) if entry.is_dir())
            if empty := [name for name in inside if clean_name(name) not in folder.inner_names]:
                account.warn(f"no {kind} in {listed(empty)} under {folder.path}")
    taken = {file for pairs in found.values() for _, file in pairs}
    rest = [clean_name(file.relative_to(root).as_posix()) for file in files if file not in taken]
    account.leave_out("files", f"{kind} that have no class", rest, warn=True)
    places = listed(folder.path.name or "." for split in found for folder in splits[split])
    account.facts["layout"] = f"a folder for each class, in {places}"
    return found


def has_classes(root: Path, files: Sequence[Path]) -> bool:
    """Whether there are two or more folders that could be classes, and are not named as splits."""
    top = _unwrapped(_Folder(root, files))
    train = [folder for folder in top.inner if split_of(folder.name) == "train"]
    return len((_unwrapped(train[0]) if train else top).inner) > 1


def _unwrapped(folder: _Folder, classes: frozenset[str] = frozenset()) -> _Folder:
    """Step into the lone folder that unpacking an archive tends to leave."""
    while len(folder.inner) == 1 and folder.inner[0].is_nested and folder.is_nested:
        if folder.inner[0].name in classes:
            break
        folder = folder.inner[0]
    return folder


def _splits(top: _Folder, pooled: bool, account: Account) -> dict[str, list[_Folder]]:
    named: dict[str, list[_Folder]] = {}
    for folder in top.inner:
        if split := split_of(folder.name):
            named.setdefault(split, []).append(folder)
    # "train" is also a vehicle: a split holds folders of classes, where a class holds files.
    if any(folder.is_nested for folder in named.get("train", [])):
        single = {split: _only(split, folders) for split, folders in named.items()}
        train = _unwrapped(single.pop("train"))
        classes = frozenset(train.inner_names)
        return {"train": [train]} | {s: [_unwrapped(f, classes)] for s, f in single.items()}
    if pooled:
        return {"train": top.inner or [top]}

    outer = "set class_folders to outer if they are the classes"
    alike = [folder for folders in named.values() for folder in folders]
    names = listed(folder.name for folder in alike)
    if "train" in named and len(named) > 1:
        stems = [without_split(folder.name) for folder in alike]
        if len(alike) == len(top.inner) or len(set(stems)) < len(stems):
            raise NoClassFolders(
                f"in {top.path}, {names} look like splits, but {named['train'][0].name} has no "
                f"subfolder for each class; {outer}"
            )
        account.guess(f"{names} are classes, not splits", "move them away if not", warn=True)
    nested = [folder for folder in top.inner if folder.is_nested and len(folder.inner) > 1]
    twins = [folder for folder in nested if folder.inner_names == nested[0].inner_names]
    if len(twins) > 1 and 2 * len(twins) > len(top.inner):
        account.guess(
            f"{listed((f.name for f in twins), most=4)} are the classes, though each holds the "
            f"folders {listed((f.name for f in twins[0].inner), most=4)}",
            "set class_folders to inner if those are, or name the outer ones train, val and test",
            warn=True,
        )
    for folder in (folder for folder in nested if len(folder.files) > 0.9 * len(top.files)):
        inner = listed((f.name for f in folder.inner), most=4)
        choice = f"{folder.name} is one class, though nearly all files lie in its folders {inner}"
        account.guess(choice, f"give {folder.path} if those are the classes", warn=True)
    return {"train": [top]}


def _only(split: str, folders: list[_Folder]) -> _Folder:
    plain = [folder for folder in folders if split_of(folder.name, loosely=False)] or folders
    if len(plain) > 1:
        first, second = (folder.path for folder in plain[:2])
        raise InputError(f"both {first} and {second} look like {split} data; rename one")
    return plain[0]
