"""From a file's rows to named columns, without notes, totals and an index column."""

import re
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as arrow

from torchpc._checks import require_memory
from torchpc.data.files.account import Account
from torchpc.data.files.cells import is_missing, is_number, is_text, mostly_numbers
from torchpc.data.files.columns import Column
from torchpc.data.files.sheets import SAMPLE, SPLIT_IT, Row, Sheet
from torchpc.data.files.table_header import (
    column,
    filled,
    find_header,
    has_row_names,
    is_comment,
    is_units,
)
from torchpc.errors import InputError

_INDEX_NAME = re.compile(r"|unnamed: ?\d+|\.\.\.1|__index_level_0__", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"#|index|level_0|row|no\.|nr\.?", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average)\s*:?", re.IGNORECASE)


@dataclass
class Layout:
    """A table's named columns.

    Attributes:
        names: The name of each column.
        columns: Their cells.
        lines: Each row's line in the file, or its number if the format has no lines.
        unit: "line" or "row", accordingly.
        origin: Where the names come from, for messages; None if the file gives none.
        delimiter: What parted the cells, in a text file.
        index: The numbers in a column that only numbered the rows.
        empty_rows: The lines of rows that were left out because all their cells are empty.
    """

    names: list[str]
    columns: list[Column]
    lines: np.ndarray
    unit: str = "row"
    origin: str | None = "its columns are"
    delimiter: str | None = None
    index: np.ndarray | None = None
    empty_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))


def find_layout(sheet: Sheet, header: int | bool | None, account: Account) -> Layout:
    """Part the rows into names and data. `header` is a line, or whether there is one, if known."""
    if not len(sheet):
        raise InputError(f"{sheet.source} is empty")
    account.count("rows", found=len(sheet) + len(sheet.empty_lines))
    head, start = find_header(sheet, header, account)
    above = sheet.lines[: start - (head is not None)]
    like_data = any(
        len(row.cells) == sheet.widths[-1] and sum(map(is_number, row.cells)) > 1
        for row in sheet.rows(slice(len(above)) if header is None else slice(0))
    )
    _leave_out(account, f"above the {'header' if head else 'data'}", above, warn=like_data)
    _leave_out(account, "header", np.array([head.line] if head else []))
    _leave_out(account, "empty", sheet.empty_lines)
    body = _without_notes(sheet, head, np.arange(start, len(sheet)), account)
    if not len(body):
        raise InputError(f"{sheet.source} has no rows of data below line {sheet.lines[-1]}")

    names = [" ".join(cell.split()) for cell in head.cells] if head else []
    width = max(len(names), int(sheet.widths[body].max()))
    require_memory(f"the {width:,} columns of {sheet.source}", 16 * width * len(sheet), SPLIT_IT)
    if head and sheet.delimiter and has_row_names(head, sheet.rows(body[:SAMPLE])):
        names.insert(0, "")
    elif head and len(above) and above[-1] == head.line - 1:
        (upper,) = sheet.rows(slice(start - 2, start - 1))
        if sheet.delimiter is None or len(upper.cells) >= len(names):  # Else a title with a comma.
            names = _with_upper_names(names, upper, account)
    columns = [sheet.column(place, body) for place in range(width)]
    if sheet.delimiter:
        _require_even(sheet, len(names), body, columns)
    if head is None and header is None:
        account.guess("there is no header, so columns are numbered", "set header to its line")
    origin = head and f"the header on line {head.line} names"
    names += [""] * (width - len(names))
    return Layout(names, columns, sheet.lines[body], "line", origin, sheet.delimiter)


def drop_idle_columns(layout: Layout, account: Account) -> None:
    """Remove the empty columns and an index, and name the nameless by their place."""
    account.count("columns", found=len(layout.columns))
    pairs = list(zip(layout.names, layout.columns, strict=True))
    empty = {place for place, (name, cells) in enumerate(pairs) if not name and cells.is_empty()}
    account.leave_out("columns", "empty", [f"column {place + 1}" for place in sorted(empty)])
    pairs = [pair for place, pair in enumerate(pairs) if place not in empty]
    while layout.origin and len(pairs) > 1 and _is_index(*pairs[0]):
        name, cells = pairs.pop(0)
        layout.index = cells.whole_numbers()
        account.leave_out("columns", "row numbers", [name or "unnamed"])
    layout.names = [name or str(number) for number, (name, _) in enumerate(pairs, start=1)]
    layout.columns = [cells for _, cells in pairs]


def _leave_out(account: Account, reason: str, lines: np.ndarray, *, warn: bool = False) -> None:
    account.leave_out("rows", reason, (f"line {n}" for n in lines), count=len(lines), warn=warn)


