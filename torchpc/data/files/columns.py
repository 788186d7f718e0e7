"""A table's column, held by Arrow. Cell by cell, `cells` says what the same text means."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as arrow

from torchpc.data.files import cells as cell_text

_FIRST = 200
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,9})?$"
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_EITHER_MARK = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


class Stored(str):
    """The text of a cell that its file stores as a number, so that no decimal mark applies."""


def as_cell(value: object) -> str:
    """The text of a value from a workbook, a JSON record or a DataFrame."""
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e15
        return Stored(int(value) if whole else float(value))
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    text = "" if value is None else cell_text.visible(str(value)).strip()
    return text if text.isascii() else re.sub("[\ud800-\udfff]", "\ufffd", text)


def trimmed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Texts without blanks at their ends. Most columns have none, which is quick to see."""
    data = (np.frombuffer(_bytes(chunk), np.int8) for chunk in cells.chunks)
    plain = all(part.min(initial=127) > ord(" ") for part in data)  # Beyond ASCII is negative.
    return cells if plain else arrow.utf8_trim_whitespace(cells)


class Column:
    """Trimmed texts, of which `stored` marks those that are `Stored`; or else typed numbers."""

    def __init__(self, values: pa.ChunkedArray, stored: np.ndarray | None = None) -> None:
        self._values = values
        self._stored = stored if stored is not None and stored.any() else None
        self._typed = not pa.types.is_large_string(values.type)

    @classmethod
    def of_values(cls, values: Sequence[Any]) -> Self:
        """A column of Python objects of any mix of types."""
        kinds = set(map(type, values)) - {type(None)}
        if kinds in ({float}, {int}, {int, float}, {str}):
            try:
                return cls.of_arrow(pa.chunked_array([pa.array(values)]))
            except (pa.ArrowException, OverflowError, UnicodeError):
                pass  # Such as a whole number beyond 64 bits.
        cells = [as_cell(value) for value in values]
        stored = np.array([isinstance(cell, Stored) for cell in cells])
        return cls(pa.chunked_array([cells], pa.large_string()), stored)

    @classmethod
    def of_arrow(cls, values: pa.ChunkedArray) -> Self:
        """A typed column. Durations become seconds, and dates ISO text."""
        kind = values.type
        if pa.types.is_dictionary(kind):
            return cls.of_arrow(values.cast(kind.value_type))
        if pa.types.is_duration(kind):
            return cls(pa.chunked_array([values.to_numpy() / np.timedelta64(1, "s")]))
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return cls(values)
        if pa.types.is_decimal(kind):
            return cls(values.cast(pa.string()).cast(pa.float64()))
        try:
            return cls(trimmed(values.cast(pa.large_string()).fill_null("")))
        except pa.ArrowException:  # Lists, records and raw bytes.
            return cls.of_values(values.to_pylist())

    @classmethod
    def joined(cls, parts: Sequence["Column | int"]) -> Self:
        """The cells of several columns, as text. A number stands for that many empty cells."""
        columns = [cls.of_values([""] * part) if isinstance(part, int) else part for part in parts]
        return cls(pa.chunked_array([chunk for part in columns for chunk in part.cells.chunks]))

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, row: int) -> str:
        return self.cells[int(row)].as_py()

    @cached_property
    def cells(self) -> pa.ChunkedArray:
        """Every cell as text; empty where there is no value."""
        if not self._typed:
            return self._values
        absent = arrow.is_null(self._values, nan_is_null=True)
        return arrow.if_else(absent, "", self._values.cast(pa.large_string()))

    @cached_property
    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The distinct texts, and each row's place among them."""
        coded = self.cells.combine_chunks().dictionary_encode()
        return coded.dictionary.to_pylist(), coded.indices.to_numpy()

    def text(self) -> list[str]:
        """The cells, with accents composed."""
        names, places = self.distinct
        composed = [unicodedata.normalize("NFC", name) for name in names]
        return np.array(composed, dtype=object)[places].tolist()

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """A mask of the cells that pass a test, which is run once for each distinct text."""
        names, places = self.distinct
        return np.array([bool(test(name)) for name in names], dtype=bool)[places]

    def is_empty(self) -> bool:
        """Whether no cell holds anything."""
        return not arrow.max(arrow.binary_length(self.cells)).as_py()

    def whole_numbers(self) -> np.ndarray | None:
        """The values, if every cell is made of digits alone."""
        parts = (self.cells[:_FIRST], self.cells)
        digits = all(arrow.all(arrow.ascii_is_decimal(part)).as_py() for part in parts)
        return self._plain if digits else None

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the cells are meant as numbers, as in `cells.mostly_numbers`."""
        if self._plain is not None:
            return not np.isnan(self._plain).all()
        if not any(map(cell_text.is_number, self.cells[:20].to_pylist())):
            names, places = self.distinct
            return cell_text.mostly_numbers(
                dict(zip(names, np.bincount(places).tolist(), strict=True))
            )
        if self._plain_with_commas is not None:
            return True
        known = _is_plain(arrow.replace_substring(self.cells, ",", "."))
        others = Counter(self.cells.filter(~known).to_pylist())
        return cell_text.mostly_numbers({"0": int(known.sum()), **others})

    @cached_property
    def proven_mark(self) -> str | None:
        """The decimal mark of the first written number that can be read with only one."""
        if self._typed:
            return None
        if mark := cell_text.proven_mark(self._written[:_FIRST].to_pylist()):
            return mark
        telling = self._marked.filter(~_matches(self._marked, _EITHER_MARK))
        return cell_text.proven_mark(telling.unique().to_pylist())

    def first_marked_number(self) -> int | None:
        """The first row with a written number that has a point or a comma."""
        marked = [] if self._typed else self._marked.unique().to_pylist()
        cell = next(filter(cell_text.is_number, marked), None)
        return None if cell is None else arrow.index(self._written, cell).as_py()

    def numbers(self, mark: str, missing: Collection[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        """The values with NaN for missing cells, and the rows of the cells that are no numbers."""
        values = self._plain if self._typed or mark == "." else self._plain_with_commas
        if values is not None:
            return values.copy(), np.zeros(0, int)
        cells = self._with_points() if mark == "," else self.cells
        plain = _is_plain(cells)
        values = arrow.if_else(plain, cells, None).cast(pa.float64()).to_numpy().copy()
        names, places = Column(self.cells.filter(~plain)).distinct
        parsed = [np.nan if n.lower() in missing else cell_text.parse(n, mark) for n in names]
        values[~plain] = np.array(parsed, dtype=np.float64)[places]
        wrong = np.array([value is None for value in parsed], dtype=bool)[places]
        return values, np.flatnonzero(~plain)[wrong]

    @cached_property
    def _plain(self) -> np.ndarray | None:
        if self._typed:
            return self._values.cast(pa.float64(), safe=False).to_numpy()
        return _cast(self.cells)

    @cached_property
    def _plain_with_commas(self) -> np.ndarray | None:
        return _cast(self._with_points())

    def _with_points(self) -> pa.ChunkedArray:
        """Arrow knows only the decimal point, so points and commas change places."""
        chunks = []
        for chunk in self.cells.chunks:
            text = pa.py_buffer(bytes(_bytes(chunk)).translate(_SWAP_MARKS))
            swapped = [*chunk.buffers()[:2], text]
            chunks.append(pa.Array.from_buffers(chunk.type, len(chunk), swapped, 0, chunk.offset))
        cells = pa.chunked_array(chunks, pa.large_string())
        return cells if self._stored is None else arrow.if_else(self._stored, self.cells, cells)

    @cached_property
    def _written(self) -> pa.ChunkedArray:
        return self.cells if self._stored is None else arrow.if_else(self._stored, "", self.cells)

    @cached_property
    def _marked(self) -> pa.ChunkedArray:
        data = (bytes(_bytes(chunk)) for chunk in self._written.chunks)
        if not any(b"." in part or b"," in part for part in data):
            return self._written[:0]
        return self._written.filter(_matches(self._written, "[.,]"))


def _bytes(texts: pa.Array) -> pa.Buffer | bytes:
    """The bytes of all the texts in a row, and perhaps of their neighbors in the file."""
    return texts.buffers()[2] or b""


def _cast(cells: pa.ChunkedArray) -> np.ndarray | None:
    """The values, if Arrow can read all the cells."""
    try:
        # Failing on a whole column is slow.
        for part in [cells[:_FIRST], cells] if len(cells) > _FIRST else [cells]:
            empty, unavailable = (arrow.equal(part, pa.scalar(c, part.type)) for c in ("", "NA"))
            absent = arrow.or_(empty, unavailable)
            present = arrow.if_else(absent, None, part) if arrow.any(absent).as_py() else part
            values = present.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return values.to_numpy()


def _matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return arrow.match_substring_regex(cells, pattern).to_numpy().astype(bool)


def _is_plain(cells: pa.ChunkedArray) -> np.ndarray:
    return _matches(cells, _PLAIN)
