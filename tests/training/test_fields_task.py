import copy
import csv
import json

import lightning
import pytest
from torch.testing import assert_close

from torchpc.cli import main
from torchpc.errors import InputError
from torchpc.training.tasks.fields.data import ObjectsDataModule, TableDataModule
from torchpc.training.tasks.fields.task import FieldsTask


@pytest.fixture
def fruit(tmp_path):
    rows = [f"{i},{100 + i},green,melon\n{i + 50},{5 + i / 10},red,cherry\n" for i in range(20)]
    path = tmp_path / "fruit.csv"
    path.write_text("id,mass,color,fruit\n" + "".join(rows))
    return path


@pytest.mark.filterwarnings("ignore")
def test_training_under_lightning_equals_calling_adapt():
    data = ObjectsDataModule(rows=1, train_count=3, batch_size=2)
    data.setup()
    task = FieldsTask.for_data(data, steps=50, noise=0.0)
    twin = copy.deepcopy(task.model)
    for stimuli, labels, _ in data.train_dataloader():
        twin.adapt(stimuli, labels)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_epochs=1, limit_val_batches=0, accelerator="cpu", **quiet).fit(task, data)
    assert twin.weight("F1", "L1").abs().max() > 0.01
    assert_close(task.model.state_dict(), twin.state_dict())


@pytest.mark.parametrize(
    "rule",
    [
        ("model.learning_rate=0.05", "trainer.max_epochs=1"),
        pytest.param(("model.rule=backprop", "trainer.max_epochs=3"), marks=pytest.mark.slow),
    ],
)
def test_a_table_is_learned_and_new_rows_are_labeled(fruit, tmp_path, rule):
    run, new = tmp_path / "run", tmp_path / "new.csv"
    data = ["data=files", f"data.path={fruit}", "data.ignore=[id]", "data.batch_size=4"]
    main(["train", "model=fields", "model.steps=180", *data, *rule, f"out={run}"])
    assert json.loads((run / "metrics.json").read_text())["test_accuracy"] == 1

    new.write_text("Color;mass;note\nred;5,5;a\ngreen;110;b\ngreen;;c\n;;d\n")
    main(["predict", f"checkpoint={run / 'model.ckpt'}", f"input={new}", f"out={tmp_path / 'p'}"])
    with (tmp_path / "p" / "predictions.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows[:3]] == ["cherry", "melon", "melon"]
    confidence = [float(row["confidence"]) for row in rows]
    assert confidence[1] > confidence[2] > confidence[3]
    assert rows[3]["reaction_time"] == "inf"


def test_the_split_is_stratified_and_the_code_is_fitted_on_training_rows(fruit):
    data = TableDataModule(fruit, features=["mass"], test_fraction=0.5)
    data.setup()
    assert sorted(row for rows in data.rows.values() for row in rows.tolist()) == list(range(40))
    assert data.splits["test"][1].bincount().tolist() == [10, 10]
    masses = [
        5 + row // 2 / 10 if row % 2 else 100 + row // 2 for row in data.rows["train"].tolist()
    ]
    assert data.features[0]["quantiles"][::10] == pytest.approx([min(masses), max(masses)])


def test_the_online_rule_refuses_to_learn_field_constants():
    with pytest.raises(InputError, match="rule=backprop"):
        FieldsTask.for_data(ObjectsDataModule(rows=1), field_options={"learn": ["excitation"]})


def test_a_column_that_never_varies_gets_no_field(tmp_path):
    rows = [f"{'lab' if row % 2 else 'Lab'},{row},{'ab'[row % 2]}" for row in range(20)]
    (tmp_path / "table.csv").write_text("\n".join(["site,mass,label", *rows]))
    data = TableDataModule(tmp_path / "table.csv")
    with pytest.warns(UserWarning, match="'site' is the same in all training rows"):
        data.setup()
    assert [feature["name"] for feature in data.features] == ["mass"]
