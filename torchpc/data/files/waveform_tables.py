"""Waveforms from a table: its time axis, and the plain form with one row for each time."""

import re

import numpy as np
import torch

from torchpc._checks import require_choice
from torchpc.data.files.account import Account, listed
from torchpc.data.files.responses import described
from torchpc.data.files.tables import Table
from torchpc.data.files.waveforms import Waveforms
from torchpc.errors import InputError

_SECONDS = re.compile(r"(?<![a-zµμ])(s|secs?|seconds?)\W*$", re.IGNORECASE)
_MILLISECONDS = re.compile(r"(ms|msecs?|millis|milliseconds?)\W*$", re.IGNORECASE)
_TIME = re.compile(r"(times?|t|latency)?[\W_]*(m?s|m?secs?|(milli)?seconds?)?\W*", re.IGNORECASE)
_LONGEST_SECONDS = 20  # No epoch lasts longer in seconds, or is over sooner in ms.
_ELECTRODE = re.compile(
    r"(fp|af|f[ct]?|cp?|tp?|po?|o|i)(z|[1-9]|10)|(eeg|meg|e|ch|chan)[ _]?\d+", re.IGNORECASE
)


def find_time_column(table: Table, name: str | None) -> str:
    """The named column; else the one called time, t or latency; else the first."""
    if name is None:
        called = list(filter(_TIME.fullmatch, table.columns))
        # A lone "s" or "ms" counts only if nothing is called time: in R, S is often the subject.
        name = min(called, key=lambda c: not c.lower().startswith("t"), default=table.columns[0])
    return table.find(name)


def in_milliseconds(times: np.ndarray, name: str, unit: str | None, account: Account) -> np.ndarray:
    """Convert the times of the column `name`, whose `unit` may have to be guessed."""
    if unit is None and _MILLISECONDS.search(name):
        unit = "ms"
    elif unit is None and _SECONDS.search(name):
        unit = "s"
    elif unit is None:
        unit = "s" if np.ptp(times) < _LONGEST_SECONDS else "ms"
        account.guess(f"the times in {name!r} are taken to be in {unit}", "set time_unit")
    require_choice("time_unit", unit, ("ms", "s"))
    return times * (1000 if unit == "s" else 1)


def first_uneven(times: np.ndarray) -> int | None:
    """The index of the first time that does not follow the one before by the usual step."""
    steps = np.diff(times)
    wrong = (steps <= 0) | (abs(steps - np.median(steps)) > 0.6 * np.median(steps))
    return int(wrong.argmax()) + 1 if wrong.any() else None


def are_electrodes(names: list[str]) -> bool:
    """Whether columns are named as channels are. One P3 or C1 may well be a condition."""
    like = [name for name in names if _ELECTRODE.fullmatch(name)]
    return len(like) > max(1, len(names) / 2) or any(name[-1] in "zZ" for name in like)


def counts_rows(table: Table, name: str) -> bool:
    """Whether a column only numbers the rows."""
    cells = table.text(name)
    return any(all(cell == str(n) for n, cell in enumerate(cells, first)) for first in (0, 1))


def complete(table: Table, name: str) -> np.ndarray:
    """A column of numbers, none of which may be missing."""
    numbers = table.numbers(name)
    if not (finite := np.isfinite(numbers)).all():
        raise InputError(
            f"{table.where(int(finite.argmin()))}: column {name!r} has no finite value; "
            "fill it in or remove the row"
        )
    return numbers


def from_plain_table(
    table: Table, conditions: list[str] | None, time_column: str, time_unit: str | None
) -> Waveforms:
    """Read a table with a row for each time and a column for each condition."""
    others = [name for name in table.columns if name != time_column]
    text = [] if conditions else [name for name in others if not table.is_numeric(name)]
    guessed = (name for name in others if name not in text and not counts_rows(table, name))
    names = list(map(table.find, guessed if conditions is None else conditions))
    if not names or len(table) < 2:
        raise InputError(
            f"{table.source} needs a time column, a column per condition, and a row per sample"
        )
    times = complete(table, time_column)
    if row := first_uneven(times):
        raise InputError(
            f"{table.where(row)}: column {time_column!r} goes from {times[row - 1]:g} to "
            f"{times[row]:g}, but times must rise in even steps, with one row each "
            "(if it is not the time, set time_column)"
        )
    values = torch.tensor(np.array([complete(table, name) for name in names]))
    account = table.account_for([time_column, *names], "not a condition")
    if text:
        account.warn(f"{table.source}: left out {text}, which hold no numbers")
    if conditions is None and are_electrodes(names):
        account.guess(
            f"the columns {listed(names)} are taken as conditions, but are named like electrodes",
            "to compare conditions at a channel, add a column of conditions and set channels",
            warn=True,
        )
    times = in_milliseconds(times, time_column, time_unit, account)
    return described(Waveforms(values, torch.tensor(times), tuple(names), account=account))
