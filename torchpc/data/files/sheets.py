"""The cells of a text file or of a workbook's sheet, before anything is known of their meaning."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as arrow

from torchpc.data.files.columns import Column, Stored

SAMPLE = 200
"""How many rows are looked at to work out a table's layout."""

SPLIT_IT = "split the table, or keep only the columns that you need"


class Row(NamedTuple):
    """A row's line in the file, and its trimmed cells."""

    line: int
    cells: list[str]


class Sheet:
    """The rows that are not empty, numbered from 0 in the order of the file.

    Args:
        source: The file (and sheet), for messages.
        delimiter: What parted the cells; None for a workbook.
        loose: Rows of any width.
        block: The columns of further rows, which are equally wide.
        block_lines: The lines of those.

    Attributes:
        lines: The line of each row.
        widths: How many cells each row has.
        empty_lines: The lines of the other rows, which hold nothing.
    """

    def __init__(
        self,
        source: str,
        delimiter: str | None,
        loose: Iterable[Row],
        block: Sequence[pa.ChunkedArray] = (),
        block_lines: np.ndarray | None = None,
    ) -> None:
        self.source, self.delimiter = source, delimiter
        self._loose, self._block = list(loose), block
        lines = np.zeros(0, int) if block_lines is None else block_lines
        self._size = len(lines)
        filled = np.zeros(self._size, bool)
        for cells in block:
            if not filled.all():
                filled |= arrow.binary_length(cells).to_numpy() > 0
        described = [(row.line, len(row.cells), any(row.cells)) for row in self._loose]
        more_lines, more_widths, more_filled = np.array(described, int).reshape(-1, 3).T
        lines, filled = np.append(lines, more_lines), np.append(filled, more_filled > 0)
        # Places in the block, and beyond its size, among the loose rows.
        self._places = np.flatnonzero(filled)[np.argsort(lines[filled], kind="stable")]
        self.lines = lines[self._places]
        self.widths = np.append(np.full(self._size, len(block)), more_widths)[self._places]
        self.empty_lines = np.sort(lines[~filled])

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, which: np.ndarray | slice) -> list[Row]:
        """Some rows, as Python objects."""
        places = self._places[which]
        inside = places[places < self._size]
        columns = [_take(cells, inside).to_pylist() for cells in self._block if len(inside)]
        regular = map(list, zip(*columns, strict=True))
        return [
            Row(line, next(regular)) if place < self._size else self._loose[place - self._size]
            for place, line in zip(places.tolist(), self.lines[which].tolist(), strict=True)
        ]

    def column(self, place: int, which: np.ndarray) -> Column:
        """The cells at one place in some rows; empty where a row is too short."""
        loose = [cells[place] if place < len(cells) else "" for _, cells in self._loose]
        if place < len(self._block):
            chunks = self._block[place].chunks
        else:
            chunks = [pa.repeat(pa.scalar("", pa.large_string()), self._size)]
        cells = pa.chunked_array([*chunks, pa.array(loose, pa.large_string())])
        places, stored = self._places[which], None
        if self.delimiter is None:
            stored = np.array([isinstance(cell, Stored) for cell in loose])[places]
        return Column(_take(cells, places), stored)


def _take(cells: pa.ChunkedArray, places: np.ndarray) -> pa.ChunkedArray:
    """Arrow's own `take` would first copy the whole column."""
    if not len(places):
        return cells[:0]
    cells = cells[places.min() : places.max() + 1]
    in_order = len(cells) == len(places) and (places[1:] > places[:-1]).all()
    return cells if in_order else cells.take(places - places.min())
