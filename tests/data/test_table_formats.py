"""Tables in formats other than plain text, and several tables at once."""

import gzip
import json
import math
import pickle
import struct
import zipfile
import zlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import psutil
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.io import savemat, wavfile

from torchpc.data import read_inputs, read_recording, read_table, write_csv
from torchpc.errors import InputError

OLD_WORKBOOK = Path(__file__).parents[1] / "fixtures/tables/old.xls"


def save_workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    assert any(old in content for content in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name.replace(old, new), content.replace(old, new))


def test_old_workbook_keeps_texts_dates_and_errors():
    table = read_table(OLD_WORKBOOK)
    assert (table.text("who"), table.lines) == (["Zoë", "007", "=1+1"], [4, 5, 6])
    assert table.numbers("x").tolist() == [1.125, 2, 0.5]
    assert table.numbers("ok").tolist() == [1, 0, 1]
    assert table.dates("day")[2] == np.datetime64("2031-04-05")
    assert table.account.tallies["sheets"].examples == {"hidden or without numbers": ["notes"]}
    with pytest.raises(InputError, match="sheet 'data', line 6: '#DIV/0!'"):
        table.numbers("ratio")


def test_only_a_workbooks_texts_follow_its_decimal_comma(tmp_path):
    rows = [("share", "typed", "mixed"), ("0,25", "980", 1.125), ("0,5", "1.250", "0,5")]
    table = read_table(save_workbook(tmp_path / "t.xlsx", rows))
    with pytest.warns(UserWarning, match="'1.250' in column 'typed' is 1250; set decimal"):
        assert table.numbers("typed").tolist() == [980, 1250]
    assert table.numbers("mixed").tolist() == [1.125, 0.5]


def test_a_header_of_two_rows_names_every_column(tmp_path):
    rows = [("time", "Fz", None, "Cz"), (None, "rare", "common", "rare", "common")]
    rows += [(4 * n, 0.5, 1.5, 2.5, 3.5) for n in range(4)]
    path = save_workbook(tmp_path / "t.xlsx", rows, ["A1:A2", "B1:C1", "D1:E1"])
    rewrite(path, "workbook.xml", "workbook2.xml")
    assert read_table(path).columns == ["time", "Fz rare", "Fz common", "Cz rare", "Cz common"]


def test_zeros_that_await_a_calculation_are_no_results(tmp_path):
    path = save_workbook(tmp_path / "t.xlsx", [("x", "y"), (1, "=A2-1"), (1, "=A3-1")])
    rewrite(path, "<v />", "<v>0</v>")
    with pytest.raises(InputError, match="formula in B2 has no stored result"):
        read_table(path)
    rewrite(path, 'fullCalcOnLoad="1"', "")
    assert read_table(path).numbers("y").tolist() == [0, 0]


def test_dataframe_of_many_types():
    frame = pd.DataFrame(
        {
            "id": [2**60 + 1, 2**60 + 2],
            "kind": pd.Categorical(["a", None]),
            "mixed": [1.125, "0,5"],
            "count": pd.array([None, 3], "Int64"),
            "rt": pd.to_timedelta([500, None], "ms"),
            7: [True, False],
        },
        index=pd.date_range("2031-04-01", periods=2, name="day", tz="Asia/Tokyo"),
    )
    table = read_table(frame)
    assert table.columns == ["day", "id", "kind", "mixed", "count", "rt", "7"]
    assert table.text("id") == [str(2**60 + 1), str(2**60 + 2)]
    assert table.text("kind") == ["a", ""]
    assert table.dates("day")[0] == np.datetime64("2031-03-31T15")
    numbers = [table.numbers(name) for name in table.columns[3:]]
    np.testing.assert_equal(numbers, [[1.125, 0.5], [math.nan, 3], [0.5, math.nan], [1, 0]])
    assert table.where(1) == "the DataFrame, row 2"
    table.numbers("count")[1] = 0
    assert table.numbers("count")[1] == frame["count"].iloc[1] == 3


def test_matlab_structs_cells_and_matrices(tmp_path):
    trials = np.array([(0.5, "l"), (np.zeros(0), "r"), (0.7, "l")], [("rt", "O"), ("key", "O")])
    variables = {
        "trials": trials,
        "s": {"xy": [[1, 2, 3], [4, 5, 6]], "fs": 100},
        "other": [1, 2, 3, 4, 5],
    }
    savemat(tmp_path / "t.mat", variables, do_compression=True)
    with pytest.warns(
        UserWarning, match=r"left out 1 array \(not 3 numbers or texts long\): other"
    ):
        table = read_table(tmp_path / "t.mat")
    assert table.columns == ["rt", "key", "xy1", "xy2"]
    np.testing.assert_equal(table.numbers("rt"), [0.5, math.nan, 0.7])
    assert (table.text("key"), table.numbers("xy2").tolist()) == (["l", "r", "l"], [4, 5, 6])
    assert str(table.account.tallies["arrays"]).startswith("3 of 5 used")


