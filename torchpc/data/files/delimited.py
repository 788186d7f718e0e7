"""From delimited text to a sheet of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from torchpc._checks import require_memory
from torchpc.data.files.cells import is_number
from torchpc.data.files.columns import trimmed
from torchpc.data.files.sheets import SAMPLE, SPLIT_IT, Row, Sheet
from torchpc.errors import InputError

_DELIMITERS = ("\t", ";", "|", ",", " ")  # In a tie, the one least likely to be part of a cell.
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MOST_LOOSE_ROWS = 100_000


def read_delimited(path: str, text: str, delimiter: str | None) -> tuple[Sheet, np.ndarray]:
    """The cells, and the lines that hold delimiters alone: rows in which every cell is empty."""
    if stated := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):  # Excel's convention.
        text, delimiter = text[stated.end() :], delimiter or stated[1]
    if delimiter is None:
        delimiter = _find_delimiter(path, text)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"delimiter must be one character, or comma, semicolon, tab or space; got {delimiter!r}"
        )
    if delimiter not in text and '""' in text:  # How pandas writes a gap in a single column.
        text = re.sub(r'(?m)^""$', "NaN", text)
    sheet = split_with_arrow(path, text, delimiter)
    if sheet is None:
        sheet = split_plainly(path, text, delimiter)
    empty = sheet.empty_lines if delimiter != " " else sheet.empty_lines[:0]
    lines = text.split("\n", int(empty[-1])) if len(empty) else []
    return sheet, empty[np.array([delimiter in lines[line - 1] for line in empty], dtype=bool)]


def split_plainly(path: str, text: str, delimiter: str) -> Sheet:
    """Split any text, with Python's parser. Each row and cell becomes an object."""
    size = 4 * len(text) + 270 * text.count("\n") + 70 * text.count(delimiter)
    require_memory(f"reading {path}", size, SPLIT_IT)
    return Sheet(path, delimiter, _rows(path, text, delimiter))


def split_with_arrow(path: str, text: str, delimiter: str) -> Sheet | None:
    """The same, many times faster; or None if a cell spans lines, or blanks precede a quote."""
    quoted = '"' in text
    if delimiter == " " and (squeezed := _squeezed(text)) != text:
        if quoted:
            return None
        text = squeezed
    both = text[: min(text.rfind('"'), text.rfind(" ") + 1) + 1] if quoted else ""
    padded = ' "' in both and any(f'{left} "' in f"\n{both}" for left in (delimiter, "\n", " "))
    if padded or not text or not delimiter.isascii():
        return None
    content = pa.scalar(text, pa.large_string()).as_buffer()
    parts = np.array_split(np.frombuffer(content, np.uint8), 1 + len(content) // 2**17)
    count = sum(int(np.count_nonzero(part == ord("\n"))) for part in parts) + (text[-1] != "\n")
    start = _first_lines(text)
    widths = Counter(map(len, _reader(start[len(start) // 2 :], delimiter)))
    names = [str(place) for place in range(max(widths, key=widths.__getitem__, default=1))]
    require_memory(f"reading {path}", 3 * len(text) + count * (60 + 16 * len(names)), SPLIT_IT)
    loose: list[Row] = []
    size = min(4 * len(text), max(2**20, 2**13 * len(names)))

    def set_aside(row: Any) -> str:
        cells: list[str] = next(_reader([row.text], delimiter), [])
        loose.append(Row(row.number, [cell.strip() for cell in cells]))
        return "skip" if len(loose) < _MOST_LOOSE_ROWS else "error"

    try:
        block = arrow_csv.read_csv(
            pa.BufferReader(content),
            # Rows have numbers only without threads.
            arrow_csv.ReadOptions(use_threads=False, column_names=names, block_size=size),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(block) + len(loose) != count:
        return None
    lines = np.delete(np.arange(1, count + 1), [row.line - 1 for row in loose])
    return Sheet(path, delimiter, loose, [trimmed(cells) for cells in block.columns], lines)


def _squeezed(text: str) -> str:
    """The text with one blank between cells, and none around them."""
    text = text.replace("\t", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    text = text.removesuffix(" ") + "\n" * text.endswith(" ")
    return text.replace("\n ", "\n").replace(" \n", "\n").removeprefix(" ")


def _first_lines(text: str) -> list[str]:
    end = text.find("\n", 2**20)
    lines = io.StringIO(text if end < 0 else text[:end])
    kept = (line.rstrip("\n") for line in lines if line.strip() and not line.startswith("# "))
    return list(islice(kept, SAMPLE))


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    csv.field_size_limit(max(csv.field_size_limit(), 2**30))  # A cell may hold a whole gaze trace.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(path: str, text: str, delimiter: str) -> Iterator[Row]:
    reader = _reader(io.StringIO(text), delimiter)
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the rows after it without a word.
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error
            yield Row(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: a quotation mark is not closed") from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    inner = [line for cell in cells for line in cell.split("\n")[1:] if line]
    return any(
        line.count(delimiter) >= len(cells) - 1 and any(map(is_number, line.split(delimiter)))
        for line in inner
    )


def _find_delimiter(path: str, text: str) -> str:
    """The delimiter that gives the longest run of equally wide rows, with numbers if any does."""
    lines = _first_lines(text)
    if len(lines) > 1 and _is_one_column_with_commas(path, [line.strip() for line in lines]):
        return ";"
    best, best_score = ",", (0, False)
    for delimiter in _DELIMITERS:
        try:
            rows = [row for row in _reader(lines, delimiter) if any(row)]
        except csv.Error:
            continue
        widths = Counter(map(len, rows[len(rows) // 2 :]))
        width = max(widths, key=lambda width: (widths[width], width), default=1)
        if width == 1:
            continue
        run = max((list(run) for size, run in groupby(rows, len) if size == width), key=len)
        numbers = any(is_number(cell.strip()) for row in run for cell in row)
        # Blanks also part words and thousands, so they count only when nothing else fits.
        if delimiter == " " and (not numbers or best_score[0] > 1):
            continue
        if (len(run), numbers) > best_score:
            best, best_score = delimiter, (len(run), numbers)
    return best


def _is_one_column_with_commas(path: str, lines: list[str]) -> bool:
    """Whether lines like 0,5 are one number each, rather than two whole numbers."""
    body = lines[len(lines) // 2 :]
    if not all(is_number(line) or line.isalpha() for line in body):
        return False
    pairs = [line for line in body if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", line)]
    if not pairs:
        return False
    if names := [line for line in lines[: len(lines) // 2] if not is_number(line)]:
        return "," not in names[-1]
    raise InputError(
        f"{path}: {pairs[0]!r} could be two columns or one with a decimal comma; add a header, or "
        "set delimiter to comma for two columns or to semicolon for one"
    )
