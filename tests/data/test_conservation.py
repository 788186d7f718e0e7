"""Random tables and folder trees in many forms: no value changes, and nothing goes uncounted."""

import csv
import json
import math

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.io import savemat

from torchpc.data import read_table
from torchpc.data.files import cells, delimited
from torchpc.data.files.columns import Column
from torchpc.data.files.labeled import read_labeled_images
from torchpc.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(max_examples=400, derandomize=True, deadline=None, database=None)

WORDS = ["easy", "Zoë", "left hand", "a,b", "c;d", 'say "x"', "#2 pencil", "#aa2200", "=A1", "难"]
FORMS = [",.", ";.", ";,", "\t.", "\t,", ",,", "|.", "xlsx", "parquet", "jsonl", "mat", "frame"]


def random_columns(rng, rows):
    def numbers():
        values = rng.normal(size=rows) * 10.0 ** rng.integers(-6, 7)
        return np.where(rng.random(rows) < rng.choice([0, 0.15]), math.nan, values).tolist()

    makers = [numbers, lambda: rng.choice(WORDS, rows).tolist()]
    others = [makers[rng.integers(2)]() for _ in range(rng.integers(1, 4))]
    columns = [rng.integers(-99, 99, rows).astype(float).tolist(), *others]
    names = rng.permutation(["rt", "level", "trial_type", "y1"]).tolist()
    return {
        name: columns[place]
        for name, place in zip(names, rng.permutation(len(columns)), strict=False)
    }


def save(rng, data, form, path):
    """Save a table, with clutter if the form allows. Return it, and its rows and columns."""
    frame, rows = pd.DataFrame(data), [list(row) for row in zip(*data.values(), strict=True)]
    rows = [[None if cell != cell else cell for cell in row] for row in rows]
    if form == "parquet":
        frame.to_parquet(path)
    elif form == "mat":
        savemat(
            path,
            {n: np.array(c, object if isinstance(c[0], str) else float) for n, c in data.items()},
        )
    elif form == "jsonl":
        path.write_text("\n".join(json.dumps(dict(zip(data, row, strict=True))) for row in rows))
    if form in ("parquet", "mat", "jsonl", "frame"):
        return frame if form == "frame" else path, *frame.shape

    rows.insert(0, list(data))
    if rng.random() < 0.3:
        rows = [[number - 1 if number else None, *row] for number, row in enumerate(rows)]
    width = len(rows[0])
    for clutter in ([], ["# checked"], rows[0], [None] * width):
        if rng.random() < 0.3:
            rows.insert(rng.integers(2, len(rows)), clutter)
    rows = [["Results of the second day"], []] * rng.integers(2) + rows
    rows += [[], ["Source: our lab"]] * rng.integers(2)
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
            cell.data_type = "s"
        book.save(path)
        return path, len(rows), width
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16"])
    with path.open("w", encoding=encoding, newline="") as file:
        quoting, end = int(rng.integers(2)), rng.choice(["\n", "\r\n"])
        csv.writer(file, delimiter=form[0], quoting=quoting, lineterminator=end).writerows(
            [repr(c).replace(".", form[1]) if isinstance(c, float) else c for c in row]
            for row in rows
        )
    return path, len(rows), width


def check_values(table, data, digits=17):
    for name, values in data.items():
        if isinstance(values[0], str):
            assert table.text(name) == values
        else:
            np.testing.assert_equal(table.numbers(name), [float(f"{v:.{digits}g}") for v in values])


def counts(account, unit):
    assert not any(tally.unexplained for tally in account.tallies.values()), str(account)
    return account.tallies[unit].found, account.tallies[unit].used


@pytest.mark.parametrize("form", FORMS)
def test_tables_keep_their_values_and_count_their_rows(tmp_path, form):
    for seed in range(25):
        rng = np.random.default_rng([seed, FORMS.index(form)])
        data = random_columns(rng, length := int(rng.integers(6, 30)))
        source, rows, width = save(rng, data, form, tmp_path / "t.mat")
        table = read_table(source)
        assert table.columns == list(data)
        check_values(table, data, 16 if form == "xlsx" else 17)  # What openpyxl writes.
        assert counts(table.account, "rows") == (rows, length)
        assert counts(table.account_for(table.columns[:1]), "columns") == (width, 1)


