"""From a file's rows to named columns, without notes, totals and an index column."""

import re
import statistics
import warnings
from typing import NamedTuple

from torchpc.data.files.cells import is_missing, is_text, mostly_numbers
from torchpc.data.files.table_files import SAMPLE, Row, Sheet
from torchpc.data.files.table_header import (
    column,
    filled,
    has_row_names,
    is_comment,
    is_units,
    split_header,
)
from torchpc.errors import InputError

_INDEX_NAME = re.compile(r"|unnamed: ?\d+|\.\.\.1", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"#|index|level_0|row|no\.|nr\.?", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average)\s*:?", re.IGNORECASE)


class Layout(NamedTuple):
    """A table's named columns of cells, and the line of each row."""

    names: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    header_line: int | None


def find_layout(sheet: Sheet, header: int | bool | None) -> Layout:
    """Part the rows into names and data. `header` is a line, or whether there is one, if known."""
    if not sheet.rows:
        raise InputError(f"{sheet.source} is empty")
    head, body = split_header(sheet, header)
    body = _without_notes(sheet.source, head, body)
    if not body:
        raise InputError(f"{sheet.source} has no rows of data below line {sheet.rows[-1].line}")
    names = [" ".join(cell.split()) for cell in head.cells] if head else []
    if head and sheet.delimiter and has_row_names(head, body):
        names.insert(0, "")
    if sheet.delimiter:
        _require_even(sheet, len(names) or _typical_width(body), body)
    width = max(len(names), *(len(row.cells) for row in body))
    names += [""] * (width - len(names))
    padded = (
        cells if len(cells) == width else cells + [""] * (width - len(cells)) for _, cells in body
    )
    found = [(n, c) for n, c in zip(names, zip(*padded, strict=True), strict=True) if n or any(c)]
    while head and len(found) > 1 and _is_index(*found[0]):
        del found[0]
    return Layout(
        [name or str(number) for number, (name, _) in enumerate(found, start=1)],
        [cells for _, cells in found],
        [row.line for row in body],
        head.line if head else None,
    )


def _typical_width(rows: list[Row]) -> int:
    return statistics.mode(len(row.cells) for row in rows[:SAMPLE])


def _without_notes(source: str, head: Row | None, body: list[Row]) -> list[Row]:
    """The rows without comments, units, repeats of the header, and notes or totals at the foot."""
    repeat = head.cells if head and any(map(is_text, head.cells)) and filled(head) > 1 else None
    body = [row for row in body if row.cells != repeat and not is_comment(row)]
    if head and len(body) > 1 and is_units(body[0], body[1:SAMPLE]):
        line, units = body.pop(0)
        warnings.warn(f"{source}, line {line}: left out the units {' '.join(units)}", stacklevel=2)
    while len(body) > 1 and (label := _footer(body[-1], body[-SAMPLE:-1])):
        warnings.warn(f"{source}, line {body.pop().line}: left out {label!r:.60}", stacklevel=2)
    return body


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


def _require_even(sheet: Sheet, width: int, body: list[Row]) -> None:
    """Refuse rows in which cells may have slid into the wrong columns."""
    typical = _typical_width(body)
    for row in body:
        if len(row.cells) > width and not all(map(is_missing, row.cells[width:])):
            hint = "; put quotes around a cell that holds the delimiter"
        elif len(row.cells) < min(width, typical) and sheet.delimiter != "\t":
            hint = "; leave a delimiter for each empty cell"
        else:
            continue
        raise InputError(
            f"{sheet.source}, line {row.line}: the table has {width} columns parted by "
            f"{sheet.delimiter!r}, but this row has {len(row.cells)}{hint}"
        )


def _is_index(name: str, cells: tuple[str, ...]) -> bool:
    """Whether a first column only numbers the rows."""
    if not all(cell.isascii() and cell.isdigit() for cell in cells):
        return False
    if _INDEX_NAME.fullmatch(name):
        return len(set(cells)) == len(cells)
    counts = all(cell == str(row + (cells[0] == "1")) for row, cell in enumerate(cells))
    return counts and bool(_COUNTER_NAME.fullmatch(name))
