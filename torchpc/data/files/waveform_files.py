"""Reading evoked waveforms from a table or an MNE file."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from torchpc._checks import require_choice
from torchpc.data.files.mne_input import from_mne, import_mne
from torchpc.data.files.paths import existing, unreadable
from torchpc.data.files.tables import Table, read_table
from torchpc.data.files.waveforms import Waveforms
from torchpc.errors import InputError

_SECONDS = re.compile(r"(?<![a-zµμ])(s|secs?|seconds?)\W*$", re.IGNORECASE)
_MILLISECONDS = re.compile(r"(ms|msecs?|millis|milliseconds?)\W*$", re.IGNORECASE)
_TIME = re.compile(r"(times?|t|latency)?[\W_]*(m?s|m?secs?|(milli)?seconds?)?\W*", re.IGNORECASE)
_LONGEST_SECONDS = 20  # No epoch lasts longer in seconds, or is over sooner in ms.


def read_waveforms(
    path: str | os.PathLike[str],
    *,
    conditions: Sequence[str] | None = None,
    time_column: str | None = None,
    time_unit: Literal["ms", "s"] | None = None,
    channels: str | Sequence[str] | None = None,
    table: Mapping[str, Any] | None = None,
) -> Waveforms:
    """Read a table with a time column and a column per condition, or MNE's -ave.fif or -epo.fif.

    Args:
        path: The file. Epochs are averaged by event name.
        conditions: The columns, or MNE comments or events, to keep. By default, all but
            columns of text or of row numbers.
        time_column: By default the column called time, t or latency, else the first.
        time_unit: By default what the column's name says, as in "time (s)"; failing that,
            seconds if the times span less than 20.
        channels: For an MNE file; see `from_mne`.
        table: Options of `read_table`.
    """
    file = existing(path)
    if conditions is not None:
        listed = conditions if isinstance(conditions, list | tuple) else [conditions]
        conditions = [str(name) for name in listed]
    if not file.name.lower().endswith((".fif", ".fif.gz")):
        return _from_table(read_table(file, **(table or {})), conditions, time_column, time_unit)
    waveforms = from_mne(_read_mne(file), channels=channels)
    if conditions is None:
        return waveforms
    for name in conditions:
        require_choice("condition", name, waveforms.names)
    rows = [waveforms.names.index(name) for name in conditions]
    return replace(waveforms, values=waveforms.values[rows], names=tuple(conditions))


def _read_mne(file: Path) -> list[Any]:
    mne = import_mne()
    try:
        if re.search(r"[-_]epo\.fif", file.name.lower()):
            return mne.read_epochs(file, verbose="error").average("all", by_event_type=True)
        return [e for e in mne.read_evokeds(file, verbose="error") if e.kind == "average"]
    except Exception as error:  # MNE fails on a damaged file in many ways.
        raise unreadable(file, error) from error


def _from_table(
    table: Table, conditions: Sequence[str] | None, time_column: str | None, time_unit: str | None
) -> Waveforms:
    if time_column is None:
        time_column = next(filter(_TIME.fullmatch, table.columns), table.columns[0])
    time_column = table.find(time_column)
    if conditions is None:
        conditions = _condition_columns(table, time_column)
    names = tuple(map(table.find, conditions))
    if not names or len(table) < 2:
        raise InputError(
            f"{table.source} needs a time column, a column per condition, and a row per sample"
        )
    times = _complete(table, time_column)
    steps = np.diff(times)
    if (wrong := (steps <= 0) | (abs(steps - np.median(steps)) > 0.6 * np.median(steps))).any():
        row = int(wrong.argmax()) + 1
        raise InputError(
            f"{table.where(row)}: column {time_column!r} goes from {times[row - 1]:g} to "
            f"{times[row]:g}, but times must rise in even steps, with one row each "
            "(if it is not the time, set time_column)"
        )
    if time_unit is None:
        time_unit = _time_unit(time_column, times)
    require_choice("time_unit", time_unit, ("ms", "s"))
    values = np.array([_complete(table, name) for name in names])
    milliseconds = times * (1000 if time_unit == "s" else 1)
    return Waveforms(torch.tensor(values), torch.tensor(milliseconds), names)


def _condition_columns(table: Table, time_column: str) -> list[str]:
    others = [name for name in table.columns if name != time_column]
    if text := [name for name in others if not table.is_numeric(name)]:
        warnings.warn(f"{table.source}: left out {text}, which hold no numbers", stacklevel=4)
    return [name for name in others if name not in text and not _counts_rows(table, name)]


def _counts_rows(table: Table, name: str) -> bool:
    cells = table.text(name)
    return any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))


def _time_unit(name: str, times: np.ndarray) -> str:
    if _MILLISECONDS.search(name):
        return "ms"
    return "s" if _SECONDS.search(name) or np.ptp(times) < _LONGEST_SECONDS else "ms"


def _complete(table: Table, name: str) -> np.ndarray:
    numbers = table.numbers(name)
    if not (finite := np.isfinite(numbers)).all():
        raise InputError(
            f"{table.where(int(finite.argmin()))}: column {name!r} has no finite value; "
            "fill it in or remove the row"
        )
    return numbers
