"""From a text file or a workbook to rows of cells, each row with its line number."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple

from torchpc._checks import require_memory
from torchpc.data.files.cells import is_number
from torchpc.data.files.paths import unreadable
from torchpc.errors import InputError

SAMPLE = 200
"""How many rows are looked at to work out a table's layout."""

_REMEDY = "split the table, or keep only the columns that you need"
_DELIMITERS = ("\t", ";", "|", ",", " ")  # In a tie, the one least likely to be part of a cell.
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a\0"
_LINE_END = re.compile(r"\r*\n|\r")


class Row(NamedTuple):
    """A row that is not empty, with its cells trimmed."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """The rows of a file, and the delimiter that parted them (None for a workbook)."""

    source: str
    rows: list[Row]
    delimiter: str | None


def read_sheet(
    path: Path, encoding: str | None, delimiter: str | None, sheet: str | int | None
) -> Sheet:
    """Read a file as what its content, not its name, says it is."""
    content = _content(path)
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(path, content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old or password-protected workbook; save it as .xlsx or CSV"
        )
    if sheet is not None:
        raise InputError(f"sheet={sheet} was given, but {path} is not a workbook")
    text = _visible(_decode(path, content, encoding))
    # Windows programs that add their own line end to the system's write \r\r\n.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if stated := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):  # Excel's convention.
        text, delimiter = text[stated.end() :], delimiter or stated[1]
    if delimiter is None:
        delimiter = _find_delimiter(path, text)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"delimiter must be one character, or comma, semicolon, tab or space; got {delimiter!r}"
        )
    if delimiter not in text:  # How pandas writes a missing value in a table of one column.
        text = re.sub(r'(?m)^""$', "NaN", text)
    return Sheet(str(path), list(_split(path, text, delimiter)), delimiter)


def _visible(text: str) -> str:
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text


def _content(path: Path) -> bytes:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a CSV, TSV or .xlsx file")
    try:
        with path.open("rb") as raw:
            content = raw.read(2**16)
            require_memory(f"reading {path}", _growth(content) * path.stat().st_size, _REMEDY)
            content += raw.read()
        if not content.startswith(b"\x1f\x8b"):
            return content
        parts = []
        with gzip.open(io.BytesIO(content)) as file:
            while part := file.read(2**24):
                parts.append(part)
                size = _growth(parts[0][: 2**16]) * sum(map(len, parts))
                require_memory(f"reading even the start of {path}", size, _REMEDY)
        return b"".join(parts)
    except (OSError, EOFError, zlib.error) as error:
        raise unreadable(path, error) from error


def _growth(start: bytes) -> float:
    """Bytes of memory per byte of a file that starts so: each row and cell becomes an object."""
    rows = max(start.count(b"\n"), start.count(b"\r"))
    cells = rows + max(start.count(delimiter.encode()) for delimiter in _DELIMITERS)
    return 6 + (200 * rows + 70 * cells) / max(1, len(start))


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    stated = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if stated is None and b"\0" in (start := content[:4096]):
        # UTF-16 without a mark: digits and delimiters have a zero in every other byte.
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if abs(even - odd) > len(start) / 4:
            stated = "utf-16-be" if even > odd else "utf-16-le"
    line = 0
    try:
        text = content.decode(str(stated or "utf-8"))
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1251") from error
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(str(stated or "utf-8"), errors="replace")
        line = len(_LINE_END.findall(before)) + 1
        if stated:
            raise InputError(f"{path}, line {line}: the text is not valid {stated}") from error
        if not before.isascii() or re.search(rb"\xc3[\x80-\xbf]\w", content):
            raise InputError(
                f"{path}, line {line}: the file mixes UTF-8 with another encoding; "
                "save it again as UTF-8, or set encoding"
            ) from error
        text = content.decode("cp1252", errors="replace")
    if re.search(r"[\x01-\x08\x0e-\x19]", text[: 2**16]):
        raise InputError(f"{path} is not a text table or an .xlsx workbook; save it as CSV")
    if line:
        word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
        warnings.warn(
            f"{path}, line {line}: not UTF-8, so read as Windows-1252 "
            f"({word[0] if word else ''!r}); if that looks wrong, set encoding, such as cp1251",
            stacklevel=2,
        )
    return text


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    csv.field_size_limit(max(csv.field_size_limit(), 2**30))  # A cell may hold a whole gaze trace.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    reader = _reader(io.StringIO(text), delimiter)
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the rows after it without a word.
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: a quotation mark is not closed") from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    inner = [line for cell in cells for line in cell.split("\n")[1:] if line]
    return any(
        line.count(delimiter) >= len(cells) - 1 and any(map(is_number, line.split(delimiter)))
        for line in inner
    )


def _find_delimiter(path: Path, text: str) -> str:
    """The delimiter that gives the longest run of equally wide rows, with numbers if any does."""
    end = text.find("\n", 2**20)
    lines = (text if end < 0 else text[:end]).split("\n")
    lines = [line for line in lines if line.strip() and not line.startswith("# ")][:SAMPLE]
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


def _is_one_column_with_commas(path: Path, lines: list[str]) -> bool:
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


def _read_workbook(path: Path, content: bytes, sheet: str | int | None) -> Sheet:
    import openpyxl  # Slow to import, and most tables are text.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{path} is an archive but no .xlsx workbook; save it as CSV")
        require_memory(f"reading {path}", 5 * size, _REMEDY)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not matter.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page = _choose_sheet(path, book.worksheets, sheet)
            source = f"{path}, sheet {page.title!r}" if len(book.worksheets) > 1 else str(path)
            rows = list(_sheet_rows(page))
            formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
            _refuse_bare_formulas(source, page, formulas[page.title], rows)
        return Sheet(source, rows, None)
    except InputError:
        raise
    except Exception as error:  # The ZIP and XML parsers raise many types for a damaged file.
        raise InputError(f"{path} is a damaged workbook ({error})") from error


def _choose_sheet(path: Path, pages: list[Any], sheet: str | int | None) -> Any:
    if sheet is not None:
        named = [page for page in pages if page.title.casefold() == str(sheet).casefold()]
        if named:
            return named[0]
        if isinstance(sheet, int) and 1 <= sheet <= len(pages):
            return pages[sheet - 1]
        titles = ", ".join(repr(page.title) for page in pages)
        raise InputError(f"{path} has no sheet {sheet!r}; its sheets are {titles}")
    visible = [page for page in pages if page.sheet_state == "visible"] or pages
    starts = [(page, list(islice(_sheet_rows(page), SAMPLE))) for page in visible]
    # Beside a sheet of numbers, one without any is a cover or notes.
    found = [page for page, rows in starts if any(any(map(is_number, r.cells)) for r in rows)]
    found = found or [page for page, rows in starts if rows] or visible[:1]
    if len(found) > 1:
        titles = ", ".join(repr(page.title) for page in found)
        raise InputError(f"{path} has data in the sheets {titles}; set sheet to one of them")
    return found[0]


def _sheet_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # Some programs state a wrong extent, which would cut the data short.
    for line, values in enumerate(page.iter_rows(values_only=True), start=1):
        cells = [_cell_text(value) for value in values]
        if any(cells):
            yield Row(line, cells)


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    return "" if value is None else _visible(str(value)).strip()


def _refuse_bare_formulas(source: str, values: Any, formulas: Any, rows: list[Row]) -> None:
    """A program that writes formulas stores no results, and their cells would look empty."""
    if len({len(row.cells) for row in rows}) == 1 and all(all(row.cells) for row in rows):
        return
    formulas.reset_dimensions()
    for results, cells in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for result, cell in zip(results, cells, strict=True):
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                raise InputError(
                    f"{source}, line {cell.row}: the formula in {cell.coordinate} has no stored "
                    "result; open the workbook in a spreadsheet program and save it"
                )
