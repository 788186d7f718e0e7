"""From an .xlsx or .xls workbook to a sheet of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from torchpc._checks import require_memory
from torchpc.data.files.account import Account
from torchpc.data.files.cells import is_number
from torchpc.data.files.columns import as_cell
from torchpc.data.files.sheets import SAMPLE, SPLIT_IT, Row, Sheet
from torchpc.errors import InputError

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class _Page(NamedTuple):
    title: str
    visible: bool
    rows: Callable[[], Iterator[Row]]


def is_workbook(content: bytes) -> bool:
    """Whether a file starts as either kind of workbook does."""
    return content.startswith((_ZIP, _OLE))


def read_workbook(content: bytes, sheet: str | int | None, account: Account) -> Sheet:
    """The cells of the sheet that is asked for, or else of the only one with data."""
    path = account.source
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not matter.
            pages = (_xlsx_pages if content.startswith(_ZIP) else _xls_pages)(path, content)
            page = _choose(path, pages, sheet)
            if len(pages) > 1:
                account.source = f"{path}, sheet {page.title!r}"
            rows, cells = [], 0
            for row in page.rows():
                rows.append(row)
                cells += len(row.cells) + 25
                if len(rows) % 1024 == 0:  # A few bytes of a file can stand for a very wide row.
                    require_memory(f"reading even the start of {path}", 16 * cells, SPLIT_IT)
            if content.startswith(_ZIP):
                _require_results(account.source, content, page.title)
    except InputError:
        raise
    except Exception as error:  # The parsers raise many types for a damaged file.
        raise InputError(
            f"{path} is a damaged workbook, or one with a password ({error}); "
            "save it as .xlsx or CSV"
        ) from error
    if len(pages) > 1:
        account.count("sheets", found=len(pages), used=1)
        reason = "hidden or without numbers" if sheet is None else "not asked for"
        account.leave_out("sheets", reason, [other.title for other in pages if other is not page])
    return Sheet(account.source, None, rows)


def _choose(path: str, pages: list[_Page], sheet: str | int | None) -> _Page:
    if sheet is not None:
        named = [page for page in pages if page.title.casefold() == str(sheet).casefold()]
        if named:
            return named[0]
        if isinstance(sheet, int) and 1 <= sheet <= len(pages):
            return pages[sheet - 1]
        titles = ", ".join(repr(page.title) for page in pages)
        raise InputError(f"{path} has no sheet {sheet!r}; its sheets are {titles}")
    visible = [page for page in pages if page.visible] or pages
    if len(visible) == 1:
        return visible[0]
    starts = [(p, list(islice((r for r in p.rows() if any(r.cells)), SAMPLE))) for p in visible]
    # Beside a sheet of numbers, one without any is a cover or notes.
    found = [page for page, rows in starts if any(any(map(is_number, r.cells)) for r in rows)]
    found = found or [page for page, rows in starts if rows] or visible[:1]
    if len(found) > 1:
        titles = ", ".join(repr(page.title) for page in found)
        raise InputError(f"{path} has data in the sheets {titles}; set sheet to one of them")
    return found[0]


def _xlsx_pages(path: str, content: bytes) -> list[_Page]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(f"{path} is an archive but no .xlsx workbook; save it as CSV")
    require_memory(f"reading {path}", 5 * size, SPLIT_IT)

    def rows(page: Any) -> Iterator[Row]:
        for line, values in enumerate(page.iter_rows(values_only=True), start=1):
            yield Row(line, [as_cell(value) for value in values])

    return [
        _Page(title, page.sheet_state == "visible", partial(rows, page))
        for title, page in _xlsx_sheets(content, results=True).items()
    ]


def _xlsx_sheets(content: bytes, *, results: bool) -> dict[str, Any]:
    import openpyxl  # Slow to import, and most tables are text.

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
    for page in book.worksheets:
        page.reset_dimensions()  # Some programs state a wrong extent, which would cut the data.
    return {page.title: page for page in book.worksheets}


def _require_results(source: str, content: bytes, title: str) -> None:
    """A program that writes formulas stores no results, or zeros that await a calculation."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
    if not any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts):
        return
    pages = [_xlsx_sheets(content, results=results)[title] for results in (True, False)]
    formulas = [
        (cell, result)
        for results, cells in zip(*(page.iter_rows() for page in pages), strict=True)
        for result, cell in zip(results, cells, strict=True)
        if cell.data_type == "f"
    ]
    pending = any(re.search(rb'fullCalcOnLoad="(1|true)"', part) for part in parts)
    placeholders = pending and all(result.value == 0 for _, result in formulas)
    for cell, result in formulas:
        if placeholders or (result.value is None and result.data_type == "n"):
            raise InputError(
                f"{source}, line {cell.row}: the formula in {cell.coordinate} has no stored "
                "result; open the workbook in a spreadsheet program and save it"
            )


def _xls_pages(path: str, content: bytes) -> list[_Page]:
    import xlrd

    require_memory(f"reading {path}", 40 * len(content), SPLIT_IT)
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(page: Any) -> Iterator[Row]:
        for line, cells in enumerate(page.get_rows(), start=1):
            yield Row(line, [as_cell(value(cell)) for cell in cells])

    return [_Page(page.name, not page.visibility, partial(rows, page)) for page in book.sheets()]
