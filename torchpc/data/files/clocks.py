"""The columns that tell when a signal's samples were taken, and the gaps that they show."""

import re
from typing import NamedTuple

import numpy as np

from torchpc._checks import require_memory
from torchpc.data.files.account import Account
from torchpc.data.files.dates import TIME_OF_DAY_START
from torchpc.data.files.tables import Table
from torchpc.errors import InputError

_UNIT = r"([\s_]*[(\[].*|[\s_]+m?s(ec)?)?"
_TIME_NAME = re.compile(rf"(t|times?|timestamp|bin|sample|step){_UNIT}", re.I)
_DATE_NAME = re.compile(r"(.*[\s_])?(date|datetime|day)s?", re.I)
# These may also name a quantity, such as hours of sunshine, so a clock must rise evenly.
_PERHAPS_TIME = re.compile(
    r"((.*[\s_.])?(time|timestamp|elapsed|onset|clock)([\s_.].*)?|ms|m?secs?|millis"
    r"|((milli)?second|minute|hour|date|day|week|month|year|frame|sample|tick|index)s?"
    rf"([\s_]*(number|no|nr|index|idx|id))?){_UNIT}",
    re.I,
)
_SECONDS = {"days": 86400, "hours": 3600, "s": 1}
# How far from a whole number of intervals two time stamps may be: they are often rounded.
_JITTER = 0.25
_IN_ORDER = "set time to false to take the rows as consecutive samples"


class Clock(NamedTuple):
    """Each row's time, and its place among evenly spaced samples.

    Attributes:
        columns: The columns that the times come from.
        label: Their name, with the unit if they are dates.
        times: The time of each row.
        places: The number of each row's sample.
        dates: The rows' dates, if they have any.
    """

    columns: list[str]
    label: str
    times: np.ndarray
    places: np.ndarray
    dates: np.ndarray | None = None


def clock_columns(table: Table) -> list[str]:
    """The columns that tell the time and so are no channels, the surest first."""
    named = [name for name in table.columns if _TIME_NAME.fullmatch(name)]
    dated = [name for name in table.columns if _holds_dates(table, name)]
    even = [n for n in table.columns if _PERHAPS_TIME.fullmatch(n) and _rises_evenly(table, n)]
    return list(dict.fromkeys(named + dated + even))


def find_clock(
    table: Table, stated: str | None, stamps: list[str], account: Account
) -> Clock | None:
    """The stated clock, or the first of `stamps` that works. One called time must work."""
    for name in stamps if stated is None else [stated]:
        try:
            clock = _read(table, name, stamps)
        except InputError as error:
            if stated is not None or _TIME_NAME.fullmatch(name):
                raise
            account.warn(f"{error}. Column {name!r} is not used as the clock")
            continue
        _report_gaps(table, clock, account)
        return clock
    return None


def question_hidden_clocks(
    table: Table, places: np.ndarray, channels: list[str], known: list[str], account: Account
) -> None:
    """Point out a column that runs like a clock, if it is a channel or shows other gaps."""
    numbers = {f"column {n!r}": (n, _rising(table, n)) for n in table.columns if n not in known}
    numbers["the column of row numbers"] = "", table.layout.index
    for what, (name, values) in numbers.items():
        if values is None or len(values) < 8 or not (np.diff(values) > 0).all():
            continue
        counts, misfit = _intervals(np.diff(values))
        if misfit.max() > _JITTER and _PERHAPS_TIME.fullmatch(name):
            where = table.where(int(misfit.argmax()) + 1)
            account.warn(f"{where}: {what} is named like a clock, but its steps are uneven")
        elif misfit.max() > _JITTER or np.mean(counts == 1) < 0.75:
            continue
        elif name in channels and misfit.max() < 0.01:
            account.warn(
                f"{table.source}: {what} rises in even steps like a clock, but is used as a "
                "channel; if it is the clock, name it as time"
            )
        elif name not in channels and not np.array_equal(counts, np.diff(places)):
            row = int(np.argmax(counts != np.diff(places))) + 1
            account.warn(
                f"{table.where(row)}: going by {what}, the samples are spaced otherwise than they "
                "were taken to be; if it is the clock, name it as time"
            )


