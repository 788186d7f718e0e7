"""How a table becomes inputs and targets."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from torchpc import InputError
from torchpc.data import read_table
from torchpc.training import TabularDataModule
from torchpc.training.tasks.supervised.columns import encode

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = 60


def homes(**more):
    random = np.random.default_rng(0)
    columns = dict(area=random.uniform(30, 200, ROWS), price=random.normal(3e5, 1e4, ROWS))
    return pd.DataFrame(columns | more)


def read(table, target="price", **options):
    data = TabularDataModule(table, target=target, **options)
    data.setup()
    assert not any(tally.unexplained for tally in data.account.tallies.values())
    return data


def new_inputs(data, text, folder):
    (folder / "new.csv").write_text(text)
    table = read_table(folder / "new.csv")
    return encode(table, data.problem["inputs"]["columns"], new=True), table.account.warnings


def test_scaling_is_learned_on_the_training_rows_alone():
    table = homes(stamp=1.7e12 + np.random.default_rng(1).integers(0, 900, ROWS))
    table.loc[::7, "area"] = np.nan
    data = read(table)
    train = table.iloc[data.rows["train"]]
    assert sorted(np.concatenate(list(data.rows.values()))) == list(range(ROWS))
    for split, (x, y) in data.splits.items():
        own = (table.iloc[data.rows[split]] - train.mean()) / train.std(ddof=0)
        assert_allclose(x, np.c_[own.area.fillna(0), own.area.isna(), own.stamp], atol=1e-5)
        assert_allclose(y, own.price, atol=1e-5)


def test_texts_become_categories_or_words_and_new_ones_are_named(tmp_path):
    towns = np.resize(["Ulm", "ulm", "Bonn", ""], ROWS)
    notes = [f"a {'Garden' if k % 2 else 'lift'} and {k}" for k in range(ROWS)]
    data = read(homes(town=towns, notes=notes), ignore="area")
    x, warnings = new_inputs(data, 'notes,town\n"lift, garden",ULM\nnothing,\nlift,Rom\n', tmp_path)
    assert x.tolist() == [[0, 0, 1, 1, 1], [1, 0, 0, 0, 0], [0, 0, 0, 0, 1]]
    assert len(warnings) == 1
    assert "line 4: 'Rom'" in warnings[0]


def test_dates_keep_the_order_of_day_and_month_that_training_showed(tmp_path):
    days = pd.date_range("2020-01-01", periods=ROWS, freq="15D")
    data = read(homes(sold=days.strftime("%d/%m/%Y")), ignore="area", ordered=True)
    x, _ = new_inputs(data, "sold,n\n01/03/2020,1\n,2\n", tmp_path)
    assert days[4] == pd.Timestamp("2020-03-01")
    assert_allclose(x, [data.splits["train"][0][4], np.zeros(5)])
    assert not new_inputs(data, "sold,n\n,2\n", tmp_path)[0].any()


def test_another_unit_and_a_lost_column_are_noticed(tmp_path):
    data = read(homes())
    assert "another unit" in new_inputs(data, "area\n50\n1200000\n", tmp_path)[1][0]
    with pytest.raises(InputError, match="lacks the column.* area"):
        new_inputs(data, "size\n50\n", tmp_path)


def test_columns_of_no_use_are_counted_with_their_reasons():
    names = [f"P{k * 7919}" for k in range(ROWS)]
    year = np.arange(ROWS) + 1950
    table = homes(homeId=np.arange(ROWS) * 3 + 5, n=range(ROWS), year=year, owner=names, land="DE")
    assert read(table).account.tallies["columns"].examples == {
        "an identifier": ["homeId", "n"],
        "text that hardly recurs": ["owner"],
        "the same in all training rows": ["land"],
    }
    assert "'id' holds quantities" in read(homes(id=np.arange(ROWS) % 3)).account.warnings[0]
    assert read(table, numeric="n").problem["inputs"]["shape"] == [3]


def test_a_word_among_numbers_is_a_gap():
    table = homes(age=[("unknown" if k % 6 == 0 else str(k * 7 % 61)) for k in range(ROWS)])
    data = read(table, features="age")
    assert_allclose(data.splits["train"][0][:, 1], data.rows["train"] % 6 == 0)


@pytest.mark.parametrize(
    ("cells", "options", "classes"),
    [
        (["0", "1.0", "1", "2.000000e+00"], {}, ["0", "1", "2"]),
        (["-1", "1"], {}, ["1", "-1"]),
        (["None", "mild", "Mild", "mild", "NA"], {}, ["mild", "None"]),
        (["+", "-"], {}, ["+", "-"]),
        (["3", "4", "8"], {}, None),
        (["3", "4", "8"], dict(categorical="y"), ["3", "4", "8"]),
        (["0", "1", "2"], dict(numeric="y"), None),
    ],
)
def test_a_target_is_read_as_classes_or_numbers(cells, options, classes):
    data = read(homes(y=np.resize(cells, ROWS)), "y", **options)
    assert data.problem["targets"][0].get("classes") == classes
    assert data.account.tallies["rows"].used == ROWS - ("NA" in cells) * ROWS // len(cells)


def test_groups_stay_together_and_order_holds_out_the_end():
    table = homes(person=np.arange(ROWS) % 12)
    data = read(table, group="person")
    people = [set(table.person[rows]) for rows in data.rows.values()]
    assert [len(own) for own in people] == [8, 2, 2]
    assert len(set.union(*people)) == 12
    assert data.problem["inputs"]["shape"] == [1]
    assert np.concatenate(list(read(table, ordered=True).rows.values())).tolist() == [*range(ROWS)]


def test_the_default_batch_size_leaves_no_batch_of_one():
    data = read(homes()[:47])
    assert [len(x) for x, _ in data.train_dataloader()] == [17, 16]


def test_a_row_needs_only_one_of_its_targets():
    table = homes(kind=np.resize(["flat", "house"], ROWS))
    table.loc[:4, "price"], table.loc[3:5, "kind"] = np.nan, ""
    data = read(table, ["price", "kind"])
    y = torch.cat([y for _, y in data.splits.values()])
    assert len(y) == ROWS - 2
    assert y.isnan().sum(0).tolist() == [3, 1]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (homes(), dict(target=None), "data.target=NAME, among area, price"),
        (homes(), dict(target="cost"), "no column 'cost'"),
        (homes(), dict(features="price"), "both target and features"),
        (homes(), dict(ignore="area"), "no column to predict from"),
        (homes(), dict(test_fraction=0.9), "nothing to train on"),
        (homes(price=1.5), {}, "does not vary"),
        (homes(price=[f"${k}" for k in range(ROWS)]), {}, "must hold plain numbers"),
        (homes(area=[np.inf, *range(1, ROWS)]), {}, "infinite"),
        (homes(person=1), dict(group="person"), "at least three"),
        (homes()[:5], {}, "too few"),
        ("x.npz", {}, "data=arrays"),
    ],
)
def test_mistakes_are_named(table, options, message):
    with pytest.raises(InputError, match=message):
        read(table, **options)
