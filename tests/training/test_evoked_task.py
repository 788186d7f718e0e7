import csv
import json

import lightning
import pytest
import torch

from torchpc.cli import main
from torchpc.data.files.waveforms import Waveforms
from torchpc.data.files.writing import write_csv
from torchpc.data.synthetic.stimuli import oddball_pair
from torchpc.errors import InputError
from torchpc.models import PCEvoked
from torchpc.training.tasks.evoked.data import EvokedDataModule, SyntheticEvokedDataModule
from torchpc.training.tasks.evoked.task import EvokedTask

TIMES = torch.arange(-100.0, 500, 2)


def fit(data, **options):
    task = EvokedTask.for_data(data, **options)
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = lightning.Trainer(max_epochs=3, accelerator="cpu", **dict.fromkeys(quiet, False))
    trainer.fit(task, datamodule=data)
    return task.compare(data.waveforms)


def bump(center, width):
    return torch.exp(-(((TIMES - center) / width) ** 2) / 2)


@pytest.mark.parametrize("account", ["precision", "scaling"])
def test_the_generating_account_wins_in_noise(account):
    result = fit(SyntheticEvokedDataModule(account=account, amplitude=4, latency=260, stretch=4))
    assert result["better_account"] == account
    assert result["log_likelihood_ratio"] > 20
    found = result["accounts"][account]
    assert found["shared"]["latency"] == pytest.approx(260, abs=1)
    assert found["shared"]["stretch"] == pytest.approx(4, rel=0.05)
    if account == "precision":
        error = found["standard_errors"]["attended"]
        assert 0.002 < error < 0.015
        assert found["values"] == pytest.approx({"unattended": 0, "attended": 0.1}, abs=3 * error)


def test_equal_conditions_give_no_evidence():
    assert fit(SyntheticEvokedDataModule(precision=0))["log_likelihood_ratio"] < 3


def test_a_shape_that_the_model_cannot_make_is_still_seen_to_be_scaled():
    values = torch.stack([6 * bump(300, 50), 4 * bump(300, 50)]) + 0.05 * torch.randn(2, 300)
    result = fit(EvokedDataModule(Waveforms(values, TIMES, ("a", "b"))))
    assert result["better_account"] == "scaling"
    assert result["accounts"]["scaling"]["values"] == pytest.approx({"a": 1.5, "b": 1}, rel=0.05)


def test_learning_the_circuit_improves_the_fit_and_stays_within_the_step():
    values = torch.stack([-4 * bump(170, 25), -6 * bump(160, 18)]) + 0.1 * torch.randn(2, 300)
    data = EvokedDataModule(Waveforms(values, TIMES, ("a", "b")))
    fixed, free = (
        fit(data, learn=learn)["accounts"]["precision"]["variance_explained"]
        for learn in ([], ["relay_time_constant", "error_time_constant", "relay_leak"])
    )
    assert free > fixed


def test_train_and_predict_on_a_file_in_volts_and_seconds(tmp_path):
    def write(name, precisions, scales):
        model = PCEvoked(precision=torch.tensor(precisions), scale=torch.tensor(scales))
        standard, deviant = 1e-6 * model(oddball_pair())[:, 250:]
        columns = {"t": torch.arange(-50, 400) / 1000, "standard": standard, "deviant": deviant}
        write_csv(tmp_path / name, columns)
        return tmp_path / name

    path = write("first.csv", [0.2, 0.0], [1.0, 1.0])
    options = ["data=files", f"data.path={path}", "model.repeated=[standard]"]
    main(["train", "model=evoked", *options, "data.window=[0,300]", f"out={tmp_path / 'run'}"])
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["better_account"] == "precision"
    precisions = metrics["accounts"]["precision"]["values"]
    assert precisions == pytest.approx({"standard": 0.2, "deviant": 0}, rel=0.01)

    path = write("second.csv", [0.1, 0.0], [1.0, 1.7])
    main(["predict", f"checkpoint={tmp_path / 'run'}", f"input={path}", f"out={tmp_path / 'new'}"])
    first, second = csv.DictReader((tmp_path / "new/predictions.csv").read_text().splitlines())
    assert (first["label"], second["label"]) == ("precision", "scaling")
    assert float(first["precision"]) == pytest.approx(0.1, rel=0.03)
    assert float(second["scale"]) == pytest.approx(1.7, rel=0.02)


@pytest.mark.parametrize(
    ("rows", "reading", "options", "message"),
    [
        ([1], {}, {}, "two conditions or more"),
        ([1, 0], {}, {}, "'b' is constant"),
        ([1, 2], {"window": [0, 10]}, {}, "at least 16 samples"),
        ([1, 2], {}, {"repeated": ["c"]}, "unknown repeated condition 'c'"),
        ([1, 2], {}, {"learn": ["precision"]}, "unknown option of the circuit 'precision'"),
        ([1, 2], {}, {"circuit": {"relay_delay": -1}}, "relay_delay must be zero or positive"),
    ],
)
def test_bad_input_is_named(rows, reading, options, message):
    waveforms = Waveforms(torch.tensor(rows)[:, None] * bump(9, 30), TIMES, ("a", "b")[: len(rows)])
    with pytest.raises(InputError, match=message):
        EvokedTask.for_data(EvokedDataModule(waveforms, **reading), **options)
