"""Training, scoring and predicting, with torchpc's networks and with a user's."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import LightningDataModule, Trainer
from sklearn import metrics
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tests.training.running import REPOSITORY
from torchpc import InputError
from torchpc.analysis.report import Report
from torchpc.cli import main
from torchpc.training import (
    ArrayDataModule,
    ShapesDataModule,
    Supervised,
    TabularDataModule,
    load_checkpoint,
)
from torchpc.training.callbacks import History

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(data, epochs=2, callbacks=(), resume=None, **options):
    torch.manual_seed(0)
    data.setup("fit")
    task = Supervised.for_data(data, **options)
    quiet = dict(
        enable_progress_bar=False, enable_model_summary=False, enable_checkpointing=bool(callbacks)
    )
    trainer = Trainer(
        accelerator="cpu", max_epochs=epochs, logger=False, callbacks=[*callbacks], **quiet
    )
    trainer.fit(task, data, ckpt_path=resume)
    return task, trainer


def homes(rows=200, noise=0.0):
    random = np.random.default_rng(0)
    table = pd.DataFrame(dict(area=random.uniform(30, 200, rows)))
    table["town"] = random.choice(["Ulm", "Bonn"], rows)
    table["price"] = 1e6 + table.area * np.where(table.town == "Ulm", 3e3, 2e3)
    table["price"] += random.normal(0, noise, rows)
    table["kind"] = np.where(table.area > 110, "house", "flat")
    return table


class Own(LightningDataModule):
    def __init__(self, items):
        super().__init__()
        self.items = items

    def train_dataloader(self):
        return DataLoader(self.items, 8)

    val_dataloader = test_dataloader = train_dataloader


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.mix, self.read = nn.Embedding(4, 8), nn.Linear(8, 8), nn.Linear(8, 6)

    def forward(self, tokens, mask):
        return {"logits": self.read(self.mix(self.embed(tokens)).tanh() * mask[..., None])}


def test_scores_equal_scikit_learns_on_the_predictions_in_their_units():
    table = homes()
    table.loc[::5, "price"], table.loc[1::5, "kind"] = np.nan, None
    data = TabularDataModule(table, target=["price", "kind"])
    task, trainer = fit(data, 12, widths=[16, 16], learning_rate=0.03)
    (found,) = trainer.test(task, data, verbose=False)
    test = table.iloc[data.rows["test"]].reset_index(drop=True)
    test = test.join(pd.DataFrame(task.predict_file(test[["town", "area"]])))
    prices, kinds = (test[[n, f"prediction[{n}]"]].dropna().to_numpy().T for n in ("price", "kind"))
    expected = {
        "test_r2": metrics.r2_score(*prices),
        "test_rmse[price]": metrics.root_mean_squared_error(*prices),
        "test_mae[price]": metrics.mean_absolute_error(*prices),
        "test_accuracy": np.mean(kinds[0] == kinds[1]),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-3)
    assert expected["test_r2"] > 0.9
    assert expected["test_accuracy"] > 0.9


@pytest.mark.parametrize("own", [False, True])
def test_a_missing_target_adds_nothing_to_the_gradient(own):
    x, y = np.random.default_rng(0).normal(size=(2, 20, 3))
    y[::2, 1] = np.nan
    data = ArrayDataModule(dict(x=x, y=y))
    data.setup()
    network = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 3)) if own else None
    task = Supervised.for_data(data, network=network, method="backprop")
    x, y = data.splits["train"]
    plain = (task(x) - y.nan_to_num())[~y.isnan()].square().sum() / 2 / len(x)
    weights = list(task.network.parameters())
    assert_close(*(torch.autograd.grad(loss, weights) for loss in (plain, *task.losses((x, y)))))


def test_the_best_epoch_is_kept_and_resuming_goes_on_from_the_last(tmp_path):
    data, history = TabularDataModule(homes(40, noise=5e5), target="price"), History()
    task, _ = fit(data, 8, [history], learning_rate=0.02)
    errors = [epoch["validation_error"] for epoch in history.epochs]
    assert np.argmin(errors) + 1 == task.describe(data, Report(""))["kept_epoch"] < 8
    x, y = data.splits["validation"]
    assert (task(x)[:, 0] - y).square().mean().item() == pytest.approx(min(errors), rel=1e-4)

    class Save(History):
        def on_train_epoch_end(self, trainer, _):
            if trainer.current_epoch == 6:
                trainer.save_checkpoint(tmp_path / "model.ckpt")

    fit(data, 8, [Save()], learning_rate=0.02)
    assert_close(load_checkpoint(tmp_path).state_dict(), task.state_dict())
    resumed, _ = fit(data, 8, [history := History()], tmp_path / "model.ckpt", learning_rate=0.02)
    assert history.epochs[-1]["validation_error"] == errors[-1]
    assert_close(resumed.state_dict(), task.state_dict())


def test_dict_batches_with_a_mask_ignored_labels_and_a_larger_vocabulary():
    tokens = torch.randint(4, (32, 5), generator=torch.Generator().manual_seed(0))
    mask = torch.ones(32, 5).index_fill(1, torch.tensor(4), 0)
    labels = ((tokens + 1) % 4).masked_fill(mask == 0, -100)
    parts = zip(tokens, mask, labels, range(32), strict=True)
    data = Own([dict(mask=m, input_ids=x, labels=y, index=n) for x, m, y, n in parts])
    task, trainer = fit(data, 6, network=Tagger(), learning_rate=0.1)
    assert trainer.callback_metrics["validation_accuracy"] == 1
    found = task.predict_file(dict(input_ids=[[3, 0, 1]], mask=np.ones((1, 3), "f4")))
    assert (found["step"], found["prediction"]) == ([0, 1, 2], ["0", "1", "2"])
    task.describe(data, Report(""))
    with pytest.raises(InputError, match="must hold the arrays x, mask"):
        task.predict_file(dict(input_ids=[[3, 0, 1]]))


def test_a_users_targets_far_from_zero_are_scored_exactly(tmp_path):
    x = torch.randn(32, 2, generator=torch.Generator().manual_seed(0))
    network = nn.Sequential(nn.Linear(2, 3), nn.Linear(3, 1), nn.Flatten(0))
    nn.init.constant_(network[1].bias, 1e4)
    task, trainer = fit(Own(list(zip(x, 1e4 + x[:, 0], strict=True))), 1, network=network)
    np.savetxt(tmp_path / "x.csv", x, delimiter=",")
    expected = metrics.r2_score(1e4 + x[:, 0], task.predict_file(tmp_path / "x.csv")["prediction"])
    assert trainer.callback_metrics["validation_r2"] == pytest.approx(expected, abs=1e-3)


def test_images_are_prepared_for_a_users_network_as_in_training(tmp_path):
    data = ShapesDataModule(train_count=30, validation_count=10, test_count=10)
    network = nn.Sequential(nn.Conv2d(1, 2, 7, 7), nn.Dropout(), nn.Flatten(), nn.LazyLinear(10))
    task, _ = fit(data, 1, network=network)
    images = torch.rand(3, 1, 28, 28)
    np.save(tmp_path / "images.npy", images)
    found = task.predict_file(tmp_path / "images.npy")
    (mean,), (std,) = data.preprocessing["mean"], data.preprocessing["std"]
    confidence, labels = (task.scales * network.eval()((images - mean) / std)).softmax(1).max(1)
    assert found["label"] == [data.class_names[label] for label in labels]
    assert found["confidence"] == pytest.approx(confidence.tolist(), abs=1e-5)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (torch.ones(3, 2), dict(network=nn.Linear(5, 2)), r"cannot take .* \(8, 3, 4\)"),
        (torch.ones(3, 2), dict(network=nn.Linear(4, 5)), r"returns \(8, 3, 5\), but"),
        (torch.arange(3), dict(network=nn.Linear(4, 3)), "set class_axis"),
        (torch.arange(3) - 1, dict(network=nn.Linear(4, 2)), "the label -1"),
        (torch.ones(3, 2), dict(network=nn.Linear(4, 2), layers=["a"]), "unknown layer 'a'"),
        (torch.ones(3), dict(output="cross_entropy"), "output for these targets"),
        (torch.ones(3), dict(network={"_target_": "absent.Net"}), "run from the folder"),
        ("text", {}, "a batch must be"),
    ],
)
def test_a_network_that_does_not_fit_is_refused_before_training(y, options, message):
    with pytest.raises(InputError, match=message):
        Supervised.for_data(Own([(torch.ones(3, 4), y)] * 8), **options)


def test_the_manuals_project_trains_resumes_and_predicts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr("torchpc.cli.page._png", lambda figure: b"")
    page = (REPOSITORY / "docs/your-own-network.md").read_text("utf-8")
    for name, text in re.findall(r'^```python title="(.*?)"\n(.*?)^```', page, re.M | re.S):
        Path(name).write_text(text)
    (script,) = re.findall(r"^```bash\n(.*?)^```", page, re.M | re.S)
    for program, *arguments in map(shlex.split, script.replace("\\\n", "").splitlines()):
        runpy.run_path(*arguments) if program == "python" else main(arguments)
        sys.modules.pop("my_module", None)

    found = json.loads(Path("run/metrics.json").read_text())
    assert found["epochs"] == 5
    assert len(pd.read_csv("run/logs/version_1/metrics.csv").epoch.unique()) == 3
    assert all(own["test_r2"] > 0.9 for own in found["comparison"].values())
    predicted = pd.read_csv("predicted/predictions.csv").prediction
    assert metrics.r2_score(np.load("new.npz")["y"].ravel(), predicted) > 0.9

    with pytest.raises(SystemExit):
        main([argument for argument in arguments if argument[:5] != "trust"] + ["out=refused"])
    assert "add trust=my_module" in capsys.readouterr().err
    assert "my_module" not in sys.modules
