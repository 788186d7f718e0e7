import csv
import json
import math

import numpy as np
import pytest
import torch

from torchpc.data.files.writing import atomic_path, write_csv, write_json


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "result.csv"
    path.write_text("old")
    with pytest.raises(ValueError, match="shorter"):
        write_csv(path, {"a": [1, 2], "b": [1]})
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_text_is_never_a_formula_and_numbers_stay_numbers(tmp_path):
    text = ["=1+1", " @SUM(A1)", "-2+3", "+", "-1.5", "é,\n"]
    write_csv(
        tmp_path / "t.csv", {"=name": text, "x": torch.tensor([-1.5, math.nan, math.inf, 0, 1, 2])}
    )
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        names, numbers = zip(*csv.reader(file), strict=True)
    assert names == ("'=name", "'=1+1", "' @SUM(A1)", "'-2+3", "'+", "-1.5", "é,\n")
    assert numbers == ("x", "-1.5", "", "inf", "0.0", "1.0", "2.0")


def test_json_is_strict(tmp_path):
    write_json(
        tmp_path / "t.json", {"a": np.array([1, np.nan]), "b": (torch.tensor(True), math.inf)}
    )
    assert json.loads((tmp_path / "t.json").read_text()) == {"a": [1, None], "b": [True, None]}