@pytest.mark.parametrize("seed", range(20))
def test_a_folder_of_tables_in_mixed_forms_is_their_sum(tmp_path, seed):
    rng = np.random.default_rng(seed)
    data, rows = random_columns(rng, 30), 0
    for number, form in enumerate(rng.choice([",.", ";,", "\t.", "parquet", "jsonl"], 3)):
        part = {name: data[name][10 * number :][:10] for name in rng.permutation(list(data))}
        path = tmp_path / f"{number}.{form if len(form) > 2 else 'csv'}"
        rows += save(rng, part, form, path)[1]
    table = read_table(tmp_path)
    check_values(table, data | {"file": [str(row // 10) for row in range(30)]})
    assert counts(table.account, "rows") == (rows, 30)
    assert counts(table.account, "files") == (3, 3)


@seeded
@given(st.text('1a,,  \t\n\n"é', max_size=30), st.sampled_from(",\t "))
def test_arrow_splits_as_pythons_parser_does(text, delimiter):
    try:
        plain = delimited.split_plainly("t", text, delimiter)
    except InputError:
        plain = None
    if (fast := delimited.split_with_arrow("t", text, delimiter)) is not None:
        assert plain is not None and fast.rows(slice(None)) == plain.rows(slice(None))
        assert fast.empty_lines.tolist() == plain.empty_lines.tolist()


CELLS = st.text("0123456789.,-+e% '", max_size=7) | st.sampled_from(
    ["NA", "nan", "inf", "TRUE", "a"]
)


@seeded
@given(st.lists(CELLS.map(str.strip), min_size=1, max_size=4), st.sampled_from(".,"))
def test_a_column_means_what_its_cells_do(texts, mark):
    column, expected = Column.of_values(texts), [cells.parse(text, mark) for text in texts]
    values, wrong = column.numbers(mark)
    np.testing.assert_equal(values, np.array(expected, float))
    assert wrong.tolist() == [row for row, value in enumerate(expected) if value is None]
    assert column.is_numeric == cells.mostly_numbers(texts)
    assert column.proven_mark == cells.proven_mark(texts)


SPLIT_NAMES = [
    ("train", "test"),
    ("trainset", "testset"),
    ("seg_train", "seg_val"),
    ("Train2031", "val2031"),
    ("",),
]


@pytest.mark.parametrize("seed", range(60))
def test_every_file_of_a_tree_has_its_class_or_a_reason(tmp_path, seed):
    """Each image is filled with its own number."""
    rng = np.random.default_rng(seed)
    root = tmp_path.joinpath(*["download", "images"][: rng.integers(3)])
    classes = rng.permutation(["moss", "Hund 2", "café", "7", "#1"])[: rng.integers(2, 5)].tolist()
    in_table, expected, rows = rng.random() < 0.4, {}, [("image", "label")]

    def picture(path, shade=255):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new(str(rng.choice(["L", "RGB"])), (4, 4), f"#{f'{shade:02x}' * 3}").save(path)

    folders = SPLIT_NAMES[rng.integers(len(SPLIT_NAMES))]
    for folder in folders:
        split = "test" if "test" in folder else "validation" if "val" in folder else "train"
        for name in classes:
            for _ in range(rng.integers(3, 6)):
                inner = "" if in_table else name + rng.choice(["", "", "", "/more"])
                path = (
                    root / folder / inner / f"{len(expected)}.{rng.choice(['png', 'BMP', 'tif'])}"
                )
                picture(path, len(expected))
                expected[len(expected)] = split, name
                spellings = [
                    path.name,
                    path.stem,
                    str(path.relative_to(root)),
                    f"D:\\x\\{path.name}",
                ]
                rows.append((spellings[seed % 4], name))
    if in_table:
        rows = [rows[0], *rng.permutation(rows[1:]), *[("gone.png", classes[0])] * rng.integers(2)]
        with (root / "labels.csv").open("w", newline="") as file:
            csv.writer(file, delimiter=rng.choice([",", ";"])).writerows(rows)
    for clutter in (".DS_Store", "meta/notes.txt", f"{folders[0]}/Thumbs.db", "photo.heic"):
        if rng.random() < 0.4:
            (path := root / clutter.lstrip("/")).parent.mkdir(exist_ok=True)
            path.write_text("x")
    for stray in (root / folders[0] / "overview.png", root / "samples/a.png")[: len(folders)]:
        if rng.random() < 0.4:
            picture(stray)

    data = read_labeled_images(tmp_path)
    found = {
        int(image[0, 0, 0]): (split, data.class_names[label])
        for split, (images, labels) in data.splits.items()
        for image, label in zip(images[torch.arange(len(labels))], labels, strict=True)
    }
    assert found == expected
    files = sum(path.is_file() for path in tmp_path.rglob("*"))
    assert counts(data.account, "files") == (files, len(expected) + in_table)
    assert not in_table or counts(data.account, "rows") == (len(rows), len(expected))
