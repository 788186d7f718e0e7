"""Telling a table's header from the titles above it and the data below it."""

import re
import statistics

from torchpc.data.files.account import Account
from torchpc.data.files.cells import SPREADSHEET_ERROR, is_missing, is_number, is_text
from torchpc.data.files.sheets import SAMPLE, Row, Sheet
from torchpc.errors import InputError

_UNIT = re.compile(
    r"[(\[].*[)\]]|[mµμunpfk]?(s|sec|v|a|t|hz|m|g)(/\w+)?|%|°|deg|rad|px|db|a\.?u\.?"
    r"|(milli)?seconds|(micro|milli)?volts|degrees|units?",
    re.IGNORECASE,
)
_NO_HEADER = "set header to false if it is data"
_SLIP = re.compile(rf"{SPREADSHEET_ERROR.pattern}|.*(?<![\w.])\d+[.,]\d.*")


def filled(row: Row) -> int:
    """How many cells of a row are not empty."""
    return len(row.cells) - row.cells.count("")


def column(rows: list[Row], place: int) -> list[str]:
    """The cells at one place in the rows that reach it."""
    return [row.cells[place] for row in rows if place < len(row.cells)]


def is_comment(row: Row) -> bool:
    """Whether a row starts with #, other than as a label such as #1 or #ff0000, or as #N/A."""
    first = row.cells[0]
    if not first.startswith("#") or SPREADSHEET_ERROR.fullmatch(first):
        return False
    return not (re.fullmatch(r"#\w+", first) and any(map(is_number, row.cells[1:])))


def is_units(row: Row, below: list[Row]) -> bool:
    """Whether a row gives units, such as ms or (uV), for the numbers below it."""
    units = [place for place, cell in enumerate(row.cells) if not is_missing(cell)]
    if not units:  # Dashes alone stand for "no unit", unless the table uses them for "no value".
        return set(row.cells) <= {"-", ""} and all("-" not in other.cells for other in below)
    return all(_UNIT.fullmatch(row.cells[place]) for place in units) and any(
        is_number(cell) for place in units for cell in column(below, place)
    )


def has_row_names(head: Row, sample: list[Row]) -> bool:
    """Whether rows are numbered in a column that the header skips, as R's write.table does."""
    numbers = column(sample, 0)
    return (
        len(head.cells) > 1
        and all(len(row.cells) == len(head.cells) + 1 and row.cells[-1] for row in sample)
        and numbers == [str(number + 1) for number in range(max(2, len(sample)))]
    )


