"""Tables that state their own columns: DataFrames, Parquet, JSON and MATLAB files."""

import io
import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as arrow

from torchpc._checks import require_memory
from torchpc.data.files.account import Account, listed
from torchpc.data.files.columns import Column, as_cell
from torchpc.data.files.matlab_files import read_matlab
from torchpc.data.files.paths import reading
from torchpc.data.files.sheets import SPLIT_IT
from torchpc.data.files.table_layout import Layout
from torchpc.errors import InputError


def is_frame(source: object) -> bool:
    """Whether this is a DataFrame of pandas, or any table that Arrow can take, such as Polars'."""
    return hasattr(source, "columns") and hasattr(source, "__arrow_c_stream__")


def read_frame(frame: Any, account: Account) -> Layout:
    """A DataFrame's columns. An index of pandas is one too, unless it only numbers the rows."""
    if not hasattr(frame, "iloc"):
        return _from_arrow(pa.table(frame), account)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    names, columns = [], []
    for name, series in frame.items():
        names.append(" ".join(map(str, name)) if isinstance(name, tuple) else name)
        if series.dtype.name.startswith("period"):  # Arrow would count them from 1970.
            series = series.dt.to_timestamp()
        try:
            columns.append(Column.of_arrow(pa.chunked_array([pa.array(series)])))
        except (pa.ArrowException, OverflowError, UnicodeError):  # Such as numbers beside texts.
            values = series.astype(object).where(series.notna(), None)
            columns.append(Column.of_values(values.tolist()))
    return _layout(names, columns, account)


def read_parquet(path: Path, content: bytes, account: Account) -> Layout:
    """A Parquet file's columns. Its size is judged before anything is unpacked."""
    from pyarrow import parquet

    with reading(path):
        about = parquet.read_metadata(pa.BufferReader(content))
        groups = [about.row_group(number) for number in range(about.num_row_groups)]
        chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
        size = sum(2 * chunk.total_uncompressed_size + 24 * chunk.num_values for chunk in chunks)
        require_memory(f"reading {path}", size, SPLIT_IT)
        texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
        table = parquet.ParquetFile(pa.BufferReader(content), read_dictionary=list(texts)).read()
        # A long text that recurs is stored only once.
        size += sum(2 * _text_size(chunk) for cells in table.columns for chunk in cells.chunks)
        require_memory(f"reading {path}", size, SPLIT_IT)
        index = [name for name in table.column_names if name == "__index_level_0__"]
        others = [place for place, name in enumerate(table.column_names) if name not in index]
        return _from_arrow(table.select([*index, *others]), account)


def _text_size(chunk: pa.Array) -> int:
    if pa.types.is_dictionary(chunk.type):
        return arrow.sum(arrow.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
    if pa.types.is_struct(chunk.type):
        return sum(map(_text_size, chunk.flatten()))
    return _text_size(chunk.values) if hasattr(chunk, "values") else 0


def is_json(text: str) -> bool:
    """Whether a text starts as JSON records do, if only below comments that JSON forbids."""
    return bool(
        re.match(r'(?:\s*+(?:#|//|```).*\n)*+\s*(\[\s*)?\{\s*("[^"\n]*"\s*:|\})', text[:10_000])
    )


def read_json(text: str, account: Account) -> Layout:
    """One record a line, or one list of records. A key that a record lacks is a missing cell."""
    path = account.source
    pieces = text.count(",") + text.count("{") + text.count("[")
    require_memory(f"reading {path}", 4 * len(text) + 150 * pieces, SPLIT_IT)
    is_list = text.lstrip().startswith("[")
    records, lines, empty = [], [], []
    for line, part in enumerate([text] if is_list else io.StringIO(text), start=1):
        if part.isspace():
            empty.append(f"line {line}")
            continue
        try:
            records.append(json.loads(part))
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path}, line {getattr(error, 'lineno', 1) if is_list else line}: this is not "
                f"valid JSON ({getattr(error, 'msg', 'too long or too deep')}); "
                "give one record a line, or one list of records"
            ) from error
        lines.append(line)
    if is_list:
        records, lines = records[0], list(range(1, len(records[0]) + 1))
    unit = "row" if is_list else "line"
    for line, record in zip(lines, records, strict=True):
        if not isinstance(record, dict):
            raise InputError(f"{path}, {unit} {line}: this is no record of the form {{...}}")
    names = list({name: None for record in records for name in record})
    require_memory(f"the {len(names):,} keys of {path}", 24 * len(names) * len(records), SPLIT_IT)
    columns = [Column.of_values([record.get(name) for record in records]) for name in names]
    if len(records) == 1 and any(isinstance(value, list | dict) for value in records[0].values()):
        raise InputError(
            f"{path} holds one nested record, but a table needs a record for each row; "
            "in pandas, save it with to_json(orient='records')"
        )
    layout = _layout(names, columns, account)
    layout.lines, layout.unit = np.array(lines), unit
    account.count("rows", found=len(records) + len(empty))
    account.leave_out("rows", "empty", empty)
    return layout