def test_each_joined_table_keeps_its_own_form(tmp_path):
    (tmp_path / "p2.csv").write_text("rt,Key\n1.250,a\n0.5,b\n")
    (tmp_path / "p10.csv").write_text("Session 1\nkey;RT;age\nc;1,250;30\nd;slow;30\ne;0,5;30\n")
    (tmp_path / "README.md").write_text("Two people.")
    with pytest.warns(UserWarning, match="column 'age' is not in p2.csv"):
        table, matched = read_table(tmp_path), read_table(tmp_path / "p*.csv")
    assert table.text("file") == matched.text("file") == ["p2"] * 2 + ["p10"] * 3
    assert table.text("key") == list("abcde")
    rt = table.numbers("rt", missing={"slow"})
    np.testing.assert_equal(rt, [1.25, 0.5, 1.25, math.nan, 0.5])
    np.testing.assert_equal(table.numbers("age"), [math.nan] * 2 + [30] * 3)
    assert str(table.account.tallies["files"]) == "2 of 3 used; left out: no table: 1 (README.md)"
    with pytest.raises(InputError, match="p10.csv, line 4: 'slow'"):
        table.numbers("rt")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"a.csv": "x,y\n1,2", "b.csv": "x,y\n1,2", "c.csv": "age,x\n1,2"},
            "c.csv has the columns",
        ),
        ({"a.csv": "1,2.5\n3,4", "b.csv": "1,2,3\n4,5,6"}, "b.csv has the columns 1, 2, 3"),
        ({"a.csv": "x\n1", "a.tsv": "x\n1"}, "may be the same table twice"),
        ({"a.png": ""}, "without tables, only a.png"),
        ({"a.jsonl": '{"x": 1}\n{"x": 2\n'}, "line 2: this is not valid JSON"),
        ({"a.jsonl": '{"x": 1}\n[2]\n'}, "line 2: this is no record"),
        ({"a.jsonl": '// Hi\n{"x": 1}\n'}, "line 1: this is not valid JSON"),
        ({"a.json": '{"x": [1, 2]}'}, "one nested record"),
        ({"a.mat": "MATLAB 7.3".ljust(126) + "IM"}, "save it again with .*-v7"),
        ({"a.parquet": "PAR1\x15 cut"}, "damaged, cut short"),
    ],
)
def test_unusable_files_are_named(tmp_path, files, message):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path)


@pytest.mark.parametrize("name", ["t.pkl", "data_batch_1"])
def test_a_pickle_is_refused_with_the_way_to_convert_it(tmp_path, name):
    (tmp_path / name).write_bytes(pickle.dumps({"x": [1]}))
    with pytest.raises(InputError, match="is a pickle.*numpy.savez"):
        read_table(tmp_path / name)


def grown(path, size=2**30):
    with path.open("ab") as file:
        file.truncate(size)


def huge_matlab(path):
    """A compressed variable that says it holds 4 GB."""
    savemat(path, {"x": [1, 2]})
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    path.write_bytes(path.read_bytes()[:128] + struct.pack("<II", 15, len(packed)) + packed)


def long_texts(path):
    cells = pa.DictionaryArray.from_arrays(np.zeros(10_000, np.int32), ["x" * 500_000])
    parquet.write_table(pa.table({"x": cells}), path, store_schema=False)


OVERSIZED = {
    "rows.parquet": lambda path: parquet.write_table(pa.table({"x": pa.nulls(15 * 10**6)}), path),
    "texts.parquet": long_texts,
    "keys.jsonl": lambda path: path.write_text("".join(f'{{"k{n}": 1}}\n' for n in range(9000))),
    "long.jsonl": grown,
    "packed.jsonl.gz": lambda path: path.write_bytes(gzip.compress(b'{"x": 1}\n' * 10**6) * 200),
    "blank.csv": lambda path: path.write_text((",".join("1" * 9000) + "\n") * 3 + "\n" * 10**5),
    "variable.mat": huge_matlab,
    "long.xls": lambda path: (path.write_bytes(OLD_WORKBOOK.read_bytes()), grown(path, 2**24)),
    "long.wav": lambda path: (wavfile.write(path, 8000, np.zeros(9, "i2")), grown(path)),
    "data_batch_1.bin": lambda path: grown(path, 3073 * 10**6),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_oversized_input_is_refused(tmp_path, monkeypatch, name):
    OVERSIZED[name](path := tmp_path / name)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**28))
    with pytest.raises(InputError, match="GiB of memory"):
        if name.endswith(".bin"):
            next(read_inputs(path, {"size": [32, 32], "channels": 3, "mean": [0], "std": [1]}))
        read_recording(path)


TEXTS = {"=name": ["=1+1", "@SUM(A1)", "<b>$x$"], "x": [1.0, 2.0, 3.0]}


@pytest.mark.parametrize("suffix", ["parquet", "jsonl", "mat", "xls"])
def test_text_stays_text_in_a_csv_file(tmp_path, suffix):
    path, frame = tmp_path / f"t.{suffix}", pd.DataFrame(TEXTS)
    if suffix == "parquet":
        frame.to_parquet(path)
    elif suffix == "jsonl":
        path.write_text("\n".join(map(json.dumps, frame.to_dict("records"))))
    elif suffix == "mat":
        savemat(path, {"name": np.array(TEXTS["=name"], object), "x": TEXTS["x"]})
    table = read_table(OLD_WORKBOOK if suffix == "xls" else path)
    write_csv(tmp_path / "out.csv", {table.columns[0]: table.text(table.columns[0])})
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert "'=1+1" in lines and not any(line.startswith(("=", "@")) for line in lines)