def _with_upper_names(names: list[str], upper: Row, account: Account) -> list[str]:
    """Complete a header of two rows, in which merged cells leave names empty or repeated."""
    above = (upper.cells + [""] * len(names))[: len(names)]
    is_detail = is_comment(upper) or any(is_number(c) or c.endswith(":") for c in upper.cells)
    if is_detail or filled(upper) < 2:
        return names
    groups = [next(filter(None, above[place::-1]), "") for place in range(len(names))]
    full = [
        f"{group} {name}".strip() if name and names.count(name) > 1 else name or over
        for name, over, group in zip(names, above, groups, strict=True)
    ]
    if full != names:
        choice = f"line {upper.line} completes the names in the header"
        account.guess(choice, "remove that line if it is a title")
    return full


def _without_notes(
    sheet: Sheet, head: Row | None, body: np.ndarray, account: Account
) -> np.ndarray:
    """The rows without comments, units, repeats of the header, and notes or totals at the foot."""
    for reason, warn, rows in list(_notes_among(sheet, head, body)):
        _leave_out(account, reason, sheet.lines[rows], warn=warn)
        body = body[~np.isin(body, rows)] if rows else body

    def drop(reason: str, row: Row, what: str) -> None:
        _leave_out(account, reason, np.array([row.line]))
        account.warn(f"{sheet.source}, line {row.line}: left out {what}")

    first = sheet.rows(body[:SAMPLE])
    if head and len(first) > 1 and is_units(first[0], first[1:]):
        drop("units", first[0], f"the units {' '.join(first[0].cells)}")
        body = body[1:]
    last = sheet.rows(body[-2 * SAMPLE :])
    while len(last) > 1 and (label := _footer(last[-1], last[-SAMPLE:-1])):
        drop("total or note", last.pop(), f"{label!r:.60}")
        body = body[:-1]
    return body


def _notes_among(
    sheet: Sheet, head: Row | None, body: np.ndarray
) -> Iterator[tuple[str, bool, list[int]]]:
    """Comments and repeats of the header: the reason, whether they might be data, and the rows."""
    starts = sheet.column(0, body).cells
    repeat = head.cells if head and any(map(is_text, head.cells)) and filled(head) > 1 else None
    marked = arrow.starts_with(starts, "#")
    if repeat:
        marked = arrow.or_(marked, arrow.equal(starts, repeat[0]))
    which = body[marked.to_numpy().astype(bool)]
    if not len(which):
        return
    suspects = dict(zip(which.tolist(), sheet.rows(which), strict=True))
    data = [row for row in sheet.rows(body[:SAMPLE]) if not is_comment(row)]
    width = statistics.median_high(len(row.cells) for row in data or suspects.values())
    numeric = [place for place in range(width) if mostly_numbers(column(data, place))]

    def fits(row: Row) -> bool:
        spans = len(row.cells) == width and filled(row) >= min(2, width)
        return spans and not any(is_text(row.cells[place]) for place in numeric)

    repeats = {index for index, row in suspects.items() if row.cells == repeat}
    hashed = [index for index, row in suspects.items() if is_comment(row) and index not in repeats]
    yield "header again", not numeric, sorted(repeats)
    yield "comment", False, [index for index in hashed if not fits(suspects[index])]
    # "#2 pencil" is a name, but "# pencil" may be a row that someone has switched off.
    off = [index for index in hashed if suspects[index].cells[0][1:2] in ("", " ")]
    yield "commented out with #", True, [index for index in off if fits(suspects[index])]


def _footer(last: Row, above: list[Row]) -> str | None:
    """The label of a last row that is a total or a note, and no data."""
    place, label = next((place, cell) for place, cell in enumerate(last.cells) if cell)
    cells = column(above, place)
    if not is_text(label) or label in cells:
        return None
    wide = statistics.median_high(map(filled, above)) > 1
    apart = last.line > above[-1].line + 1
    is_note = filled(last) == 1 and wide + apart + mostly_numbers(cells) >= 2
    return label if is_note or _SUMMARY.fullmatch(label) else None


def _require_even(sheet: Sheet, width: int, body: np.ndarray, columns: list[Column]) -> None:
    """Refuse rows in which cells may have slid into the wrong columns."""
    widths = sheet.widths[body]
    typical = statistics.mode(widths[:SAMPLE].tolist())
    width = width or typical
    long = np.zeros(len(body), bool)
    for cells in columns[width:]:
        long |= ~cells.where(is_missing)
    short = (widths < min(width, typical)) & (sheet.delimiter != "\t")
    for row in np.flatnonzero(long | short)[:1]:
        hint = "put quotes around a cell that holds the delimiter"
        raise InputError(
            f"{sheet.source}, line {sheet.lines[body[row]]}: the table has {width} columns parted "
            f"by {sheet.delimiter!r}, but this row has {widths[row]}; "
            f"{hint if long[row] else 'leave a delimiter for each empty cell'}"
        )


def _is_index(name: str, cells: Column) -> bool:
    """Whether a first column only numbers the rows."""
    unnamed = _INDEX_NAME.fullmatch(name)
    numbers = cells.whole_numbers() if unnamed or _COUNTER_NAME.fullmatch(name) else None
    if numbers is None:
        return False
    steps = np.diff(np.sort(numbers) if unnamed else numbers)
    return bool(steps.all() if unnamed else numbers[0] <= 1 and (steps == 1).all())
