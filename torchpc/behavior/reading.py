"""Reading trials from a table, and counting those that cannot be used."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from itertools import compress
from typing import Any

import numpy as np

from torchpc._checks import require_choice, require_positive
from torchpc.behavior.trials import LONGEST_MEDIAN_SECONDS, Trials, label
from torchpc.data.files.account import Account, Curves, listed, span
from torchpc.data.files.cells import is_missing, is_text
from torchpc.data.files.tables import Table, TableSource, read_table
from torchpc.errors import InputError

_PER_SECOND = {"s": 1.0, "ms": 1000.0}
_SHORTEST_MEDIAN_SECONDS = 0.1
_MISSED = (
    "miss",
    "missed",
    "missing",
    "timeout",
    "time out",
    "no response",
    "too slow",
    "nr",
    "none",
)
_PUNCTUATION = {".", "-", "?"}
_CORRECTNESS = dict.fromkeys(("1", "1.0", "true", "yes", "y", "correct"), 1.0)
_CORRECTNESS |= dict.fromkeys(("0", "0.0", "false", "no", "n", "incorrect", "wrong", "error"), 0.0)


def read_trials(
    path: TableSource,
    *,
    rt: str = "rt",
    condition: str | None = "condition",
    correct: str | None = "correct",
    choice: str | None = None,
    target: str | None = None,
    answers: Mapping[Any, Any] | None = None,
    participant: str | None = None,
    unit: str | None = None,
    min_rt: float = 0.1,
    max_rt: float | None = None,
) -> Trials:
    """Read one trial per row. Rows that cannot be used are counted in `Trials.left_out`.

    Args:
        path: A table, a DataFrame, or the result of `read_table`. With a folder or a pattern of
            one table per participant, set `participant="file"`.
        rt: The column of reaction times. Empty, zero and negative ones mark missed trials,
            unless the sign only repeats the response or its correctness.
        condition: The column of conditions, numbers or names; None if there is only one.
        correct: The column that holds 1 and 0, true and false, or correct and wrong.
        choice: The column of choices, to use in place of `correct`. The right choice comes from
            `target` or `answers`, or else from the sign of the condition.
        target: The column of right choices.
        answers: The right choice by condition.
        participant: The column that says who responded.
        unit: "s" or "ms". By default the median decides, or the error asks.
        min_rt: Faster responses are left out as anticipations; in seconds.
        max_rt: Slower responses are left out; in seconds.
    """
    _check_limits(min_rt, max_rt)
    table = read_table(path)
    if choice is None and (target is not None or answers is not None):
        raise InputError("target and answers are compared with choices; name the choice column too")
    if (response := choice or correct) is None:
        raise InputError("name a column of correctness or one of choices")
    seconds, unit_found = _seconds(table, rt, unit)
    conditions = np.ones(len(table)) if condition is None else _values(table, condition)
    people = None if participant is None else _participants(table, participant)
    keys = set() if choice is None else _punctuation_keys(table, choice, target, answers, seconds)
    responses = _labels(table, response, keys)
    right = None if target is None else _labels(table, target, keys)
    used = (rt, condition, response, target, participant)
    account = table.account_for([name for name in used if name is not None])
    seconds = _unsigned(seconds, responses, right, table.find(rt), account)
    reasons = {
        "no response": ~(np.isfinite(seconds) & (seconds > 0)),
        f"empty {response}": (responses == "") | np.isin(responses, _MISSED),
        f"empty {condition}": _is_empty(conditions),
    }
    if people is not None:
        reasons[f"empty {participant}"] = people == ""
    if right is not None:
        reasons[f"empty {target}"] = right == ""
    reasons[f"faster than {min_rt:g} s"] = seconds < min_rt
    if max_rt is not None:
        reasons[f"slower than {max_rt:g} s"] = seconds > max_rt

    kept, left_out = np.ones(len(table), dtype=bool), {}
    for reason, applies in reasons.items():
        if count := int((kept & applies).sum()):
            left_out[reason] = count
            lines = map(table.line, np.flatnonzero(kept & applies))
            account.leave_out("rows", reason, lines, count=count)
        kept &= ~applies
    if not kept.any():
        raise InputError(f"{table.source} has no usable trials: {describe_left_out(left_out)}")

    responses, conditions = responses[kept], conditions[kept]
    if choice is None:
        outcome = _correctness(table, response, responses, np.flatnonzero(kept))
    else:
        expected = (
            _answers(responses, conditions, answers, account) if right is None else right[kept]
        )
        if not np.isin(responses, expected).any():
            raise InputError(
                f"{table.source}: the choices ({_some(responses)}) and the right answers "
                f"({_some(expected)}) have no value in common; code them alike"
            )
        outcome = responses == expected
    who = None if people is None else people[kept]
    for column, names in ((condition, conditions), (participant, who)):
        if names is not None and (alike := _nearly_alike(names)):
            # They are not merged, because "AA" and "Aa" may be two conditions.
            account.warn(f"{table.source}: column {column!r} has {alike}, which are kept apart")
    trials = Trials(conditions, outcome, seconds[kept], participant=who, left_out=left_out)
    if unit is None:
        account.guess(f"{table.find(rt)!r} is in {unit_found}, going by its median", "set unit")
    if max_rt is None:
        _question_slowest(trials, table, np.flatnonzero(kept), account)
    trials.account = _described(trials, account)
    return trials


def describe_left_out(left_out: Mapping[str, int]) -> str:
    """Return the counts as a phrase."""
    reasons = ", ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
    return f"{sum(left_out.values()):,} left out ({reasons})" if left_out else "none left out"


def _described(trials: Trials, account: Account) -> Account:
    times = trials.reaction_time
    account.count("rows", used=len(trials))
    account.facts["trials"] = f"{len(trials):,}, of which {trials.correct.mean():.1%} are correct"
    account.facts["times"] = f"{span(times)} s, with a median of {np.median(times):.3g} s"
    account.facts["conditions"] = listed(map(label, trials.conditions))
    if trials.participant is not None:
        account.facts["participants"] = listed(dict.fromkeys(trials.participant), counted=True)
    edges = np.linspace(0, times.max(), 61)
    counts = [np.histogram(times[trials.correct == kind], edges)[0] for kind in (True, False)]
    middles, names = (edges[1:] + edges[:-1]) / 2, ["correct", "wrong"]
    account.preview = Curves(middles, np.stack(counts, 1), names, "Reaction time (s)", "Trials")
    return account


def _unsigned(
    seconds: np.ndarray,
    responses: np.ndarray,
    right: np.ndarray | None,
    column: str,
    account: Account,
) -> np.ndarray:
    """Drop a sign that codes the outcome, as for HDDM. A lone value, such as -1, is a miss."""
    timed = np.isfinite(seconds) & (seconds != 0) & (responses != "")
    negative = seconds[timed] < 0
    sizes = -seconds[timed][negative]
    if len(np.unique(sizes)) < 2 or np.median(sizes) < _SHORTEST_MEDIAN_SECONDS:
        return seconds
    for outcome in [responses] if right is None else [responses, responses == right]:
        below, above = (set(outcome[timed][side].tolist()) for side in (negative, ~negative))
        if len(below) == 1 and not below & (above | set(_MISSED)):
            choice = f"the minus of {negative.sum():,} times in {column!r} only marks the outcome"
            account.guess(choice, "empty those cells if they are missed trials", warn=True)
            return np.abs(seconds)
    choice = f"the {negative.sum():,} negative times in {column!r} are missed trials"
    account.guess(choice, "remove the sign if it marks a choice", warn=True)
    return seconds


def _question_slowest(trials: Trials, table: Table, rows: np.ndarray, account: Account) -> None:
    """Point out a pause, and a deadline at which unanswered trials were scored."""
    times = trials.reaction_time
    longest, median = times.max(), np.median(times)
    where = table.where(rows[times.argmax()])
    if longest > 20 * median:
        account.warn(
            f"{where}: the slowest response took {longest:g} s, and the median {median:.3g} s; "
            "set max_rt to leave out pauses, which distort a fit"
        )
    # A program stops at the first frame after its deadline.
    last, before = (times > longest - 0.02), (times > longest - 0.1) & (times <= longest - 0.02)
    if last.sum() >= max(5, 2 * before.sum()) and longest > median + 0.1:
        account.warn(
            f"{where}: {last.sum():,} trials end at {longest:g} s, the longest time, and "
            f"{(last & ~trials.correct).sum():,} of them count as wrong; if that is a deadline, "
            "set max_rt just below it"
        )


def _check_limits(min_rt: float, max_rt: float | None) -> None:
    require_positive("min_rt", min_rt, or_zero=True)
    if max_rt is not None:
        require_positive("max_rt", max_rt)
    if min_rt > LONGEST_MEDIAN_SECONDS or (max_rt or 0) > 30 * LONGEST_MEDIAN_SECONDS:
        raise InputError("min_rt and max_rt are in seconds, whatever the unit of the table")


def _seconds(table: Table, column: str, unit: str | None) -> tuple[np.ndarray, str]:
    """Return the times in seconds, and the unit that the table has."""
    times = table.numbers(column, missing=_MISSED)
    answered = times[np.isfinite(times) & (times > 0)]
    if unit is not None:
        require_choice("unit", unit, _PER_SECOND)
    if not len(answered):
        return times, unit or "s"
    median = np.median(answered)
    start = f"{table.source}: the median of column {table.find(column)!r} is {median:g}"
    plausible = [
        name
        for name, per_second in _PER_SECOND.items()
        if _SHORTEST_MEDIAN_SECONDS <= median / per_second <= LONGEST_MEDIAN_SECONDS
    ]
    if unit is None and not plausible:
        raise InputError(f"{start}, which is usual in neither unit; set unit to s or ms")
    if unit is not None and plausible and unit not in plausible:
        raise InputError(f"{start}, which suggests unit {plausible[0]}, not {unit}")
    unit = unit or plausible[0]
    # Rounding to nanoseconds makes both units give the very same numbers.
    return (times / _PER_SECOND[unit]).round(9), unit


def _values(table: Table, column: str) -> np.ndarray:
    """Return a column as numbers if it is numeric, else as text; empty is NaN or ""."""
    if table.is_numeric(column):
        return table.numbers(column, missing=_MISSED)
    return _text(table.text(column))


def _text(cells: list[str]) -> np.ndarray:
    return _each(cells, lambda cell: "" if _is_blank(cell) else cell)


def _is_blank(cell: str) -> bool:
    return is_missing(cell) and cell.lower() != "none"  # "none" is a usual name for a condition.


def _each(cells: list[Any], change: Callable[[Any], Any]) -> np.ndarray:
    """Apply a function to each cell, calling it once for each distinct one."""
    changed = {cell: change(cell) for cell in set(cells)}
    return np.array([changed[cell] for cell in cells])


def _labels(table: Table, column: str, keys: Collection[str]) -> np.ndarray:
    """Return responses in lower case, with 1 and 1.0 spelled alike; empty is ""."""
    cells = table.text(column)
    # Names may mix with numbers here, as in 1, 0, "wrong".
    if keys or any(map(is_text, set(cells))):
        return _each(cells, lambda c: _key(c) if c in keys or not _is_blank(c) else "")
    values = _values(table, column)
    distinct, places = np.unique(values, return_inverse=True)
    return np.array(["" if _is_empty(v) else label(v).lower() for v in distinct.tolist()])[places]


def _key(cell: str) -> str:
    """PsychoPy saves a key as a list of one: ['left']."""
    return re.sub(r"^\['([^']+)'\]$", r"\1", cell).lower()


def _punctuation_keys(
    table: Table,
    choice: str,
    target: str | None,
    answers: Mapping[Any, Any] | None,
    seconds: np.ndarray,
) -> set[str]:
    """Return the marks for no value that are keys here: pressed in time, and asked for."""
    pressed = set(compress(table.text(choice), seconds > 0))
    if target is not None:
        return pressed & _PUNCTUATION & set(table.text(target))
    if answers is not None:
        return pressed & _PUNCTUATION & set(map(str, answers.values()))
    return pressed & _PUNCTUATION if len(pressed) == 2 else set()


def _participants(table: Table, column: str) -> np.ndarray:
    """Return names as they are written, so that 3.1 and 3.10 are two. But 7.0 is 7."""
    names = _each(
        table.text(column), lambda c: "" if _is_blank(c) else re.sub(r"^(\d+)[.,]0$", r"\1", c)
    )
    distinct = set(names.tolist()) - {""}
    digits = all(name.isascii() and name.isdigit() for name in distinct)
    if digits and len({name.lstrip("0") for name in distinct}) == len(distinct):
        return _each(names.tolist(), lambda name: name.lstrip("0") or name[:1])
    return names


def _is_empty(values: Any) -> Any:
    values = np.asarray(values)
    return ~np.isfinite(values) if values.dtype.kind == "f" else values == ""


def _correctness(table: Table, column: str, responses: np.ndarray, rows: np.ndarray) -> np.ndarray:
    outcome = _each(responses.tolist(), lambda response: _CORRECTNESS.get(response, math.nan))
    for index in np.flatnonzero(np.isnan(outcome))[:1]:
        raise InputError(
            f"{table.where(rows[index])}: {responses[index].item()!r:.60} in column "
            f"{table.find(column)!r} means neither correct (1) nor wrong (0); "
            "if the column holds choices, name it as the choice column"
        )
    return outcome


def _answers(
    choices: np.ndarray, conditions: np.ndarray, answers: Mapping[Any, Any] | None, account: Account
) -> np.ndarray:
    """Return each trial's right choice, from `answers` or from the sign of its condition."""
    if answers is not None:
        known = {label(key): label(answer).lower() for key, answer in answers.items()}
        names = np.array([label(condition) for condition in conditions.tolist()])
        if unknown := sorted(set(names.tolist()) - set(known)):
            raise InputError(f"answers lacks the conditions {', '.join(unknown)}")
        return np.array([known[name] for name in names])
    options = np.unique(choices)
    signed = conditions.dtype.kind == "f" and conditions.min() < 0 < conditions.max()
    if not signed or len(options) != 2:
        raise InputError(
            f"cannot tell which of the choices ({_some(choices)}) is right; name a target column, "
            "give answers by condition, or use two choices and conditions of both signs"
        )
    second_goes_with_positive = np.sign(conditions) @ np.where(choices == options[1], 1, -1) >= 0
    negative, positive = options if second_goes_with_positive else options[::-1]
    choice = f"{str(positive)!r} is right from condition 0 up, and {str(negative)!r} below it"
    account.guess(choice, "name a target column or give answers if not")
    return np.array([negative, positive])[(conditions >= 0).astype(int)]


def _nearly_alike(names: np.ndarray) -> str | None:
    spellings: dict[str, str] = {}
    for name in np.unique(names).astype(str).tolist():
        if (other := spellings.setdefault(name.casefold().lstrip("0"), name)) != name:
            return f"both {other!r} and {name!r}"
    return None


def _some(values: np.ndarray) -> str:
    distinct = np.unique(values)
    return ", ".join(distinct[:6]) + (", ..." if len(distinct) > 6 else "")
