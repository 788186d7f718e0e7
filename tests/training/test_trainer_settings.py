"""A run gives the same answer under any ordinary Trainer setting, or says why it cannot."""

import json
import os
import shutil
import sys
from pathlib import Path

import lightning
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from tests.training.cases.classifier import TINY_DATA
from tests.training.observers import callback
from tests.training.running import run_process
from torchpc import InputError
from torchpc.cli import main
from torchpc.training import Batches, Classifier, SAIMTask

QUIET = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
# Six batches an epoch, and random numbers in training and in validation.
TINY = ("train", "model.widths=[4]", f"model._target_={__name__}.Noisy.for_data", *TINY_DATA)
TINY += ("data.batch_size=8", "device=cpu", "trainer.enable_progress_bar=false")
SLURM = dict(SLURM_NTASKS="1", SLURM_JOB_NAME="job", SLURM_JOB_ID="7")
SLURM |= dict(SLURM_PROCID="0", SLURM_LOCALID="0", SLURM_NODEID="0")

pytestmark = pytest.mark.filterwarnings("ignore:.*(validation|val_dataloader|LeafSpec|workers)")


class Noisy(Classifier):
    def losses(self, batch):
        return super().losses((nn.functional.dropout(batch[0], 0.2), batch[1]))

    def on_validation_epoch_start(self):
        torch.rand(1)

    def describe(self, data, report):
        return {}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchpc.cli.train.plot_learning_curves", lambda epochs: None)  # Slow.


def train(out, *settings):
    main([*TINY, f"out={out}", *settings])
    return json.loads(Path(out, "metrics.json").read_text())


def stored(out):
    return torch.load(Path(out, "model.ckpt"))


def assert_same_weights(one, other):
    assert_close(stored(one)["state_dict"], stored(other)["state_dict"], rtol=0, atol=0)


class Stream(IterableDataset):
    def __iter__(self):
        return zip(torch.rand(8, 1, 5, 5), torch.arange(8) % 2, strict=True)


class Rates(lightning.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, *_):
        self.seen.append(trainer.optimizers[0].param_groups[0]["lr"])
        trainer.should_stop = len(self.seen) == 4


def small(kind=Classifier):
    own = dict(input_shape=(1, 5, 5)) if kind is Classifier else dict(template_size=3, steps=2)
    own |= {} if kind is Classifier else dict(learn=["templates"])
    return kind(class_names="ab", learning_rate=0.01, **own)


def fit(task, data, validation=None, **options):
    trainer = lightning.Trainer(accelerator="cpu", enable_model_summary=False, **QUIET, **options)
    trainer.fit(task, data, validation)


@pytest.mark.parametrize("kind", [Classifier, SAIMTask])
@pytest.mark.parametrize("limit", [dict(max_epochs=2), dict(max_time="00:01:00:00")], ids=str)
def test_without_a_known_end_the_rate_is_constant(kind, limit):
    data = TensorDataset(torch.rand(8, 1, 5, 5), torch.arange(8) % 2)
    loader, rates = DataLoader(Stream() if "max_epochs" in limit else data, batch_size=4), Rates()
    with pytest.warns(UserWarning, match="length of this run is unknown"):
        fit(small(kind), loader, callbacks=[rates], **limit)
    assert rates.seen == [0.01] * 4


def test_max_steps_gives_a_stream_its_schedule():
    fit(small(), DataLoader(Stream(), batch_size=4), callbacks=[rates := Rates()], max_steps=4)
    assert rates.seen == pytest.approx([0.01, 0.0075, 0.005, 0.0025])