def read_matlab_table(path: Path, account: Account) -> Layout:
    """The variables that share a length, as columns. A matrix gives several."""
    variables = read_matlab(path)
    account.count("arrays", found=len(variables))
    arrays = {
        name: array.reshape(-1, 1) if array.size == max(array.shape) else array
        for name, array in variables.items()
        if array.dtype.kind in "biufU" and array.ndim <= 2 and array.size > 1
    }
    if not arrays:
        raise InputError(
            f"{path} holds no vectors or matrices, only {listed(variables) or 'nothing'}; "
            "save a MATLAB table with writetable"
        )
    # Rows are the axis that most numbers lie along, or else the longest.
    sides: Counter[int] = Counter()
    for array in arrays.values():
        sides.update(dict.fromkeys(set(array.shape) - {1}, array.size * (array.dtype.kind != "U")))
    length = max(sides, key=lambda side: (sides[side], side))
    kept = {name: array for name, array in arrays.items() if length in array.shape}
    single = [
        name for name, array in variables.items() if array.size <= 1 and array.dtype != object
    ]
    account.leave_out("arrays", "a single value", single)
    others = [name for name in variables if name not in kept and name not in single]
    account.leave_out("arrays", f"not {length:,} numbers or texts long", others, warn=True)
    account.count("arrays", used=len(kept))
    fields = Counter(name.rpartition("/")[2] for name in kept)
    names, columns = [], []
    for name, array in kept.items():
        if len(array) != length:
            choice = f"{name!r} has the shape {array.shape}, and is turned to have {length:,} rows"
            account.guess(choice, "save it with a vector of one value a row if that is wrong")
            array = array.T
        require_memory(f"{name!r} of {path}", 16 * array.size + 2000 * array.shape[1], SPLIT_IT)
        name = field if fields[field := name.rpartition("/")[2]] == 1 else name
        for number, values in enumerate(array.T, start=1):
            names.append(name if array.shape[1] == 1 else f"{name}{number}" * (len(kept) > 1))
            native = values.astype(values.dtype.newbyteorder("="))
            columns.append(Column.of_arrow(pa.chunked_array([native])))
    layout = _layout(names, columns, account)
    layout.origin = layout.origin if any(names) else None
    return layout


def _from_arrow(table: pa.Table, account: Account) -> Layout:
    return _layout(table.column_names, [Column.of_arrow(c) for c in table.columns], account)


def _layout(names: list[Any], columns: list[Column], account: Account) -> Layout:
    if not columns or not len(columns[0]):
        raise InputError(f"{account.source} is empty")
    account.count("rows", found=len(columns[0]))
    spelled = [" ".join(as_cell(name).split()) for name in names]
    return Layout(spelled, columns, np.arange(1, len(columns[0]) + 1))
