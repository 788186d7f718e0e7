import csv
import gzip
import io
import math
import warnings
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import psutil
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from torchpc.data.files.tables import read_table
from torchpc.errors import InputError

NAN = math.nan
XY = {"x": [0.5, 2.0], "y": [-1.25, 3.0]}
BARE = {"1": XY["x"], "2": XY["y"]}


def contents(table):
    return {
        name: table.numbers(name).tolist() if table.is_numeric(name) else table.text(name)
        for name in table.columns
    }


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


LAYOUTS = {
    "plain": ("x,y\n0.5,-1.25\n2,3", XY),
    "decimal commas": ("x;y\r\n0,5;-1,25\r\n2;3\r\n", XY),
    "quoted decimal commas": ('x,y\n"0,5","-1,25"\n2,3\n', XY),
    "aligned with blanks": ("  x      y\n 0.5  -1.25\n 2\t3\n", XY),
    "stated delimiter": ("sep=|\nx|y\n0.5|-1.25\n2|3\n", XY),
    "title with a comma": ("Results, day 2\n\nx;y\n0,5;-1,25\n2;3\n", XY),
    "details above": ("Subject,Ann\nRate,1000\n\nx,y\n0.5,-1.25\n2,3\n", XY),
    "long preamble": ("".join(f"note {i}\n" for i in range(9)) + "x,y\n0.5,-1.25\n2,3\n", XY),
    "group names above": ("first,second\nx,y\n0.5,-1.25\n2,3\n", XY),
    "empty rows and columns": (",,,\n,x,y,\n,0.5,-1.25,\n,,,\n\n,2,3,\n", XY),
    "pandas index": (",x,y\n7,0.5,-1.25\n3,2,3\n", XY),
    "pandas index saved twice": (",Unnamed: 0,x,y\n0,0,0.5,-1.25\n1,1,2,3\n", XY),
    "R row names": ('"x" "y"\n"1" 0.5 -1.25\n"2" 2 3\n', XY),
    "numbered rows": ("#,x,y\n1,0.5,-1.25\n2,2,3\n", XY),
    "comments": ("# made today\nx,y\n0.5,-1.25\n# 1,1\n2,3\n", XY),
    "savetxt header": ("# x y\n5.0e-01 -1.25e+00\n2.0e+00 3.0e+00\n", XY),
    "joined files": ("x,y\n0.5,-1.25\nx,y\n2,3\n", XY),
    "gzip": (gzip.compress(b"x,y\n0.5,-1.25\n2,3\n"), XY),
    "UTF-16 without a mark": ("x,y\n0.5,-1.25\n2,3\n".encode("utf-16-be"), XY),
    "no header": ("0.5,-1.25\n2,3\n", BARE),
    "no header, decimal commas": ("0,5;-1,25\n2;3\n", BARE),
    "no header, title": ("My signal\n0.5,-1.25\n2,3\n", BARE),
    "no header, gap first": ("0.5,\n2,3\n", {"1": [0.5, 2], "2": [NAN, 3]}),
    "no header, counting": ("0,1\n1,0.5\n2,0.7\n", {"1": [0, 1, 2], "2": [1, 0.5, 0.7]}),
    "no header, labels": ("a,1\nb,2\na,3\n", {"1": ["a", "b", "a"], "2": [1, 2, 3]}),
    "pandas numbers as names": ("0,1\n0.5,-1.25\n2.0,3.0\n", {"0": XY["x"], "1": XY["y"]}),
    "numbers as names": ("time,1,2\n0,5,6\n1,7,8\n", {"time": [0, 1], "1": [5, 7], "2": [6, 8]}),
    "one column": ("My signal\nraw y\n0.5\n2\n", {"raw y": [0.5, 2]}),
    "one column, decimal commas": ("y\n0,5\n2\n1,25\n", {"y": [0.5, 2, 1.25]}),
    "one column, a gap": ('y\n0.5\n""\n2\n', {"y": [0.5, NAN, 2]}),
    "two whole columns": ("x,y\n0,5\n1,25\n", {"x": [0, 1], "y": [5, 25]}),
    "names like units": ("t,v\n0,5\n1,6\n", {"t": [0, 1], "v": [5, 6]}),
    "gap in the first row": ("x,y\nNA,NA\n2,3\n", {"x": [NAN, 2], "y": [NAN, 3]}),
    "texts only": ("a,b\nleft,up\nright,down\n", {"a": ["left", "right"], "b": ["up", "down"]}),
    "semicolons in a text": ("a,x\nu;v,1\nw;z,2\n", {"a": ["u;v", "w;z"], "x": [1, 2]}),
    "line break in a text": ('a,x\n"u\nv",1\nw,2\n', {"a": ["u\nv", "w"], "x": [1, 2]}),
    "colors": ("a,x\n#ff0000,1\n#00ff00,2\n", {"a": ["#ff0000", "#00ff00"], "x": [1, 2]}),
    "a category": ("a\n1\n2\ncatch\n3\ncatch\n4\n", {"a": ["1", "2", "catch", "3", "catch", "4"]}),
    "rows without a trial": (
        "\ufeffside,key.rt,intro.rt,who,\n,,2.5,ann,\nleft,0.5,,ann,\nright,None,,ann,\n",
        {
            "side": ["", "left", "right"],
            "key.rt": [NAN, 0.5, NAN],
            "intro.rt": [2.5, NAN, NAN],
            "who": ["ann"] * 3,
        },
    ),
    "markup in cells": (
        '"rt","shown"\n"null","<p>Hi,\n<b>you</b></p>"\n"512","{""a"":1,""b"":2}"\n',
        {"rt": [NAN, 512], "shown": ["<p>Hi,\n<b>you</b></p>", '{"a":1,"b":2}']},
    ),
    "a very long cell": (
        f"x,a\n1,{'u' * 200_000}\n2,v\n",
        {"x": [1, 2], "a": ["u" * 200_000, "v"]},
    ),
    "path above the header": ("C:\\runs\\a b.edat2\nx\ty\n0.5\t-1.25\n2\t3\n".encode("utf-16"), XY),
    "name and value above": ("Rate:,1000\nx,y\n0.5,-1.25\n2,3\n", XY),
    "names with #": ("a,x\nu,1\n#2 pen,2\n# 3, 4, or 5\n", {"a": ["u", "#2 pen"], "x": [1, 2]}),
    "no header, # first": ("#2 pen,1\nu,2\nv,3\n", {"1": ["#2 pen", "u", "v"], "2": [1, 2, 3]}),
    "joined early": ("x,y\n0.5,\nx,y\n2,3\n4,5\n", {"x": [0.5, 2, 4], "y": [NAN, 3, 5]}),
    "texts with #": ("a,b\n#fa0,u\nv,w\n", {"a": ["#fa0", "v"], "b": ["u", "w"]}),
    "blanks before quotes": ('a, x\n"u", "1,234.5"\nv, 2\n', {"a": ["u", "v"], "x": [1234.5, 2]}),
    "underscores": ("a,x\n1_1,1\n1_2,2\n", {"a": ["1_1", "1_2"], "x": [1, 2]}),
}