def find_header(
    sheet: Sheet, header: int | bool | None, account: Account
) -> tuple[Row | None, int]:
    """The header, if there is one, and the number of the first row below it."""
    if header is not None and not isinstance(header, bool):
        for index in (sheet.lines == header).nonzero()[0].tolist():
            (row,) = sheet.rows(slice(index, index + 1))
            return _uncommented(row, int(sheet.widths[-1])), index + 1
        raise InputError(f"{sheet.source}, line {header}: there is no header on that line")

    rows = sheet.rows(slice(3 * SAMPLE))
    sample = [row for row in rows if not is_comment(row)]
    if not sample:
        raise InputError(f"{sheet.source} holds only comments")
    data = _Data(sample[len(sample) // 2 :][:SAMPLE])
    first = next((row for row in sample if data.begins_with(row)), None)
    if first is None:
        return _header_of_texts(rows, data.width, header, account)

    start = rows.index(first)
    above = [index for index in range(start) if data.may_be_named_by(rows, index)]
    if above:
        # Titles and group names stand above the header, and units and slips below it.
        named = [index for index in above if not is_units(rows[index], data.rows)] or above[:1]
        start = max(named, key=lambda index: (data.count_names(rows[index]), index))
        start = [row.cells for row in rows].index(rows[start].cells)  # Joined files repeat it.
        return _cut(rows, start, header is not False)

    while start and data.may_include(rows[start - 1]):
        start -= 1
    if start and is_comment(rows[start - 1]) and header is not False:
        head = _uncommented(rows[start - 1], len(first.cells))  # As numpy.savetxt writes it.
        if len(head.cells) == len(first.cells) and not any(map(is_number, head.cells)):
            return head, start
    if header is None:
        header = data.is_numbered_by(rows[start], rows[start + 1 : start + SAMPLE])
        if header:
            account.guess(f"the numbers on line {rows[start].line} are names", _NO_HEADER)
    return _cut(rows, start, header)


def _header_of_texts(
    rows: list[Row], width: int, header: bool | None, account: Account
) -> tuple[Row | None, int]:
    """A table of texts starts with its first full row, which is data if its words recur."""
    start = next(
        index
        for index, row in enumerate(rows)
        if filled(row) + (not row.cells[0]) >= width
        and not (is_comment(row) and (width == 1 or " " in row.cells[0]))
    )
    first, below = rows[start], rows[start + 1 :]
    if header is None:
        others = [row for row in below if row.cells != first.cells]
        recur = [cell in column(others, place) for place, cell in enumerate(first.cells) if cell]
        header = 2 * sum(recur) < len(recur)
        if header:
            account.guess(f"line {first.line} is the header, though all rows are text", _NO_HEADER)
        else:
            choice = f"line {first.line} is data and no header, since its words recur below"
            account.guess(choice, f"set header to {first.line} if it names the columns", warn=True)
    return _cut(rows, start, header)


def _cut(rows: list[Row], start: int, has_header: bool) -> tuple[Row | None, int]:
    return (rows[start], start + 1) if has_header else (None, start)


def _uncommented(row: Row, width: int) -> Row:
    if not is_comment(row) or (row.cells[0] == "#" and len(row.cells) == width):
        return row
    first = row.cells[0].lstrip("# ")
    return Row(row.line, [first, *row.cells[1:]] if first else row.cells[1:])


class _Data:
    """What the table's data look like, going by rows that lie well below any title."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.width = statistics.median_high(map(filled, rows))
        columns = [column(rows, place) for place in range(max(len(row.cells) for row in rows))]
        self.numeric = {
            place
            for place, cells in enumerate(columns)
            if sum(map(is_number, cells[-20:])) >= max(1, sum(map(is_text, cells[-20:])))
        }

    def begins_with(self, row: Row) -> bool:
        """Whether a row is as full as the data, with no text where they have numbers."""
        cells = [cell for place, cell in enumerate(row.cells) if place in self.numeric]
        return (
            filled(row) >= self.width
            and any(map(is_number, cells))
            and not any(map(is_text, cells))
            and not row.cells[0].endswith((":", "="))  # As in "Rate:, 1000".
        )

    def may_include(self, row: Row) -> bool:
        """Whether a row above the first sound one is data with a gap or a slip, and no title."""
        if not any(map(is_text, row.cells)):
            return True
        is_name = row.cells[0][1:2] != " " and any(map(is_number, row.cells))  # As "#2 pencil" is.
        is_note = row.cells[0].endswith(":") or (is_comment(row) and not is_name)
        return filled(row) >= self.width > 1 and not is_note

    def may_be_named_by(self, rows: list[Row], index: int) -> bool:
        """Whether a row could be the header: it has text and spans the data, or much of it."""
        row = rows[index]
        if is_comment(row) or row.cells[0].endswith(":") or not self.count_names(row):
            return False
        if filled(row) + (not row.cells[0]) >= self.width:
            return True
        partly = filled(row) > 1 and not any(map(is_number, row.cells))
        return partly and self.begins_with(rows[index + 1])

    def count_names(self, row: Row) -> int:
        """How many cells could be names: texts that are neither a botched number nor a value."""
        below = [other for other in self.rows if other.line > row.line and other.cells != row.cells]
        return sum(
            is_text(cell) and not _SLIP.fullmatch(cell) and cell not in column(below, place)
            for place, cell in enumerate(row.cells)
        )

    def is_numbered_by(self, row: Row, below: list[Row]) -> bool:
        """Whether a row of numbers is a header all the same, as in 0,1,2 or label,1,2."""
        for place, cell in enumerate(row.cells):
            labels = column(below, place)
            # Above labels that repeat, a word that does not must be a name.
            if is_text(cell) and cell not in labels and 0 < len(set(labels)) <= len(labels) / 4:
                return all(other.isdigit() for other in row.cells if not is_text(other))
        # pandas numbers the columns that have no name, and leaves a gap above its index.
        if not row.cells[0] and column(below[:2], 0) == ["0", "1"]:
            return True
        counts = row.cells == [str(number) for number in range(len(row.cells))]
        fractions = all(
            not any(cell.lstrip("-").isdigit() for cell in column(below, place))
            for place in range(len(row.cells))
        )
        return counts and fractions and len(row.cells) > 1 and bool(below)
