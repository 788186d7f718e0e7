"""The arrays in a MATLAB file."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchpc._checks import require_memory
from torchpc.data.files.paths import reading
from torchpc.errors import InputError

_HEADER = 128
_COMPRESSED = 15


def is_matlab(start: bytes) -> bool:
    """Whether a file starts as those of MATLAB 5 and later do."""
    return start.startswith(b"MATLAB ") and start[_HEADER - 2 : _HEADER] in (b"IM", b"MI")


def read_matlab(path: Path) -> dict[str, np.ndarray]:
    """Every variable, and every field of a struct as "name/field".

    What is neither numbers nor text, such as a MATLAB table or object, has the type `object`.
    """
    from scipy import io as matlab  # Slow to import.

    with reading(path):
        with path.open("rb") as file:
            if file.read(10) == b"MATLAB 7.3":
                raise InputError(
                    f"{path} is a MATLAB 7.3 file, which is not read; "
                    "save it again with save(name, '-v7')"
                )
        remedy = "save only the variables that you need"
        require_memory(f"reading {path}", 3 * _unpacked_size(path), remedy)
        cells = sum(math.prod(shape) for _, shape, _ in matlab.whosmat(path, appendmat=False))
        require_memory(f"reading {path}", cells, remedy)
        variables = matlab.loadmat(path, appendmat=False)
        named = [(name, value) for name, value in variables.items() if not name.startswith("__")]
        return dict(pair for name, value in named for pair in _flattened(name, value))


def _unpacked_size(path: Path) -> int:
    """Each variable states its size in its first bytes, also if it is compressed."""
    with path.open("rb") as file:
        header, total = file.read(_HEADER), 0
        if not is_matlab(header):
            return path.stat().st_size
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
        while len(start := file.read(tag.size)) == tag.size:
            (kind, size), here = tag.unpack(start), file.tell()
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(file.read(1024), tag.size)
            total += tag.unpack(start)[1]
            file.seek(here + size)
    return total


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    opaque = type(value) is not np.ndarray  # Sparse matrices and objects.
    if not opaque and value.dtype.names:
        for field in value.dtype.names:
            inner = value[field].item() if value.size == 1 else value[field]
            yield from _flattened(f"{name}/{field}", inner)
    elif opaque:
        yield name, np.array([None])
    elif value.dtype.hasobject and all(_is_simple(cell) for cell in value.flat):
        # A cell array, or one field of a struct array. [] marks a missing value.
        text = any(cell.dtype.kind == "U" for cell in value.flat)
        cells = [cell.item() if cell.size else "" if text else np.nan for cell in value.flat]
        yield name, np.array(cells).reshape(value.shape)
    else:
        yield name, value


def _is_simple(cell: object) -> bool:
    return type(cell) is np.ndarray and cell.size <= 1 and cell.dtype.kind in "biufU"