@pytest.mark.parametrize(("content", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_layout(read, content, expected):
    with warnings.catch_warnings(action="error"):
        np.testing.assert_equal(contents(read(content)), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n(s),mV\n0.5,-1.25\n2,3\n", "line 2: left out the units"),
        ("x,y\n-,\n0.5,-1.25\n2,3\n", "line 2: left out the units"),
        ("x,y\n0.5,-1.25\n2,3\nTotal,1.75\n", "line 4: left out 'Total'"),
        ("x,y\n0.5,-1.25\n2,3\n\nSource: day 2\n", "line 5: left out 'Source"),
        ("Zoë\nx,y\n0.5,-1.25\n2,3\n".encode("cp1252"), "line 1: not UTF-8.*Zoë.*set encoding"),
    ],
)
def test_what_is_left_out_or_guessed_gets_a_warning(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert contents(read(content)) == XY


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("gbk", ["被试", "男", "女"]),
        ("big5", ["受試者", "容易", "困難"]),
        ("cp932", ["被験者", "やさしい", "テスト"]),
        ("cp949", ["참가자", "쉬움", "어려움"]),
        ("cp1251", ["условие", "легко", "трудно"]),
        ("cp1252", ["durée (µs)", "à gauche", "ação"]),
    ],
)
def test_legacy_encodings_are_told_apart(read, encoding, words):
    with pytest.warns(UserWarning, match="not UTF-8"):
        table = read("".join(f"{w},{n or 'x'}\n" for n, w in enumerate(words)).encode(encoding))
    assert table.text(words[0]) == words[1:]


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("red,plum\nred,chili\n" * 2, "line 1 is data and no header", ["red"] * 4),
        ("a,x\nu,1\n# v,2\nw,3\n", r"1 row \(commented out with #\): line 3", ["u", "w"]),
    ],
)
def test_a_row_that_may_or_may_not_be_data_gets_a_warning(read, content, message, expected):
    with pytest.warns(UserWarning, match=message):
        table = read(content)
    assert table.text(table.columns[0]) == expected


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\N{NO-BREAK SPACE}234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,234,567", 1234567),
        ("\N{MINUS SIGN}0.5", -0.5),
        ("1,5E-03", 0.0015),
        ("12.8%", 0.128),
        ("\N{FULLWIDTH DIGIT TWO}", 2),
        ("TRUE", 1),
        ("-Inf", -math.inf),
        ("#N/A", NAN),
    ],
)
def test_spelling_of_numbers(read, cell, value):
    np.testing.assert_equal(read(f"x\ty\n1\t1\n{cell}\t1\n").numbers("x"), [1, value])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows of data below line 1"),
        ("x,y\n1,2\n\n#DIV/0!,3\n4,5\n", "line 4: '#DIV/0!' in column 'x' is not a number"),
        ("x\nabout 0.5\n1\n2\n", "line 2: 'about 0.5' in column 'x'"),
        ("a,x\nu,late\nu,1\nv,2\n", "line 2: 'late' in column 'x'"),
        ("#DIV/0!,1\n0.5,2\n0.7,3\n", "line 1: '#DIV/0!' in column '1'"),
        ("x\n1\n10²\n2\n", "line 3: '10²'"),
        ("x;y\n0,5;1\n0.5;1\n", "line 3: '0.5' .* with ',' as the decimal mark"),
        ("x\ty\n7\t1\n1,234\t1\n", "line 3: '1,234' .* could be 1234 or 1.234; set decimal"),
        ("x;y\n7;1\n1.234;1\n", "line 3: '1.234' .* could be 1.234 or 1234; set decimal"),
        ("0,5\n1,25\n", "could be two columns or one"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "line 3: the table has 2 columns .* this row has 3"),
        ("x,y\n0,5,1,5\n2,5,3,5\n", "line 2: the table has 2 columns .* this row has 4"),
        ("x,y,z\n1,2,3\n4,5,6\n7,8", "line 4: the table has 3 columns .* this row has 2"),
        ('x,a\n1,u\n2,"v\n3,w\n4,z\n', "line 3: a quotation mark is not closed"),
        ("x,x\n1,2\n", "2 columns named 'x'"),
        ("a,x\né,1\n".encode() + "é,2\n".encode("cp1252"), "line 3: the file mixes UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\x01", "not a text table"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx or CSV"),
        (workbook(a=[["x"], [1]])[:900], "damaged workbook"),
        (workbook(a=[["x"], [1]], b=[["x"], [2]]), "sheets 'a', 'b'; set sheet"),
        (workbook(a=[["x", "y"], [1, "=A2*2"]]), "line 2: the formula in B2 has no stored result"),
    ],
    ids=lambda value: value if isinstance(value, str) else "binary",
)
def test_refusal_names_file_line_and_cause(read, content, message):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        contents(read(content))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\ty\n1,234\t1\n", {"decimal": "comma"}, {"x": [1.234], "y": [1]}),
        ("x\ty\n1,234\t1\n", {"decimal": "."}, {"x": [1234], "y": [1]}),
        ("x\ty\n1,234\t0,5\n", {}, {"x": [1.234], "y": [0.5]}),
        ("0,5\n1,25\n", {"delimiter": "comma"}, {"1": [0, 1], "2": [5, 25]}),
        ("0,5\n1,25\n", {"delimiter": ";"}, {"1": [0.5, 1.25]}),
        ("время\n1\n".encode("cp1251"), {"encoding": "cp1251"}, {"время": [1]}),
        ("9,9\n10,20\n1.5,2\n", {"header": 2}, {"10": [1.5], "20": [2]}),
        ("a,b\nc,d\n", {"header": False}, {"1": ["a", "c"], "2": ["b", "d"]}),
        (workbook(a=[["x"], [1]], b=[["x"], [2]]), {"sheet": "B"}, {"x": [2]}),
        (workbook(a=[["x"], [1]], b=[["x"], [2]]), {"sheet": 1}, {"x": [1]}),
        (workbook(notes=[["Read me"]], b=[["x"], [1.234]]), {}, {"x": [1.234]}),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_options_and_context_settle_doubt(read, content, options, expected):
    assert contents(read(content, **options)) == expected


