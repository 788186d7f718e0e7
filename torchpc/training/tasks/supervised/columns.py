"""From a table's columns to a network's inputs, by codes learned on the training rows."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpc._checks import require_memory
from torchpc.data.files import cells as cell_text
from torchpc.data.files import dates
from torchpc.data.files.account import listed, span
from torchpc.data.files.tables import Table
from torchpc.errors import InputError

Code = dict[str, Any]
"""A column's `name` and `kind`, and what turns its cells into numbers. Plain data.

A "number" or "date" has the `mean`, `std`, `low` and `high` of the training rows, whether they have
`gaps`, and the `periods` of a date's cycles in days. A "category" or "words" has its `values`.
"""

MOST_VALUES = 256
_PERIODS = (1.0, 7.0, 365.2425)
_WORD = re.compile(r"[^\W\d_]{2,}")
_WHOLE = re.compile(r"-?\d+([.,](0|00|0000+)|\.\d+e[-+]\d+)")  # But 2.000 may be 2000.
_FAR = 10.0  # Standard deviations beyond the training range.


def words_among_numbers(table: Table, name: str) -> list[str] | None:
    """Return the few words, such as "unknown", in a column of numbers. None for any other."""
    if table.is_numeric(name):
        return []
    counts = Counter(table.text(name))
    if sum(map(cell_text.is_number, list(counts)[:100])) <= 10:
        return None
    words = sorted({cell.lower() for cell in counts if cell_text.is_text(cell)})
    if len(words) > 5:
        return None
    choice = f"in column {name!r}, {listed(map(repr, words))} means no value"
    table.account.guess(choice, "list it in categorical if it holds names", warn=True)
    return words


def numbers(table: Table, name: str, missing: Sequence[str] = ()) -> np.ndarray:
    """Return a column's finite numbers, with NaN for its empty cells."""
    values = table.numbers(name, missing=missing)
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise InputError(f"{table.where(row)}: column {name!r} holds an infinite value")
    return values


def categories(table: Table, name: str) -> list[str]:
    """Return a column's cells as names, in which 2.0 is 2, as it is in a spreadsheet."""
    cells = table.text(name)
    names = {c: f"{float(c.replace(',', '.')):.15g}" for c in set(cells) if _WHOLE.fullmatch(c)}
    return [names.get(cell, cell) for cell in cells]


def learn_code(table: Table, name: str, rows: np.ndarray, kind: str | None = None) -> Code | str:
    """Return a column's code, from the training `rows` alone; or else why it is of no use."""
    missing = None if kind == "category" else words_among_numbers(table, name)
    if missing is None and kind != "number":
        if kind == "category" or not table.is_date(name):
            return _learn_texts(table, name, rows, always_categories=kind == "category")
        forms = list(dates.readings(_written(table, name)))
        form = forms[0] if len(forms) == 1 and "%" in forms[0] else None
        code: Code = {"name": name, "kind": "date", "format": form}
    else:
        code = {"name": name, "kind": "number", "missing": missing or []}
    values = _values(table, code)[rows]
    given = values[~np.isnan(values)]
    gaps = len(given) < len(values)
    if not len(given) or (given.min() == given.max() and not gaps):
        return "the same in all training rows"
    low, high = float(given.min()), float(given.max())
    std = float(given.std()) if high > low else 1.0
    cycles = [p for p in _PERIODS if code["kind"] == "date" and high - low >= 1.5 * p]
    periods = [period for period in cycles if np.ptp(given % period) > 1e-6]
    scaling = {"mean": float(given.mean()), "std": std, "low": low, "high": high}
    return code | scaling | {"gaps": gaps, "periods": periods}


def _learn_texts(table: Table, name: str, rows: np.ndarray, always_categories: bool) -> Code | str:
    cells = categories(table, name)
    counts = Counter(cells[row].casefold() for row in rows)
    if len(counts) == 1:
        return "the same in all training rows"
    common = [cell for cell, count in counts.most_common(MOST_VALUES) if count > 1]
    filled = len(rows) - counts[""]
    if common and (always_categories or 2 * sum(counts[c] for c in common if c) >= filled):
        return {"name": name, "kind": "category", "values": sorted(common)}
    uses = Counter(word for row in rows for word in _words(cells[row]))
    if words := [word for word, count in uses.most_common(2 * MOST_VALUES) if 2 < count < filled]:
        return {"name": name, "kind": "words", "values": sorted(words)}
    if 4 * sum(counts[cell] for cell in common if cell) >= filled:
        return {"name": name, "kind": "category", "values": sorted(common)}
    return "text that hardly recurs"


