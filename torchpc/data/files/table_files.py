"""Which files hold a table, and which parser reads each."""

import glob
import os
from collections import Counter
from pathlib import Path

from torchpc.data.files.account import Account, listed
from torchpc.data.files.delimited import read_delimited
from torchpc.data.files.matlab_files import is_matlab
from torchpc.data.files.paths import clean_name, list_files, natural_order, refuse_pickle
from torchpc.data.files.table_layout import Layout, find_layout
from torchpc.data.files.table_records import is_json, read_json, read_matlab_table, read_parquet
from torchpc.data.files.text_files import decode, read_content
from torchpc.data.files.workbooks import is_workbook, read_workbook
from torchpc.errors import InputError

_TABLES = {".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".jsonl", ".ndjson"}
_PERHAPS_TABLES = {".txt", ".dat", ".mat", ".json"}  # Also used for notes and settings.


def is_table(path: Path, *, perhaps: bool = False) -> bool:
    """Whether a file is named like a table; with `perhaps`, also like a .txt, .mat or .json."""
    return _suffix(path) in (_TABLES | _PERHAPS_TABLES if perhaps else _TABLES)


def read_layout(
    path: Path,
    account: Account,
    encoding: str | None,
    delimiter: str | None,
    sheet: str | int | None,
    header: int | bool | None,
) -> Layout:
    """Read a file as what its content, not its name, says it is."""
    refuse_pickle(path)
    content = read_content(path)
    if is_workbook(content):
        cells = read_workbook(content, sheet, account)
        layout = find_layout(cells, header, account)
        layout.empty_rows = cells.empty_lines
        return layout
    if sheet is not None:
        raise InputError(f"sheet={sheet} was given, but {path} is not a workbook")
    if content.startswith(b"PAR1\x15"):
        return read_parquet(path, content, account)
    if is_matlab(content):
        return read_matlab_table(path, account)
    text = decode(content, encoding, account)
    del content
    if is_json(text):
        return read_json(text, account)
    cells, empty_rows = read_delimited(str(path), text, delimiter)
    layout = find_layout(cells, header, account)
    layout.empty_rows = empty_rows
    return layout


def is_pattern(path: Path) -> bool:
    """Whether a path stands for several files, as data/*.csv does."""
    return glob.has_magic(str(path)) and not os.path.lexists(path)


def find_tables(path: Path, account: Account) -> dict[str, Path]:
    """The tables in and below a folder, or those that match a pattern, each by a short name."""
    if is_pattern(path):
        matches = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207 (may be absolute)
        files = sorted(filter(Path.is_file, matches), key=lambda file: natural_order(str(file)))
        if not files:
            raise InputError(f"{path} does not exist, and no file matches it as a pattern")
        account.count("files", found=len(files))
    else:
        files = _tables_among(path, list_files(path, account), account)
    account.count("files", used=len(files))
    root = os.path.commonpath([file.parent for file in files])
    named: dict[str, Path] = {}
    for file in files:
        inner = file.relative_to(root)
        inner = inner.with_suffix("") if inner.suffix.lower() == ".gz" else inner
        name = clean_name(inner.with_suffix("").as_posix())
        if named.setdefault(name, file) != file:
            raise InputError(
                f"{named[name]} and {file} may be the same table twice; remove one, or give a "
                f"pattern such as {Path(root) / f'*{file.suffix}'}"
            )
    return named


def _tables_among(folder: Path, files: list[Path], account: Account) -> list[Path]:
    doubtful = [file for file in files if _suffix(file) in _PERHAPS_TABLES]
    tables = [file for file in files if is_table(file)]
    if len(doubtful) > 1 or not tables:
        usual, count = (Counter(map(_suffix, doubtful)).most_common(1) or [("", 0)])[0]
        if not tables or (usual != ".json" and count > 2 * len(tables)):
            tables = [file for file in doubtful if _suffix(file) == usual]
    if not tables:
        held = f", only {listed(file.name for file in files)}" if files else ""
        raise InputError(f"{folder} is a folder without tables{held}")
    taken = set(tables)
    others = [file for file in files if file not in taken]
    maybe = [file.name for file in others if is_table(file, perhaps=True)]
    account.leave_out("files", "of another kind than the tables", maybe, warn=len(maybe) > 1)
    account.leave_out(
        "files", "no table", [f.name for f in others if not is_table(f, perhaps=True)]
    )
    return tables


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
