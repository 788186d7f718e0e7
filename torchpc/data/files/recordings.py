"""Evenly sampled signals, from a table or a .npy file. NaN marks a missing sample."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpc._checks import require_memory
from torchpc.data.files.array_files import find_arrays
from torchpc.data.files.paths import existing
from torchpc.data.files.tables import Table, read_table
from torchpc.errors import InputError

_TIME_NAME = re.compile(
    r"(t|times?|timestamp|bin|sample|step)([\s_]*[(\[].*|[\s_]+m?s(ec)?)?", re.I
)
# How far from a whole number of intervals two time stamps may be: they are often rounded.
_JITTER = 0.25


@dataclass(frozen=True)
class Recording:
    """A signal with its names.

    Attributes:
        values: The samples, (time, channels), in float64.
        names: The name of each channel.
        times: The time of each row, if the file gives one.
        time_name: The name of that column.
    """

    values: np.ndarray
    names: list[str]
    times: np.ndarray | None = None
    time_name: str | None = None


def read_recording(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    time: str | None = None,
    table: Mapping[str, Any] | None = None,
) -> Recording:
    """Read a signal with one row per sample. Rows that a time column skips become missing samples.

    Args:
        path: A table, or a .npy array of shape (time,) or (time, channels).
        columns: The channels, in order; an array's are named "1", "2"... By default, every
            numeric column but time.
        time: The column of time stamps. By default, one with a name such as "time" or "t (ms)".
        table: Options of `read_table`.
    """
    file = existing(path)
    if file.suffix.lower() == ".npy":
        return _from_array(str(file), find_arrays(file)[file.stem](), columns)
    cells = read_table(file, **(table or {}))
    stamps = [name for name in cells.columns if _TIME_NAME.fullmatch(name)]
    time = cells.find(time) if time is not None else next(iter(stamps), None)
    others = [name for name in cells.columns if name != time and name not in stamps]
    if columns is None:
        names = [name for name in others if cells.is_numeric(name)]
    else:
        names = [cells.find(name) for name in columns]
    if not names or not len(cells):
        raise InputError(f"{cells.source} holds no column of numbers to use as a signal")
    if columns is None and (unused := [name for name in others if name not in names]):
        message = f"{cells.source}: columns without numbers are left out: {', '.join(unused)}"
        warnings.warn(message, stacklevel=2)
    values = np.stack([cells.numbers(name) for name in names], 1)
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise InputError(
            f"{cells.where(row)}: column {names[column]!r} is infinite; leave it empty"
        )
    if time is None or time in names:
        return Recording(values, names)
    times, rows = _even_times(cells, time)
    require_memory(
        f"the span of times in {cells.source}",
        8.0 * (rows[-1] + 1) * (len(names) + 2),
        "check them",
    )
    filled = np.full((rows[-1] + 1, len(names)), np.nan)
    filled[rows] = values
    return Recording(filled, names, np.interp(np.arange(len(filled)), rows, times), time)


def _even_times(cells: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the time stamps, and the place of each on an even grid."""
    times = cells.numbers(name)
    gaps = np.diff(times)
    for row in np.flatnonzero(~np.isfinite(times) | np.append(False, gaps <= 0))[:1]:
        raise InputError(
            f"{cells.where(row)}: {name!r} must be a number that rises from row to row"
        )
    if not len(gaps):
        return times, np.zeros(1, int)
    typical = np.quantile(gaps, 0.5, method="lower")
    interval = gaps[np.abs(gaps / typical - 1) < 2 * _JITTER].mean()
    counts = (gaps / interval).round().clip(1, 2.0**40)
    for row in np.flatnonzero(np.abs(gaps / interval - counts) > _JITTER)[:1]:
        raise InputError(
            f"{cells.where(row + 1)}: {name!r} moves by {gaps[row]:.4g}, but samples are "
            f"{interval:.4g} apart elsewhere; resample the signal evenly"
        )
    return times, np.append(0, counts.cumsum()).astype(int)


def _from_array(source: str, array: np.ndarray, columns: Sequence[str] | None) -> Recording:
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"{source} must hold real numbers of shape (time, channels), "
            f"got {array.dtype} {array.shape}"
        )
    require_memory(source, 16.0 * array.size, "filter it in chunks from Python")
    values = np.array(array, dtype=np.float64).reshape(len(array), -1)
    known = [str(place + 1) for place in range(values.shape[1])]
    names = known if columns is None else [str(name) for name in columns]
    for name in set(names) - set(known):
        raise InputError(f"{source} has no column {name!r}; its columns are 1 to {len(known)}")
    values = values[:, [int(name) - 1 for name in names]]
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise InputError(f"{source} is infinite at row {row + 1}, column {names[column]}; use NaN")
    return Recording(values, names)