def _holds_dates(table: Table, name: str) -> bool:
    if table.columns.count(name) > 1:
        return False
    compact = _DATE_NAME.fullmatch(name) and re.fullmatch(r"[12]\d{7}", table.text(name)[0])
    return bool(compact) or table.is_date(name)


def _rising(table: Table, name: str) -> np.ndarray | None:
    try:
        values = table.numbers(name) if table.is_numeric(name) else None
    except InputError:  # A column that is not used may hold anything.
        return None
    rises = values is not None and np.isfinite(values).all() and (np.diff(values) > 0).all()
    return values if rises else None


def _rises_evenly(table: Table, name: str) -> bool:
    values = _rising(table, name) if len(table) > 2 else None
    return values is not None and _intervals(np.diff(values))[1].max() <= _JITTER


def _read(table: Table, name: str, stamps: list[str]) -> Clock:
    if not _holds_dates(table, name):
        times = table.numbers(name)
        return Clock([name], name, times, _places(table, name, times))
    columns, moments = [name], table.dates(name)
    if dateless := _is_time_of_day(moments):
        for other in (other for other in stamps if other != name and _holds_dates(table, other)):
            if dateless and not _is_time_of_day(days := table.dates(other)):
                moments, dateless = days + (moments - TIME_OF_DAY_START), False
                columns.append(other)
    seconds = (moments - moments[0]) / np.timedelta64(1, "s")
    step = np.median(np.diff(seconds)) if len(seconds) > 1 else 0
    unit = next((unit for unit, length in _SECONDS.items() if step >= length), "s")
    times = seconds / _SECONDS[unit]
    label = f"{name} ({unit} since {' '.join(table.text(c)[0] for c in reversed(columns))})"
    return Clock(columns, label, times, _places(table, name, times), None if dateless else moments)


def _is_time_of_day(moments: np.ndarray) -> bool:
    return bool((moments.astype("datetime64[D]") == TIME_OF_DAY_START).all())


def _intervals(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many usual intervals each gap spans, and by how much of one that is off."""
    typical = np.quantile(gaps, 0.5, method="lower")
    spans = gaps / gaps[np.abs(gaps / typical - 1) < 2 * _JITTER].mean()
    counts = spans.round().clip(1, 2.0**40)
    return counts, np.abs(spans - counts)


def _places(table: Table, name: str, times: np.ndarray) -> np.ndarray:
    gaps = np.diff(times)
    for row in np.flatnonzero(~np.isfinite(times) | np.append(False, gaps <= 0))[:1]:
        raise InputError(
            f"{table.where(row)}: {name!r} must be a number that rises from row to row"
        )
    if not len(gaps):
        return np.zeros(1, int)
    counts, misfit = _intervals(gaps)
    for row in np.flatnonzero(misfit > _JITTER)[:1]:
        raise InputError(
            f"{table.where(row + 1)}: {name!r} moves by {gaps[row]:.4g}, but samples are "
            f"{np.median(gaps):.4g} apart elsewhere; resample the signal evenly, or {_IN_ORDER}"
        )
    return np.append(0, counts.cumsum()).astype(int)


def _report_gaps(table: Table, clock: Clock, account: Account) -> None:
    skipped, name = np.diff(clock.places) - 1, clock.columns[0]
    if not skipped.any():
        return
    row, longest = int(skipped.argmax()) + 1, int(skipped.max())
    if longest > len(table):
        before, after = table.text(name)[row - 1 : row + 1]
        message = (
            f"{table.where(row)}: {name!r} jumps from {before} to {after}, which leaves a gap of "
            f"{longest:,} samples among {len(table):,}; if that is a slip, correct it"
        )
        if longest > max(1000, 10 * len(table)):
            raise InputError(f"{message}, or else split the signal there")
        account.warn(message)
    size = 8.0 * (clock.places[-1] + 1) * (len(table.columns) + 2)
    require_memory(f"the span of times in {table.source}", size, "check them")
    account.guess(f"the {skipped.sum():,} times that {name!r} skips are missing samples", _IN_ORDER)
