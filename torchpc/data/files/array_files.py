"""Arrays in .npy, .npz, .mat and IDX files and in CIFAR's batches. Nothing is ever unpickled."""

import gzip
import math
import re
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchpc._checks import require_memory
from torchpc.data.files.matlab_files import read_matlab
from torchpc.data.files.paths import entries, reading
from torchpc.errors import InputError

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IDX_NAME = re.compile(r"([-._]idx\d?([-._][a-z]+)?|[-._]ubyte)(\.gz)?$", re.IGNORECASE)
_CIFAR_NAME = re.compile(r"(data_batch_\d+|test_batch|train|test)\.bin", re.IGNORECASE)
_CIFAR_CLASSES = {1: "batches.meta.txt", 2: "fine_label_names.txt"}  # By the bytes of labels.
_CIFAR_SHAPE = (3, 32, 32)
_UNPACK = "unpack it and give the folder, because unpacked arrays are streamed from disk"

Arrays = dict[str, Callable[[], np.ndarray]]
"""Arrays by name, each read when its function is called."""


def is_array_file(path: Path) -> bool:
    """Whether the file is named like a .npy, .npz, .mat or IDX file, or like one of CIFAR's."""
    known = _IDX_NAME.search(path.name) or _CIFAR_NAME.fullmatch(path.name)
    return path.suffix.lower() in (".npy", ".npz", ".mat") or bool(known)


def array_files(path: Path) -> list[Path]:
    """The file itself, or those directly inside a folder that `find_arrays` reads."""
    if not path.is_dir():
        return [path]
    inside = [file for file in entries(path) if file.is_file()]
    files = [file for file in inside if is_array_file(file)]
    # Of a packed and an unpacked copy, or of a MATLAB and a NumPy one, the second is enough.
    copies = {_IDX_NAME.sub("", file.name) for file in files if file.suffix.lower() != ".gz"}
    files = [
        f for f in files if f.suffix.lower() != ".gz" or _IDX_NAME.sub("", f.name) not in copies
    ]
    files = [file for file in files if file.suffix.lower() not in (".mat", ".bin")] or files
    cifar = any(_CIFAR_NAME.fullmatch(file.name) for file in files)
    return files + [file for file in inside if cifar and file.name in _CIFAR_CLASSES.values()]


def find_arrays(path: Path) -> Arrays:
    """The arrays in a file, or in the array files directly inside a folder."""
    files = array_files(path)
    if batches := [file for file in files if _CIFAR_NAME.fullmatch(file.name)]:
        return _cifar_arrays(batches, files)
    arrays: Arrays = {}
    for file in files:
        prefix = f"{file.stem}/" if path.is_dir() else ""
        if file.suffix.lower() == ".npz":
            with reading(file), zipfile.ZipFile(file) as archive:
                members = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays |= {prefix + name[:-4]: partial(_read_member, file, name) for name in members}
        elif file.suffix.lower() == ".mat":
            arrays |= {prefix + name: array.view for name, array in read_matlab(file).items()}
        elif file.suffix.lower() == ".npy":
            arrays[file.stem] = partial(_read_npy, file)
        else:
            arrays[_IDX_NAME.sub("", file.name)] = partial(_read_idx, file)
    return arrays


def _cifar_arrays(batches: list[Path], files: list[Path]) -> Arrays:
    """Each record is a label, or a coarse and a fine one, and then three planes of pixels."""
    pixels = math.prod(_CIFAR_SHAPE)
    sizes = {file: file.stat().st_size for file in batches}
    require_memory(str(batches[0].parent), 2 * sum(sizes.values()), "give fewer batches")
    lead = 1 if "batch" in batches[0].name.lower() or sizes[batches[0]] % (pixels + 2) else 2
    splits: dict[str, list[np.ndarray]] = {}
    for file, size in sizes.items():
        if not size or size % (pixels + lead):
            raise InputError(
                f"{file} is cut short or no batch of CIFAR: its {size:,} bytes are not a whole "
                f"number of records of {pixels + lead:,}"
            )
        with reading(file):
            records = np.memmap(file, np.uint8, mode="r").reshape(-1, pixels + lead)
        is_test = file.name.lower().startswith("test") and len(batches) > 1
        splits.setdefault("test" if is_test else "train", []).append(records)
    arrays = {}
    for split, parts in splits.items():
        name = f"{split}_" if len(splits) > 1 else ""
        records = np.concatenate(parts)
        arrays[f"{name}images"] = records[:, lead:].reshape(-1, *_CIFAR_SHAPE)
        arrays[f"{name}labels"] = records[:, lead - 1]
    for file in (file for file in files if file.name == _CIFAR_CLASSES[lead]):
        with reading(file), file.open(encoding="utf-8-sig") as text:
            arrays["class_names"] = np.array([n[:200] for n in text.read(2**16).splitlines() if n])
    return {name: array.view for name, array in arrays.items()}


def _npy_bytes(file: IO[bytes], source: str) -> int:
    """The size that a .npy header declares, after refusing an array of Python objects."""
    major, _ = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(
            f"{source} holds Python objects, which are never unpickled because that can run code; "
            "save numbers or text, for example labels.astype(str) or np.stack(images)"
        )
    return math.prod(shape) * dtype.itemsize


def _read_npy(path: Path) -> np.ndarray:
    with reading(path):
        with path.open("rb") as file:
            _npy_bytes(file, str(path))
        return np.load(path, mmap_mode="r", allow_pickle=False)


def _read_member(path: Path, member: str) -> np.ndarray:
    source = f"array {member[:-4]!r} of {path}"
    with reading(path), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        require_memory(source, _npy_bytes(file, source), _UNPACK)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _read_idx(path: Path) -> np.ndarray:
    with reading(path):
        with path.open("rb") as raw:
            packed = raw.read(2) == b"\x1f\x8b"  # Browsers unpack files and keep the .gz.
        with gzip.open(path) if packed else path.open("rb") as file:
            mark = file.read(4)
            if len(mark) < 4 or mark[:2] != b"\0\0" or mark[2] not in _IDX_TYPES or not mark[3]:
                raise InputError(f"{path} is not an image, .npy, .npz or IDX file")
            sides = file.read(4 * mark[3])
            if len(sides) < 4 * mark[3]:
                raise InputError(f"{path} is cut short inside its header")
            shape, dtype = struct.unpack(f">{mark[3]}I", sides), np.dtype(_IDX_TYPES[mark[2]])
            size, start = math.prod(shape) * dtype.itemsize, file.tell()
            if packed:
                require_memory(str(path), size, _UNPACK)
            content = file.read(size) if packed else b""
        held = len(content) if packed else path.stat().st_size - start
        if held < size:
            raise InputError(f"{path} is cut short: it has {held:,} of {size:,} bytes of data")
        if packed or not size:
            return np.frombuffer(content, dtype).reshape(shape)
        return np.memmap(path, dtype, mode="r", offset=start, shape=shape)
