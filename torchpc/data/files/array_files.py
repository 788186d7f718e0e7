"""Arrays in .npy, .npz and IDX files. Nothing is ever unpickled."""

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
from torchpc.data.files.paths import entries, reading
from torchpc.errors import InputError

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IDX_NAME = re.compile(r"([-._]idx\d?([-._][a-z]+)?|[-._]ubyte)(\.gz)?$", re.IGNORECASE)
_UNPACK = "unpack it and give the folder, because unpacked arrays are streamed from disk"

Arrays = dict[str, Callable[[], np.ndarray]]
"""Arrays by name, each read when its function is called."""


def is_array_file(path: Path) -> bool:
    """Whether the file is named like a .npy, .npz or IDX file."""
    return path.suffix.lower() in (".npy", ".npz") or bool(_IDX_NAME.search(path.name))


def find_arrays(path: Path) -> Arrays:
    """The arrays in a file, or in the array files directly inside a folder."""
    if not path.is_dir():
        if path.suffix.lower() == ".npz":
            with reading(path), zipfile.ZipFile(path) as archive:
                members = [name for name in archive.namelist() if name.endswith(".npy")]
            return {name[:-4]: partial(_read_member, path, name) for name in members}
        if path.suffix.lower() == ".npy":
            return {path.stem: partial(_read_npy, path)}
        return {_IDX_NAME.sub("", path.name): partial(_read_idx, path)}
    files = [file for file in entries(path) if is_array_file(file) and file.is_file()]
    arrays: Arrays = {}
    # Of a packed and an unpacked copy, the unpacked one comes last and wins.
    for file in sorted(files, key=lambda file: file.suffix.lower() != ".gz"):
        prefix = f"{file.stem}/" if file.suffix.lower() == ".npz" else ""
        arrays |= {prefix + name: read for name, read in find_arrays(file).items()}
    return arrays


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