def width(code: Code) -> int:
    """Return the number of inputs that a column becomes."""
    if "values" in code:
        return len(code["values"])
    return 1 + int(code["gaps"]) + 2 * len(code["periods"])


def encode(table: Table, codes: Sequence[Code], *, new: bool = False) -> np.ndarray:
    """Return the inputs, (rows, total width). For a `new` table, warn of what training lacked."""
    if absent := [code["name"] for code in codes if code["name"] not in table]:
        raise InputError(
            f"{table.source} lacks the column(s) {listed(absent)}, which the model was trained "
            f"on; it has {listed(table.columns, most=30)}"
        )
    edges = np.cumsum([0, *map(width, codes)])
    what = f"{table.source}, as {len(table):,} rows of {edges[-1]:,} inputs,"
    require_memory(what, 8 * len(table) * edges[-1], "ignore some text columns, or use fewer rows")
    inputs = np.zeros((len(table), edges[-1]), np.float32)
    for code, start, end in zip(codes, edges, edges[1:], strict=False):
        (_mark_texts if "values" in code else _scale)(table, code, inputs[:, start:end], new)
    return inputs


def _scale(table: Table, code: Code, inputs: np.ndarray, new: bool) -> None:
    """Fill in the standardized value, a mark for a gap, and the phases. A gap gets the mean."""
    values, name = _values(table, code), code["name"]
    gaps = np.isnan(values)
    phases = [2 * np.pi * values / period for period in code["periods"]]
    parts = [(values - code["mean"]) / code["std"], *[gaps] * code["gaps"]]
    inputs[:] = np.nan_to_num(np.stack([*parts, *np.sin(phases), *np.cos(phases)], axis=1))
    if not new:
        return
    if gaps.any() and not code["gaps"]:
        table.account.warn(
            f"{table.where(int(gaps.argmax()))}: column {name!r} is empty, as it never was in "
            f"training; {gaps.sum():,} such cell(s) get its mean"
        )
    beyond = np.fmax(code["low"] - values, values - code["high"]) / code["std"]
    if (beyond > _FAR).any() or 2 * (beyond > 0).sum() > max(len(values), 8):
        known = span(np.array([code["low"], code["high"]]))
        ranges = f" (it runs from {span(values)}, and ran from {known}; is it in another unit?)"
        table.account.warn(
            f"{table.where(int(np.nanargmax(beyond)))}: column {name!r} lies outside the range "
            f"of the training rows{ranges * (code['kind'] == 'number')}"
        )


def _mark_texts(table: Table, code: Code, inputs: np.ndarray, new: bool) -> None:
    """Put a 1 at each cell's category, or at each of its words."""
    places = {value: place for place, value in enumerate(code["values"])}
    cells = categories(table, code["name"])
    if code["kind"] == "words":
        for row, cell in enumerate(cells):
            inputs[row, [places[word] for word in _words(cell) if word in places]] = 1
        return
    found = np.array([places.get(cell.casefold(), -1) for cell in cells])
    inputs[found >= 0, found[found >= 0]] = 1
    if new and len(unknown := np.flatnonzero(found < 0)):
        table.account.warn(
            f"{table.where(unknown[0])}: {cells[unknown[0]]!r:.60} in column {code['name']!r} was "
            f"rare or absent in training; {len(unknown):,} such cell(s) count as no category"
        )


def _values(table: Table, code: Code) -> np.ndarray:
    name = code["name"]
    if code["kind"] == "number":
        return numbers(table, name, code["missing"])
    try:
        moments = table.dates(name)
    except InputError:  # A few new rows may have no date, or none that tells day from month.
        texts = _written(table, name)
        found = dates.readings(texts, code["format"]) if texts and code["format"] else {}
        if texts and len(found) != 1:
            raise
        known = dict(zip(texts, next(iter(found.values()), ()), strict=True))
        moments = np.array([known.get(cell) for cell in table.text(name)], "datetime64[us]")
    return (moments - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _written(table: Table, name: str) -> list[str]:
    return [cell for cell in dict.fromkeys(table.text(name)) if not cell_text.is_missing(cell)]


def _words(cell: str) -> dict[str, None]:
    """Each word once. Unlike a set's, the order is the same in every process."""
    return dict.fromkeys(_WORD.findall(cell.casefold()))