@pytest.mark.parametrize(
    "limits",
    [
        dict(max_steps=3),
        dict(max_steps=7),
        dict(max_epochs=3, check_val_every_n_epoch=2),
        dict(max_epochs=1, val_check_interval=3),
        dict(max_time=dict(microseconds=1), check_val_every_n_epoch=5),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the length")
def test_the_final_weights_are_calibrated(limits):
    class Watched(Classifier):
        def on_validation_end(self):
            self.validated_at = self.global_step

    task = Watched(input_shape=(1, 5, 5), class_names="ab")
    batches = Batches(torch.rand(20, 1, 5, 5), torch.arange(20) % 2, batch_size=4)
    fit(task, batches, batches, **limits)
    assert task.validated_at == task.global_step > 0


@pytest.mark.parametrize("kind", [Classifier, SAIMTask])
def test_half_precision_weights_are_refused(kind):
    with pytest.raises(InputError, match="use bf16-mixed"):
        fit(small(kind), DataLoader(Stream()), precision="bf16-true", max_steps=1)


@pytest.mark.filterwarnings("ignore:You requested to overfit")
def test_overfit_batches_are_the_same_in_every_epoch():
    class Noting(Classifier):
        def losses(self, batch):
            seen.append(batch[0])
            return super().losses(batch)

    seen, batches = [], Batches(torch.rand(20, 2), torch.arange(20) % 2, batch_size=4, shuffle=True)
    fit(Noting(input_shape=(2,), class_names="ab"), batches, overfit_batches=1, max_epochs=2)
    assert torch.equal(*seen)


def test_the_test_runs_in_the_precision_of_training(monkeypatch):
    seen = []
    monkeypatch.setattr(
        Noisy, "test_step", lambda *_: seen.append(torch.is_autocast_enabled("cpu"))
    )
    train("run", "trainer.max_epochs=1", "trainer.precision=bf16-mixed")
    assert seen == [True, True]


def test_max_steps_outlasts_the_default_epochs_but_not_given_ones():
    assert "validation_accuracy" in train("long", "trainer.max_steps=27")
    train("capped", "trainer.max_steps=27", "trainer.max_epochs=1")
    assert [stored(out)["global_step"] for out in ("long", "capped")] == [27, 6]


@pytest.mark.parametrize(
    "setting",
    [
        "trainer.callbacks={_target_:lightning.pytorch.callbacks.LearningRateMonitor}",
        "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.ModelCheckpoint}]",
        "trainer.callbacks=null",
        "trainer.enable_checkpointing=false",
        "trainer.logger=false",
        "trainer.val_check_interval=2",
        "trainer.check_val_every_n_epoch=5",
        "trainer.num_sanity_val_steps=2",
        "trainer.reload_dataloaders_every_n_epochs=1",
        "trainer.deterministic=true",
        "trainer.default_root_dir=elsewhere",
    ],
)
def test_a_setting_that_only_watches_changes_no_weight(setting, unbroken):
    train("run", "trainer.max_epochs=3", setting)
    assert_same_weights("run", unbroken)
    assert not torch.are_deterministic_algorithms_enabled()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    train(out, "trainer.max_epochs=3")
    return out


def test_the_profiler_and_the_summary_print(caplog, capsys):
    logger = lightning.pytorch._logger
    logger.addHandler(caplog.handler)
    train("run", "trainer.profiler=simple", "trainer.enable_model_summary=true")
    logger.removeHandler(caplog.handler)
    printed = caplog.text + capsys.readouterr().out  # With rich installed, the summary goes there.
    assert "FIT Profiler Report" in printed and "Trainable params" in printed
    assert "GPU available" not in printed


@pytest.mark.parametrize("limit", ["trainer.max_epochs=3", "trainer.max_steps=18"])
@pytest.mark.parametrize("stop", ["InterruptSecondEpoch", "StopAtStep8", "StopAtStep12"])
def test_a_run_resumes_exactly_wherever_it_stopped(stop, limit, unbroken):
    try:
        train("run", limit, callback(stop))
    except SystemExit:
        assert stop == "InterruptSecondEpoch"
    assert stored("run")["global_step"] < 18
    assert train("run", limit, "resume=true")["epochs"] == 3
    assert_same_weights("run", unbroken)


@pytest.mark.slow
def test_spawned_processes_train_like_one():
    plain = ("trainer.max_epochs=2", "model._target_=torchpc.training.Classifier.for_data")
    expected = train("one", *plain)
    spawn = ("trainer.strategy=ddp_spawn", "trainer.devices=2", "data.batch_size=4")
    process = run_process(*TINY, "out=two", *plain, *spawn)
    assert process.returncode == 0, process.stderr
    assert json.loads(Path("two/metrics.json").read_text()).keys() == expected.keys()
    assert_close(stored("two")["state_dict"], stored("one")["state_dict"], rtol=1e-3, atol=1e-4)


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Slurm's variables, and an scontrol that only notes its arguments in the returned file."""
    if sys.platform == "win32":
        pytest.skip("Slurm does not run on Windows")
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/asked"\n')
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    for name, value in SLURM.items():
        monkeypatch.setenv(name, value)
    return tmp_path / "asked"


def test_a_stale_slurm_checkpoint_is_not_loaded(unbroken, slurm):
    train("old", "seed=1")
    Path("run").mkdir()
    for folder in ("run", "."):
        shutil.copy("old/model.ckpt", Path(folder, "hpc_ckpt_1.ckpt"))
    found = train("run", "trainer.max_epochs=3")
    assert_same_weights("run", unbroken)
    assert found == json.loads((unbroken / "metrics.json").read_text())


@pytest.mark.parametrize(
    ("step", "more"),
    [
        (2, []),
        (8, ["out=run", "trainer.val_check_interval=3"]),
        (11, ["out=run"]),
        (11, ["out=run", "trainer.max_steps=18"]),
    ],
)
def test_a_requeued_job_ends_as_an_unbroken_one(step, more, unbroken, slurm, monkeypatch):
    command = [*TINY, "trainer.max_epochs=3", callback("SignalInAStep"), *more]
    monkeypatch.setenv("SIGNAL_AT_STEP", str(step))
    with pytest.raises(SystemExit, match="75"):
        main(command)
    (file,) = Path().rglob("model.ckpt")
    assert (slurm.read_text(), stored(file.parent)["global_step"]) == ("requeue 7\n", step + 1)
    main(command)  # Were it to start anew, it would be signaled again.
    assert list(Path().rglob("model.ckpt")) == [file]
    assert_same_weights(file.parent, unbroken)


def test_another_job_does_not_continue_a_requeued_one(slurm, monkeypatch, capsys):
    monkeypatch.setenv("SIGNAL_AT_STEP", "2")
    for job, status in (("7", "75"), ("8", "1")):
        monkeypatch.setenv("SLURM_JOB_ID", job)
        with pytest.raises(SystemExit, match=status):
            train("run", callback("SignalInAStep"))
    assert "already holds results" in capsys.readouterr().err


def test_training_goes_on_if_the_job_cannot_be_requeued(unbroken, slurm, monkeypatch, capsys):
    Path("scontrol").write_text("#!/bin/sh\nexit 1\n")
    monkeypatch.setenv("SIGNAL_AT_STEP", "2")
    train("run", "trainer.max_epochs=3", callback("SignalInAStep"))
    assert "could not requeue job 7" in capsys.readouterr().err
    assert_same_weights("run", unbroken)


@pytest.mark.slow
def test_two_processes_requeue_together(slurm, monkeypatch):
    monkeypatch.delenv("SLURM_NTASKS")  # Lightning then starts the second process itself.
    two = (*TINY, "trainer.devices=2", "trainer.strategy=ddp", callback("SignalInAStep"))
    monkeypatch.setenv("SIGNAL_AT_STEP", "4")
    assert [run_process(*two, "out=run").returncode for _ in range(2)] == [75, 0]
    monkeypatch.setenv("SIGNAL_AT_STEP", "-1")
    assert run_process(*two, "out=whole").returncode == 0
    assert slurm.read_text() == "requeue 7\n"
    assert_same_weights("run", "whole")