def test_names_match_loosely_and_a_miss_lists_them(read):
    table = read("Title\n Reaction  Time ,v,V\n\n1,2,3\n")
    assert table.find("reaction_time") == "Reaction Time"
    assert "REACTIONTIME" in table and "rt" not in table
    assert (table.numbers("v"), table.numbers("V")) == (2, 3)
    assert table.where(0).endswith("t.csv, line 4")
    with pytest.raises(
        InputError, match="no column 'rt'; the header on line 2 names Reaction Time"
    ):
        table.numbers("rt")


def test_caller_can_name_words_that_mean_missing(read):
    table = read("rt\nTimeout\n0,5\nmiss\n0,7\n", header=1)
    np.testing.assert_equal(table.numbers("rt", missing={"timeout", "miss"}), [NAN, 0.5, NAN, 0.7])


def test_wrong_path_suggests_the_near_name(tmp_path):
    (tmp_path / "trials.csv").touch()
    with pytest.raises(InputError, match="does not exist; did you mean .*trials.csv"):
        read_table(tmp_path / "trails.csv")


def test_file_too_large_for_memory_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**30))
    with (tmp_path / "big.csv").open("wb") as file:
        file.write(b"0.5,0.25\n" * 10_000)
        file.truncate(2**29)
    with pytest.raises(InputError, match="needs about 3.0 GiB .* split the table"):
        read_table(tmp_path / "big.csv")


