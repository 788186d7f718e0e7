"""Finding the table among a file's rows: its header, and what is title, comment or index."""

import re
import statistics
import warnings
from typing import NamedTuple

from torchpc.data._cells import is_missing, is_number, is_text
from torchpc.data._table_files import SAMPLE, Row, Sheet
from torchpc.errors import InputError

_INDEX_NAME = re.compile(r"|unnamed: ?\d+|\.\.\.1", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"#|index|level_0|row|no\.|nr\.?", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average)\s*:?", re.IGNORECASE)


class Layout(NamedTuple):
    """A table's named columns of cells, and the line of each row."""

    names: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    has_header: bool


def find_layout(sheet: Sheet, header: int | bool | None) -> Layout:
    """Part the rows into names and data. `header` is a line, or whether there is one, if known."""
    if not sheet.rows:
        raise InputError(f"{sheet.source} is empty")
    head, body = _part(sheet, header)
    body = _without_notes(sheet.source, head, body)
    if not body:
        raise InputError(f"{sheet.source} has no rows of data below line {sheet.rows[-1].line}")
    names = [" ".join(cell.split()) for cell in head.cells] if head else []
    if head and _has_row_names(sheet, names, body):
        names.insert(0, "")
    if sheet.delimiter:
        _require_even(sheet, len(names) or _typical_width(body), body)
    width = max(len(names), *(len(row.cells) for row in body))
    names += [""] * (width - len(names))
    padded = (row.cells + [""] * (width - len(row.cells)) for row in body)
    found = [(n, c) for n, c in zip(names, zip(*padded, strict=True), strict=True) if n or any(c)]
    if head and len(found) > 1 and _is_index(*found[0]):
        del found[0]
    return Layout(
        [name or str(number) for number, (name, _) in enumerate(found, start=1)],
        [cells for _, cells in found],
        [row.line for row in body],
        head is not None,
    )


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _typical_width(rows: list[Row]) -> int:
    return statistics.mode(len(row.cells) for row in rows[:SAMPLE])


def _is_comment(row: Row) -> bool:
    """Whether a row starts with #, other than as in #1, #N/A or a color such as #ff0000."""
    first = row.cells[0]
    return first[:1] == "#" and not re.fullmatch(r"#(\d+|[0-9a-fA-F]{6}|[A-Z/0]+[!?]?)", first)


