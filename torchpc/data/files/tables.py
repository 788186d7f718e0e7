"""The one reader for tables: CSV, TSV and .xlsx, as people and spreadsheets save them."""

import gc
import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import chain

import numpy as np

from torchpc._checks import require_choice
from torchpc.data.files import cells as cell_text
from torchpc.data.files.account import Account
from torchpc.data.files.paths import existing
from torchpc.data.files.table_files import SAMPLE, read_sheet
from torchpc.data.files.table_layout import Layout, find_layout
from torchpc.errors import InputError

_MARK_NAMES = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: int | bool | None = None,
) -> "Table":
    """Read a table, leaving out titles, comments, empty rows and an index column.

    Every option is detected by default. Where a file is ambiguous, the error says which to set.

    Args:
        path: A delimited text file, which may be gzipped, or an .xlsx workbook.
        encoding: Such as "cp1251". A byte-order mark overrules it.
        delimiter: One character, or "comma", "semicolon", "tab" or "space" (any run of blanks).
        decimal: "point" or "comma", or the character itself.
        sheet: A workbook's sheet, by name or counted from 1.
        header: The line that holds the column names, or False if there is none.
    """
    if decimal is not None:
        require_choice("decimal", decimal, _MARK_NAMES)
    if not isinstance(header, int | None):
        raise InputError(f"header must be a line number or false, got {header!r}")
    mark = None if decimal is None else _MARK_NAMES[decimal]
    with _without_collection():
        found = read_sheet(existing(path), encoding, delimiter, sheet)
        table = Table(found.source, find_layout(found, header), found.delimiter, mark)
        del found
    return table


@contextmanager
def _without_collection() -> Iterator[None]:
    """Rows hold no cycles, yet the garbage collector would scan them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


class Table:
    """Columns of cells from `read_table`. Names match regardless of case, spaces and underscores.

    Attributes:
        columns: The names, in order. A column without one is named by its place: "1", "2"...
        lines: For each row, its line in the file, counted from 1.
        has_header: Whether the file named its columns.
        source: The file (and sheet), for messages.
    """

    def __init__(
        self, source: str, layout: Layout, delimiter: str | None, decimal: str | None
    ) -> None:
        self.source = source
        self.columns = [unicodedata.normalize("NFC", name) for name in layout.names]
        self.lines = layout.lines
        self.has_header = layout.header_line is not None
        self._header_line = layout.header_line
        self._cells = layout.columns
        self._delimiter = delimiter
        self._decimal = decimal
        self.account = Account(source)
        self.account.count("rows", found=len(self), used=len(self))
        self.account.count("columns", found=len(self.columns), used=len(self.columns))

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: object) -> bool:
        return _key(str(name)) in self._places

    def __repr__(self) -> str:
        return f"Table({self.source!r}, rows={len(self)}, columns={self.columns})"

    def account_for(self, used: Collection[str], reason: str = "not asked for") -> Account:
        """A copy of the account for a reader that takes only some columns. Call it after those."""
        account, taken = self.account.copy(), {self._place(name) for name in used}
        others = [name for place, name in enumerate(self.columns) if place not in taken]
        account.leave_out("columns", reason, others)
        account.count("columns", used=len(taken))
        return account

    def find(self, name: str) -> str:
        """The column's name as the file spells it."""
        return self.columns[self._place(name)]

    def where(self, row: int) -> str:
        """The file and line of a row, to start a message with."""
        return f"{self.source}, line {self.lines[row]}"

    def text(self, name: str) -> list[str]:
        """A column's cells as they are written, trimmed."""
        return [unicodedata.normalize("NFC", cell) for cell in self._cells[self._place(name)]]

    def is_numeric(self, name: str) -> bool:
        """Whether a column is one of numbers.

        A stray text such as #DIV/0! does not make it a column of labels, which a caller might pass
        over in silence: it is still numeric, and `numbers` names the line.
        """
        cells = self._cells[self._place(name)]
        if any(cell_text.parse_plain(cells, mark) is not None for mark in ".,"):
            return any(cells)
        return cell_text.mostly_numbers(cells)

    def numbers(self, name: str, *, missing: Collection[str] = ()) -> np.ndarray:
        """A column as float64, with NaN for missing cells. 5% is 0.05, and TRUE is 1.

        Args:
            name: The column.
            missing: Further words that mean no value, in lower case, such as "timeout".

        Raises:
            InputError: A cell is not a number, or could be either of two.
        """
        cells = self._cells[self._place(name)]
        if missing:
            cells = tuple("" if cell.lower() in missing else cell for cell in cells)
        mark = self._decimal_mark(name, cells)
        values = cell_text.parse_plain(cells, mark)
        if values is not None:
            return values
        parsed = [cell_text.parse(cell, mark) for cell in cells]
        if None in parsed:
            row = parsed.index(None)
            cause = f" with {mark!r} as the decimal mark" if cell_text.is_number(cells[row]) else ""
            raise InputError(
                f"{self.where(row)}: {cells[row]!r:.60} in column {self.find(name)!r} "
                f"is not a number{cause}"
            )
        return np.array(parsed, dtype=np.float64)

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.columns):
            places.setdefault(_key(name), []).append(place)
        return places

    def _place(self, name: str) -> int:
        alike = self._places.get(_key(str(name)), [])
        places = [place for place in alike if self.columns[place] == name] or alike
        if len(places) == 1:
            return places[0]
        if places:
            raise InputError(f"{self.source} has {len(places)} columns named {name!r}; rename one")
        listed = ", ".join(self.columns[:30]) + (", ..." if len(self.columns) > 30 else "")
        header = f"the header on line {self._header_line} names"
        if not self.has_header:
            header = "no header was found, so the columns are"
        raise InputError(f"{self.source} has no column {name!r}; {header} {listed}")

    @cached_property
    def _marks_in_use(self) -> set[str]:
        """The decimal marks that the numeric columns prove."""
        numeric = (cells for cells in self._cells if cell_text.mostly_numbers(cells[:SAMPLE]))
        return set(chain.from_iterable(cell_text.proven_mark(cells) or "" for cells in numeric))

    def _decimal_mark(self, name: str, cells: tuple[str, ...]) -> str:
        if mark := self._decimal or cell_text.proven_mark(cells):
            return mark
        # Only cells like 1,234 or 1.234 are left in doubt.
        doubtful = (
            row
            for row, cell in enumerate(cells)
            if ("." in cell or "," in cell) and cell_text.is_number(cell)
        )
        row = next(doubtful, None)
        if row is None:
            return "."
        if "." in cells[row] and self._delimiter is None:  # A workbook's own numbers.
            return "."
        if len(self._marks_in_use) == 1:
            return next(iter(self._marks_in_use))
        usual = "," if self._delimiter == ";" else "."
        if usual in cells[row]:
            return usual
        point, comma = (cell_text.parse(cells[row], mark) for mark in ".,")
        raise InputError(
            f"{self.where(row)}: {cells[row]!r} in column {self.find(name)!r} could be {point:g} "
            f"or {comma:g}; set decimal to point for the first, or to comma for the second"
        )
