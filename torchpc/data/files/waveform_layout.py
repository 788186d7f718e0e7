"""What the columns of a long table of waveforms mean.

A column of labels is known by how it relates to time: each of its values holds for a whole
waveform, and so occurs at every time. A voltage does not.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchpc.data.files.account import listed
from torchpc.data.files.responses import Selection
from torchpc.data.files.tables import Table
from torchpc.data.files.waveform_tables import are_electrodes, counts_rows
from torchpc.errors import InputError

_USUAL_NAMES = {
    "condition": r"cond(ition)?|bin(label|descr)?|event|stim(ulus)?|trialtype",
    "participant": r"(participant|subject|subj?|person|erpset)(id|nr|no|number)?|id|pp",
    "trial": r"(trial|epoch)(id|nr|no|number)?",
    "channel": r"(ch|chan|channel)(name|label)?|electrode|sensor",
}
_VALUE = r"value|amplitude|voltage|[uµμ]v|signal"
_COVERAGE = 0.6  # The share of all times at which the values of a label occur, on average.


@dataclass(frozen=True)
class Layout:
    """The columns of a long table.

    Attributes:
        roles: The "condition", "participant", "trial" and "channel" columns that there are.
        labels: For each column of labels, the number of each row's label, by first appearance.
        values: The columns of voltages: channels, or without a column of conditions, conditions.
    """

    roles: dict[str, str]
    labels: dict[str, np.ndarray]
    values: list[str]


def groups(*codes: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of several columns of whole numbers, in sorted order."""
    joint = np.zeros(len(codes[0]), int)
    for code in codes:
        joint = np.unique(joint * (code.max() + 1) + code, return_inverse=True)[1]
    return joint


def determines(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether rows that are alike in the `first` column of codes are alike in the `second`."""
    return bool(groups(first, second).max() == groups(first).max())


def find_labels(table: Table, time_column: str, moments: np.ndarray) -> dict[str, np.ndarray]:
    """Return the codes of each column of labels. `moments` numbers the rows' times."""
    labels, needed = {}, _COVERAGE * (moments.max() + 1)
    for name in table.columns:
        cells = table.text(name)
        if name != time_column and len(set(cells)) * needed <= len(cells):
            code = _codes(cells)
            if groups(code, moments).max() + 1 >= needed * (code.max() + 1):
                labels[name] = code
    return labels


def find_layout(
    table: Table,
    labels: dict[str, np.ndarray],
    moments: np.ndarray,
    named: Mapping[str, str],
    asked: Selection,
) -> Layout:
    """Complete the roles that the user has `named` with those that the columns' names suggest."""
    named = {role: table.find(name) for role, name in named.items()}
    roles = {role: name for role, name in named.items() if role in _USUAL_NAMES}
    labels = labels | {name: _codes(table.text(name)) for name in roles.values()}
    for role in [role for role in _USUAL_NAMES if role not in roles]:
        free = {name: code for name, code in labels.items() if name not in roles.values()}
        if name := _suggested(table, role, free):
            roles[role] = name
            table.account.guess(f"{name!r} names the {role}", f"set {role}_column")

    in_columns = None if "channel" in roles else asked.channels
    in_columns = in_columns if "condition" in roles else asked.conditions
    values = list(map(table.find, [named["value"]] if "value" in named else in_columns or []))
    values = values or _value_columns(table, labels, moments, named["time"])
    if len(values) > 1 and {"condition", "channel"} <= roles.keys():
        called = [name for name in values if re.fullmatch(_VALUE, _bare(name))]
        if len(called) != 1:
            raise InputError(f"{table.source}: set value_column to one of {listed(values)}")
        values = called
    lacks_conditions = len(values) == 1 or are_electrodes(values) or asked.channels
    by_channel = "channel" in roles and len(values) > 1
    if "condition" not in roles and lacks_conditions and not (asked.conditions or by_channel):
        others = [name for name in labels if name not in roles.values()]
        hint = f" to one of {listed(others)}" if others else ""
        raise InputError(
            f"{table.source}: no column is known to hold the conditions, and {listed(values)} "
            f"would be channels; set condition_column{hint}"
        )
    return Layout(roles, {n: code for n, code in labels.items() if n not in values}, values)


def _suggested(table: Table, role: str, labels: Mapping[str, np.ndarray]) -> str | None:
    found = [name for name in labels if re.fullmatch(_USUAL_NAMES[role], _bare(name))]
    if any(not np.array_equal(labels[found[0]], labels[name]) for name in found):
        raise InputError(
            f"{table.source}: each of {listed(found)} could name the {role}; set {role}_column"
        )
    joined = getattr(table, "file_column", None) if role == "participant" else None
    return found[0] if found else joined


def _value_columns(
    table: Table, labels: Mapping[str, np.ndarray], moments: np.ndarray, time_column: str
) -> list[str]:
    def is_voltage(name: str) -> bool:
        if name == time_column or name in labels or not table.is_numeric(name):
            return False
        numbers = table.numbers(name)
        by_time = np.empty(moments.max() + 1)
        by_time[moments] = numbers
        another_clock = len(moments) > len(by_time) and (by_time[moments] == numbers).all()
        return not (another_clock or counts_rows(table, name))

    if values := list(filter(is_voltage, table.columns)):
        return values
    raise InputError(f"{table.source} has no column of voltages; set value_column or channels")


def _codes(cells: list[str]) -> np.ndarray:
    numbers = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
    return np.fromiter(map(numbers.__getitem__, cells), int, len(cells))


def _bare(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())
