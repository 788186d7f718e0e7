"""Evenly sampled signals, from a table, a .npy or a WAV file. NaN marks a missing sample."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchpc._checks import require_memory
from torchpc.data.files.account import Account, Curves, listed, span
from torchpc.data.files.array_files import find_arrays
from torchpc.data.files.clocks import clock_columns, find_clock, question_hidden_clocks
from torchpc.data.files.paths import existing, reading
from torchpc.data.files.tables import Table, TableSource, read_table
from torchpc.errors import InputError

_IN_CHUNKS = "cut it, or filter it in chunks from Python"


@dataclass(frozen=True)
class Recording:
    """A signal with its names.

    Attributes:
        values: The samples, (time, channels), in float64.
        names: The name of each channel.
        times: The time of each row, if the file gives one.
        time_name: The name of that column, with the unit if it holds dates.
        dates: The date of each row as datetime64, if the file gives dates.
        account: How the file was understood.
    """

    values: np.ndarray
    names: list[str]
    times: np.ndarray | None = None
    time_name: str | None = None
    dates: np.ndarray | None = None
    account: Account = field(default_factory=lambda: Account("a signal"), repr=False, compare=False)


def read_recording(
    path: TableSource,
    *,
    columns: Sequence[str] | None = None,
    time: str | Literal[False] | None = None,
    table: Mapping[str, Any] | None = None,
) -> Recording:
    """Read a signal with one row per sample. Rows that a time column skips become missing samples.

    Args:
        path: One table or a DataFrame, a .npy array of shape (time,) or (time, channels), or a
            WAV file, whose full scale becomes -1 to 1.
        columns: The channels, in order; an array's are named "1", "2"... By default, every
            numeric column that is no clock.
        time: The column of time stamps or dates. By default, one with a name such as "time",
            "t (ms)" or "frame", or with dates. False takes the rows as consecutive samples.
        table: Options of `read_table`.
    """
    file = existing(path) if isinstance(path, str | os.PathLike | int | float) else None
    if file is not None and file.is_dir():
        raise InputError(f"{file} is a folder; give the file of one signal")
    if file is not None and file.suffix.lower() == ".npy":
        found = _from_array(str(file), find_arrays(file)[file.stem](), columns)
    elif file is not None and file.suffix.lower() in (".wav", ".wave"):
        found = _from_sound(file, columns)
    else:
        found = _from_table(read_table(path, **(table or {})), columns, time)
    _describe(found)
    return found


def _describe(signal: Recording) -> None:
    values, times, facts = signal.values, signal.times, signal.account.facts
    ranges = [f"{name} ({span(values[:, n])})" for n, name in enumerate(signal.names[:12])]
    facts["channels"] = listed(ranges, len(signal.names))
    facts["samples"] = f"{len(values):,}, with {np.isnan(values).sum():,} values missing"
    facts["time"] = "no clock, so the rows are consecutive samples"
    if times is not None:
        step = np.ptp(times) / max(1, len(times) - 1)
        facts["time"] = f"{signal.time_name}: {span(times)} in steps of {step:.6g}"
    x = np.arange(len(values)) if times is None else times
    signal.account.preview = Curves(x, values, signal.names, signal.time_name or "Sample")


def _from_table(
    cells: Table, columns: Sequence[str] | None, time: str | Literal[False] | None
) -> Recording:
    stamps = clock_columns(cells)
    stated = None if time is None or time is False else cells.find(time)
    others = [name for name in cells.columns if name != stated and name not in stamps]
    if columns is None:
        names = [name for name in others if cells.is_numeric(name)]
    else:
        names = [cells.find(name) for name in columns]
    if not names:
        raise InputError(f"{cells.source} holds no column of numbers to use as a signal")
    values = np.stack([cells.numbers(name) for name in names], 1)
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise InputError(
            f"{cells.where(row)}: column {names[column]!r} is infinite; leave it empty"
        )

    remarks, clock = Account(cells.source), None
    if columns is None and (unused := [name for name in others if name not in names]):
        remarks.warn(f"{cells.source}: columns without numbers are left out: {listed(unused)}")
    if time is not False and stated not in names:
        clock = find_clock(cells, stated, [name for name in stamps if name not in names], remarks)
    if time is False:
        places = np.arange(len(cells))
    else:
        places = clock.places if clock else _places_among_empty_rows(cells, remarks)
    timing = clock.columns if clock else []
    if time is None:
        known = timing if columns is None else timing + names
        question_hidden_clocks(cells, places, names, known, remarks)
    reason = "text or a further clock" if columns is None else "not asked for"
    account = cells.account_for(names + timing, reason)
    account.include_remarks(remarks)

    samples = np.arange(places[-1] + 1)
    filled = np.full((len(samples), len(names)), np.nan)
    filled[places] = values
    if clock is None:
        return Recording(filled, names, account=account)
    dates = None
    if clock.dates is not None:
        elapsed = np.interp(samples, places, (clock.dates - clock.dates[0]).astype(float))
        dates = clock.dates[0] + elapsed.round().astype("timedelta64[us]")
    times = np.interp(samples, places, clock.times)
    return Recording(filled, names, times, clock.label, dates, account)


def _places_among_empty_rows(cells: Table, account: Account) -> np.ndarray:
    """Without a clock, rows of empty cells are all that tells of missing samples."""
    lines = cells.layout.lines
    before = np.searchsorted(cells.layout.empty_rows, lines)
    before -= before[0]
    if before[-1]:
        line = cells.layout.empty_rows[np.searchsorted(cells.layout.empty_rows, lines[0])]
        choice = f"the {before[-1]:,} empty row(s) from line {line} on are missing samples"
        account.guess(choice, "set time to false to skip them", warn=True)
    elif len(cells.columns) == 1 and "empty" in cells.account.tallies["rows"].left_out:
        for row in np.flatnonzero(np.diff(lines) > 1)[:1]:
            choice = f"empty lines, such as the one below line {lines[row]}, are skipped"
            account.guess(choice, "write NaN for a missing sample", warn=True)
    return np.arange(len(lines)) + before


def _from_sound(file: Path, columns: Sequence[str] | None) -> Recording:
    from scipy.io import wavfile  # Slow to import.

    with reading(file), warnings.catch_warnings():
        require_memory(str(file), 32 * file.stat().st_size, _IN_CHUNKS)
        warnings.filterwarnings("ignore", "Chunk .* not understood")  # Such as a title.
        rate, samples = wavfile.read(file)
        seconds = np.arange(len(samples)) * (1 / int(rate))
    if samples.dtype.kind in "iu":
        scale = 2.0 ** (8 * samples.itemsize - 1)
        samples = samples / scale - (samples.dtype.kind == "u")
    found = _from_array(str(file), samples, columns)
    found.account.facts["sound"] = f"{rate:,} samples a second; full scale is -1 to 1"
    return replace(found, times=seconds, time_name="Time (s)")


def _from_array(source: str, array: np.ndarray, columns: Sequence[str] | None) -> Recording:
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"{source} must hold real numbers of shape (time, channels), "
            f"got {array.dtype} {array.shape}"
        )
    require_memory(source, 16.0 * array.size, _IN_CHUNKS)
    values = np.array(array, dtype=np.float64).reshape(len(array), -1)
    known = [str(place + 1) for place in range(values.shape[1])]
    names = known if columns is None else [str(name) for name in columns]
    for name in set(names) - set(known):
        raise InputError(f"{source} has no column {name!r}; its columns are 1 to {len(known)}")
    values = values[:, [int(name) - 1 for name in names]]
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise InputError(f"{source} is infinite at row {row + 1}, column {names[column]}; use NaN")
    account, taken = Account(source), set(names)
    account.count("rows", found=len(array), used=len(values))
    account.count("columns", found=len(known), used=len(taken))
    account.leave_out("columns", "not asked for", [name for name in known if name not in taken])
    if len(known) > len(values):
        choice = f"its {len(values):,} rows are samples and its {len(known):,} columns channels"
        account.guess(choice, "if time runs along the rows, save its transpose", warn=True)
    return Recording(values, names, account=account)
