import math

import pytest
import torch
from torch.testing import assert_close

from torchpc.data.files.feature_tables import (
    feature_positions,
    find_label,
    fit_features,
    read_labels,
)
from torchpc.data.files.tables import read_table
from torchpc.errors import InputError


@pytest.fixture
def table_of(tmp_path):
    def write(*lines):
        path = tmp_path / "table.csv"
        path.write_text("\n".join(lines) + "\n")
        return read_table(path)

    return write


def test_numbers_are_placed_by_their_training_quantiles(table_of):
    table = table_of("mass,kind", *(f"{2**power},a" for power in range(11)), "1e9,a")
    features = fit_features(table, ["mass"], range(11))
    new = table_of("kind,Mass", "a,1", "a,32", "a,48", "a,1e9", "a,-5", "a,")
    expected = torch.tensor([4, 14, 15, 24, 4, math.nan])
    assert_close(feature_positions(new, features, 29)[:, 0], expected, equal_nan=True)


def test_categories_ignore_case_and_unknown_ones_are_missing(table_of):
    table = table_of("hue,code", "red,2", "Blue,10", "RED,2.0", "green,10")
    features = fit_features(table, ["hue", "code"], range(4), categorical=["code"])
    assert [f["categories"] for f in features] == [["Blue", "green", "red"], ["2", "10"]]
    with pytest.warns(UserWarning, match="line 3: 'pink' in column 'hue' was not seen"):
        positions = feature_positions(table_of("hue,code", "blue,2", "pink,10"), features, 60)
    assert_close(positions, torch.tensor([[15, 20], [math.nan, 40]]), equal_nan=True)


def test_the_label_is_found_by_name_or_else_last(table_of):
    assert find_label(table_of("Class,x", "a,1")) == "Class"
    table = table_of("x,grade", "1,10", "2,9", "3,10.0", "4,9")
    labels, names = read_labels(table, find_label(table))
    assert (labels.tolist(), names) == ([1, 0, 1, 0], ["9", "10"])


def test_a_class_takes_its_commonest_spelling_and_a_lone_label_is_reported(table_of):
    cells = ["FIG", "fig", "fig", "nut", "nut", "nut."]
    with pytest.warns(UserWarning, match="line 7: no other row has the label 'nut.'"):
        _, names = read_labels(table_of("x,y", *(f"1,{cell}" for cell in cells)), "y")
    assert names == ["fig", "nut", "nut."]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "3x"], "line 4: '3x' in column 'x' is not a number"),
        (["1", "inf", "3"], "line 3: column 'x' holds an infinite value"),
        ([f"name{i}" for i in range(60)], "60 distinct texts"),
    ],
)
def test_unusable_features_are_named(table_of, cells, message):
    table = table_of("x,y", *(f"{cell},1" for cell in cells))
    with pytest.raises(InputError, match=message):
        fit_features(table, ["x"], range(len(cells)))


@pytest.mark.parametrize(
    ("cells", "message"),
    [(["a", "", "b", "a"], "line 3: the label"), (["1.5", "2.5", "3.5"], "3 distinct value")],
)
def test_unusable_labels_are_named(table_of, cells, message):
    with pytest.raises(InputError, match=message):
        read_labels(table_of("x,y", *(f"1,{cell}" for cell in cells)), "y")