def _part(sheet: Sheet, header: int | bool | None) -> tuple[Row | None, list[Row]]:
    rows = sheet.rows
    if header is not None and not isinstance(header, bool):
        for index, row in enumerate(rows):
            if row.line == header:
                return _uncommented(row), rows[index + 1 :]
        raise InputError(f"{sheet.source}, line {header}: there is no header on that line")
    sample = [(i, row) for i, row in enumerate(rows[: 5 * SAMPLE]) if not _is_comment(row)]
    if not sample:
        raise InputError(f"{sheet.source} holds only comments")
    later = [row for _, row in sample[len(sample) // 2 :]]
    typical = statistics.median_high(map(_filled, later))

    # The data start with the first row of numbers that is about as full as the later rows.
    def is_data(row: Row) -> bool:
        labeled = row.cells[0].endswith((":", "="))  # As in "Rate:, 1000".
        return _filled(row) >= typical and any(map(is_number, row.cells)) and not labeled

    first = next((index for index, row in sample if is_data(row)), None)
    above = [(index, row) for index, row in sample if first is None or index < first]
    if (
        first is not None
        and header is not False
        and _names_by_numbers(rows[first], rows[first + 1 :])
    ):
        named = any(_filled(row) >= _filled(rows[first]) for _, row in above)
        if not named:
            return rows[first], rows[first + 1 :]

    # The header is the fullest row above the data. It may lack a name for an index column.
    def rank(item: tuple[int, Row]) -> tuple[int, int]:
        index, row = item
        # Of equally full rows, the first after the last gap, since rows of text may follow it.
        gaps = sum(rows[i].line - rows[i - 1].line > 1 for i in range(1, index + 1))
        if first is None:
            return _filled(row) + (not row.cells[0]) >= typical, -index
        spaced = all(rows[i + 1].line - rows[i].line > 1 for i in range(first, len(sample) - 1))
        return _filled(row), index if typical == 1 else 0 if spaced else gaps

    options = [
        (index, row)
        for index, row in above[:50]
        if not row.cells[0].endswith((":", "=")) and any(map(is_text, row.cells))
        if _filled(row)
        >= typical - (not row.cells[0] or _has_row_names(sheet, row.cells, rows[index + 1 :]))
        or (_filled(row) > 1 and not any(map(is_number, row.cells)) and index + 1 == first)
    ]
    if header is False:
        start = min((index for index, _ in options), default=first or 0)
        return None, rows[start:]
    start = max(options, key=rank)[0] if options else None
    if start is not None:
        return rows[start], rows[start + 1 :]
    # Rows with gaps may come before the first full one.
    first = first or 0
    while first and not any(map(is_text, rows[first - 1].cells)):
        first -= 1
    if first and _is_comment(rows[first - 1]):  # As numpy.savetxt writes a header.
        head = _uncommented(rows[first - 1])
        if len(rows[first - 1].cells) > 1 and len(head.cells) == len(rows[first].cells):
            return head, rows[first:]
        if rows[first - 1].cells[0] == "#" and _filled(rows[first - 1]) == typical:
            return rows[first - 1], rows[first:]
    return (rows[first], rows[first + 1 :]) if header else (None, rows[first:])


def _uncommented(row: Row) -> Row:
    if not _is_comment(row):
        return row
    first = row.cells[0].lstrip("# ")
    return Row(row.line, [first, *row.cells[1:]] if first else row.cells[1:])


def _names_by_numbers(row: Row, below: list[Row]) -> bool:
    """Whether a row with numbers in it is a header all the same, as in time,1,2 or 0,1,2."""
    below = below[:SAMPLE]
    for place, cell in enumerate(row.cells):
        column = [other.cells[place] for other in below if place < len(other.cells)]
        if is_text(cell) and cell not in column and any(column):
            numeric = sum(map(is_number, column)) > sum(map(is_text, column))
            # Above labels, a word must be a name if the labels repeat and it does not.
            if numeric or len(set(column)) <= len(column) / 4:
                return True
    cells = row.cells[1:] if not row.cells[0] else row.cells
    counted = len(cells) > 1 and cells == [str(number) for number in range(len(cells))]
    whole = all(cell.isdigit() for other in below for cell in other.cells[-len(cells) :][:1])
    indexed = not row.cells[0] and [other.cells[0] for other in below[:2]] == ["0", "1"]
    return (counted and not whole) or indexed  # pandas numbers the columns that have no name.


def _has_row_names(sheet: Sheet, names: list[str], body: list[Row]) -> bool:
    """Whether rows are numbered in a column that the header skips, as R's write.table does."""
    sample = body[:SAMPLE]
    return (
        bool(sheet.delimiter)
        and all(
            len(row.cells) == len(names) + 1 and row.cells[0] == str(number) and row.cells[-1]
            for number, row in enumerate(sample, start=1)
        )
        and len(sample) > 1
        and len(names) > 1
    )


def _without_notes(source: str, head: Row | None, body: list[Row]) -> list[Row]:
    """The rows without comments, repeats of the header, and notes or totals at the foot."""
    repeat = head.cells if head and any(map(is_text, head.cells)) and _filled(head) > 1 else None
    body = [row for row in body if row.cells != repeat and not _is_comment(row)]
    wide = bool(body) and statistics.median_high(map(_filled, body[:SAMPLE])) > 1
    while len(body) > 1:
        last = body[-1]
        place, label = next((place, cell) for place, cell in enumerate(last.cells) if cell)
        if not is_text(label):
            break
        column = [row.cells[place] for row in body[-SAMPLE:-1] if place < len(row.cells)]
        numeric = sum(map(is_number, column)) > len(column) / 2
        apart = last.line > body[-2].line + 1
        is_note = _filled(last) == 1 and (numeric or apart if wide else numeric and apart)
        if label in column or not (is_note or _SUMMARY.fullmatch(label)):
            break
        warnings.warn(f"{source}, line {last.line}: left out the footer {label!r}", stacklevel=2)
        body.pop()
    return body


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
            f"{sheet.source}, line {row.line}: {len(row.cells)} cells parted by "
            f"{sheet.delimiter!r}, but the table has {width} columns{hint}"
        )


def _is_index(name: str, cells: tuple[str, ...]) -> bool:
    """Whether a first column only numbers the rows."""
    if not all(cell.isascii() and cell.isdigit() for cell in cells):
        return False
    if _INDEX_NAME.fullmatch(name):
        return len(set(cells)) == len(cells)
    counts = all(cell == str(row + (cells[0] == "1")) for row, cell in enumerate(cells))
    return counts and bool(_COUNTER_NAME.fullmatch(name))