def test_agrees_with_pandas_on_its_own_output(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 3)), columns=list("abc"))
    frame.loc[::7, "b"] = NAN
    frame.to_csv(tmp_path / "t.csv", sep=";", decimal=",")
    np.testing.assert_equal(contents(read_table(tmp_path / "t.csv")), frame.to_dict("list"))


@st.composite
def tables(draw):
    rows = draw(st.integers(2, 8))
    number = st.floats(-1e6, 1e6).map(lambda value: round(value, 2)) | st.integers(-99, 99)
    label = st.sampled_from(["easy", "Zoë", "left hand", "a,b", "c;d", 'say "x"'])
    names = draw(st.permutations(["rt", "Größe", "trial type", "y1", "time"]))
    kinds = [number, *draw(st.lists(st.sampled_from([number, label]), max_size=4))]
    columns = [draw(st.lists(kind, min_size=rows, max_size=rows)) for kind in kinds]
    return dict(zip(names, draw(st.permutations(columns)), strict=False))


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@settings(max_examples=300, phases=[Phase.generate], derandomize=True, deadline=None, database=None)
@given(
    data=tables(),
    form=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,", "|.", "xlsx"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    extras=st.sets(st.sampled_from(["title", "index", "gap", "capitals", "quotes"])),
)
def test_same_data_read_the_same_however_saved(
    tmp_path_factory, data, form, encoding, line_end, extras
):
    rows = [[f" {name.upper()} " if "capitals" in extras else name for name in data]]
    rows += map(list, zip(*data.values(), strict=True))
    if "index" in extras:
        rows = [[number - 1 if number else "", *row] for number, row in enumerate(rows)]
    if "gap" in extras:
        rows.insert(2, [])
    if "title" in extras:
        rows = [["Results of the second day"], [], *rows]
    path = tmp_path_factory.getbasetemp() / "table"
    if form == "xlsx":
        path.write_bytes(workbook(data=rows))
    else:
        with path.open("w", encoding=encoding, newline="") as file:
            quoting = csv.QUOTE_ALL if "quotes" in extras else csv.QUOTE_MINIMAL
            writer = csv.writer(file, delimiter=form[0], lineterminator=line_end, quoting=quoting)
            writer.writerows([str(cell).replace(".", form[1]) for cell in row] for row in rows)

    table = read_table(path)
    assert [table.find(name) for name in data] == table.columns
    assert list(contents(table).values()) == list(data.values())
    assert table.lines == [line for line, row in enumerate(rows, 1) if row][-len(table) :]


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.binary(max_size=30) | st.text('01.,;\t \n\r"#a-:é', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_a_message(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "bytes.csv"
    path.write_bytes(content)
    try:
        table = read_table(path)
        assert {len(values) for values in contents(table).values()} == {len(table)}
        assert not any(tally.unexplained for tally in table.account.tallies.values())
    except InputError as error:
        assert "bytes.csv" in str(error)
