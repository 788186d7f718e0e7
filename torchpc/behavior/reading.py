"""Reading trials from a table, and counting those that cannot be used."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchpc._checks import require_choice, require_positive
from torchpc.behavior.trials import LONGEST_MEDIAN_SECONDS, Trials, label
from torchpc.data.files.cells import is_missing, is_text
from torchpc.data.files.tables import Table, read_table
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
_CORRECTNESS = dict.fromkeys(("1", "1.0", "true", "yes", "y", "correct"), 1.0)
_CORRECTNESS |= dict.fromkeys(("0", "0.0", "false", "no", "n", "incorrect", "wrong", "error"), 0.0)


def read_trials(
    path: str | os.PathLike[str] | Table,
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
        path: A CSV, TSV or .xlsx file, or the result of `read_table`.
        rt: The column of reaction times. Empty, zero and negative ones mark missed trials.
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
    table = path if isinstance(path, Table) else read_table(path)
    if choice is None and (target is not None or answers is not None):
        raise InputError("target and answers are compared with choices; name the choice column too")
    if (response := choice or correct) is None:
        raise InputError("name a column of correctness or one of choices")
    seconds = _seconds(table, rt, unit)
    conditions = np.ones(len(table)) if condition is None else _values(table, condition)
    people = None if participant is None else _labels(table, participant)
    responses = _labels(table, response, fold=True)
    reasons = {
        "no response": ~(np.isfinite(seconds) & (seconds > 0)),
        f"empty {response}": (responses == "") | np.isin(responses, _MISSED),
        f"empty {condition}": _is_empty(conditions),
    }
    if people is not None:
        reasons[f"empty {participant}"] = people == ""
    right = None if target is None else _labels(table, target, fold=True)
    if right is not None:
        reasons[f"empty {target}"] = right == ""
    reasons[f"faster than {min_rt:g} s"] = seconds < min_rt
    if max_rt is not None:
        reasons[f"slower than {max_rt:g} s"] = seconds > max_rt

    kept, left_out = np.ones(len(table), dtype=bool), {}
    for reason, applies in reasons.items():
        if count := int((kept & applies).sum()):
            left_out[reason] = count
        kept &= ~applies
    if not kept.any():
        raise InputError(f"{table.source} has no usable trials: {describe_left_out(left_out)}")

    responses, conditions = responses[kept], conditions[kept]
    if choice is None:
        outcome = _correctness(table, response, responses, np.flatnonzero(kept))
    else:
        expected = _answers(responses, conditions, answers) if right is None else right[kept]
        if not np.isin(responses, expected).any():
            raise InputError(
                f"{table.source}: the choices ({_some(responses)}) and the right answers "
                f"({_some(expected)}) have no value in common; code them alike"
            )
        outcome = responses == expected
    who = None if people is None else people[kept]
    for column, names in ((condition, conditions), (participant, who)):
        if names is not None and (alike := _differing_only_in_case(names)):
            # They are not merged, because "AA" and "Aa" may be two conditions.
            message = f"{table.source}: column {column!r} has {alike}, which are kept apart"
            warnings.warn(message, stacklevel=2)
    return Trials(conditions, outcome, seconds[kept], participant=who, left_out=left_out)


def describe_left_out(left_out: Mapping[str, int]) -> str:
    """Return the counts as a phrase."""
    reasons = ", ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
    return f"{sum(left_out.values()):,} left out ({reasons})" if left_out else "none left out"


def _check_limits(min_rt: float, max_rt: float | None) -> None:
    require_positive("min_rt", min_rt, or_zero=True)
    if max_rt is not None:
        require_positive("max_rt", max_rt)
    if min_rt > LONGEST_MEDIAN_SECONDS or (max_rt or 0) > 30 * LONGEST_MEDIAN_SECONDS:
        raise InputError("min_rt and max_rt are in seconds, whatever the unit of the table")


def _seconds(table: Table, column: str, unit: str | None) -> np.ndarray:
    times = table.numbers(column, missing=_MISSED)
    answered = times[np.isfinite(times) & (times > 0)]
    if unit is not None:
        require_choice("unit", unit, _PER_SECOND)
    if not len(answered):
        return times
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
    # Rounding to nanoseconds makes both units give the very same numbers.
    return (times / _PER_SECOND[unit or plausible[0]]).round(9)


def _values(table: Table, column: str) -> np.ndarray:
    """Return a column as numbers if it is numeric, else as text; empty is NaN or ""."""
    if table.is_numeric(column):
        return table.numbers(column, missing=_MISSED)
    return _text(table.text(column))


def _text(cells: list[str]) -> np.ndarray:
    # "none" is a usual name for a condition.
    kept = ["" if is_missing(cell) and cell.lower() != "none" else cell for cell in cells]
    return np.array(kept, dtype=str)


def _labels(table: Table, column: str, *, fold: bool = False) -> np.ndarray:
    """Return a column as text, in which 1 and 1.0 are spelled alike; empty is ""."""
    cells = table.text(column)
    # Names may mix with numbers here, as in 1, 0, "wrong", or participants 7 and "7b".
    values = _text(cells) if any(map(is_text, set(cells))) else _values(table, column)
    text = np.array(["" if _is_empty(one) else label(one) for one in values.tolist()], dtype=str)
    return np.char.lower(text) if fold else text


def _is_empty(values: Any) -> Any:
    values = np.asarray(values)
    return ~np.isfinite(values) if values.dtype.kind == "f" else values == ""


def _correctness(table: Table, column: str, responses: np.ndarray, rows: np.ndarray) -> np.ndarray:
    outcome = np.array([_CORRECTNESS.get(response, math.nan) for response in responses])
    for index in np.flatnonzero(np.isnan(outcome))[:1]:
        raise InputError(
            f"{table.where(rows[index])}: {responses[index].item()!r:.60} in column "
            f"{table.find(column)!r} means neither correct (1) nor wrong (0); "
            "if the column holds choices, name it as the choice column"
        )
    return outcome


def _answers(
    choices: np.ndarray, conditions: np.ndarray, answers: Mapping[Any, Any] | None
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
    return np.array([negative, positive])[(conditions >= 0).astype(int)]


def _differing_only_in_case(names: np.ndarray) -> str | None:
    spellings: dict[str, str] = {}
    for name in np.unique(names).astype(str).tolist():
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            return f"both {other!r} and {name!r}"
    return None


def _some(values: np.ndarray) -> str:
    distinct = np.unique(values)
    return ", ".join(distinct[:6]) + (", ..." if len(distinct) > 6 else "")
