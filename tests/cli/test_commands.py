import json

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import LightningDataModule
from omegaconf import OmegaConf
from torch.utils.data import DataLoader, TensorDataset

from tests.training.cases.classifier import TINY_DATA
from tests.training.observers import callback
from tests.training.running import run_process
from torchpc.cli import main
from torchpc.cli.entry import COMMANDS, config_folder

QUIET = ("trainer.enable_progress_bar=false", "trainer.accelerator=cpu")
TINY = ("train", "model.widths=[4]", *TINY_DATA, *QUIET, "trainer.max_epochs=1")


def weights(folder):
    stored = torch.load(folder / "model.ckpt")["state_dict"]
    return torch.cat([tensor.flatten() for tensor in stored.values()])


def test_awkward_paths_and_names_from_training_to_predictions(photos, tmp_path):
    run, out = tmp_path / "run (1), é", tmp_path / "out=2"
    main(
        [
            "train",
            "data=files",
            f"data.path={photos}",
            *QUIET,
            "trainer.max_epochs=20",
            f"out={run}",
        ]
    )
    assert json.loads((run / "metrics.json").read_text())["test_accuracy"] == 1
    main(["predict", f"checkpoint={run / 'model.ckpt'}", f"input={photos}", f"out={out}"])
    table = pd.read_csv(out / "predictions.csv")
    assert list(table) == ["input", "label", "confidence", "reaction_time"]
    assert table.label.tolist() == [
        "'=dark$_$" if "dark" in name else "<b>bright" for name in table.input
    ]
    assert table.confidence.min() > 0.9
    for folder in (run, out):
        page = (folder / "report.html").read_text(encoding="utf-8")
        assert "&lt;b&gt;bright" in page
        assert "<b>" not in page
        assert "http://" not in page and "https://" not in page


def test_results_are_kept_unless_asked_and_the_seed_decides_them(tmp_path, mistake):
    main([*TINY, f"out={tmp_path}"])
    first = weights(tmp_path)
    assert "already holds results" in mistake(*TINY, f"out={tmp_path}", "seed=1")
    assert "model.steps is 2, not 4" in mistake(
        *TINY, f"out={tmp_path}", "resume=true", "model.steps=2"
    )
    assert "nowhere" in mistake(
        "train", "data=files", "data.path=nowhere", f"out={tmp_path}", "overwrite=true"
    )
    assert torch.equal(weights(tmp_path), first)
    main([*TINY, f"out={tmp_path}", "seed=1", "overwrite=true"])
    assert not torch.equal(weights(tmp_path), first)
    main([*TINY, f"out={tmp_path}", "overwrite=true", "tensorboard=true"])
    assert torch.equal(weights(tmp_path), first)
    assert list(tmp_path.glob("tensorboard/*/events.*"))


def test_a_saved_config_runs_again_without_the_newer_settings(tmp_path):
    main([*TINY, f"out={tmp_path / 'first'}"])
    saved = OmegaConf.load(tmp_path / "first/config.yaml")
    del saved.device, saved.trust, saved.compare
    saved.hydra = {"run": {"dir": "."}, "output_subdir": None}
    saved.defaults = ["_self_", {"override hydra/job_logging": "none"}]
    OmegaConf.save(saved, tmp_path / "old.yaml")
    main(["train", f"--config-path={tmp_path}", "--config-name=old", f"out={tmp_path / 'again'}"])
    assert torch.equal(weights(tmp_path / "again"), weights(tmp_path / "first"))


def test_a_foreign_config_file_is_not_replaced(tmp_path, mistake):
    (tmp_path / "config.yaml").write_text("mine: 1")
    assert "config.yaml" in mistake(*TINY, f"out={tmp_path}")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trian"], "unknown command 'trian'"),
        (["predict"], "checkpoint is required"),
        (["predict", "checkpoint=none.ckpt", "input=x"], "no checkpoint file at none.ckpt"),
        (["reproduce", "paper=sain"], "unknown paper 'sain'"),
        (["train", "model=mlp"], "unknown model 'mlp'; choose from"),
        (["train", "data=files"], "data.path is required"),
        (["train", "data=files", "data.path=a", "b"], "expected key=value, got 'b'"),
        (["train", "model.stepz=3"], "unknown setting 'model.stepz'"),
        ([*TINY, "+model.stepz=3"], "stepz"),
        ([*TINY, "model.steps=many"], "steps must be a whole number"),
        ([*TINY, "trainer.max_epoch=3"], "max_epoch"),
        ([*TINY, "trainer.precision=12"], "Precision"),
        ([*TINY, "trainer.max_time=5"], "DD:HH:MM:SS"),
        ([*TINY, "trainer.val_check_interval=100"], "val_check_interval"),
        ([*TINY, "trainer.precision=bf16-true"], "use bf16-mixed"),
        ([*TINY, "model.step_size=1e9"], "diverged"),
        ([*TINY, "seed=-1"], "seed must be"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, mistake, tmp_path):
    assert message in mistake(*arguments, f"out={tmp_path}")


def test_nan_and_wrong_shapes_are_named(tmp_path, mistake):
    images = np.random.default_rng(0).random((30, 5, 5))
    np.savez(tmp_path / "good.npz", x=images, y=np.arange(30) % 2)
    images[7, 2, 3] = np.nan
    np.savez(tmp_path / "bad.npz", x=images, y=np.arange(30) % 2)
    np.save(tmp_path / "flat.npy", np.zeros((4, 7)))
    train = ("train", "data=files", *QUIET, "trainer.max_epochs=1", f"out={tmp_path / 'run'}")
    assert "NaN" in mistake(*train, f"data.path={tmp_path / 'bad.npz'}")
    main([*train, f"data.path={tmp_path / 'good.npz'}"])
    predict = ("predict", f"checkpoint={tmp_path / 'run' / 'model.ckpt'}", f"out={tmp_path / 'p'}")
    assert "(4, 7)" in mistake(*predict, f"input={tmp_path / 'flat.npy'}")


class OwnData(LightningDataModule):
    """A user's module: a shuffling DataLoader, and neither validation nor test data."""

    def train_dataloader(self):
        images = torch.rand(24, 1, 4, 4, generator=torch.Generator().manual_seed(0))
        return DataLoader(TensorDataset(images, torch.arange(24) % 3), batch_size=4, shuffle=True)


def test_a_users_data_module_trains_and_resumes_exactly(tmp_path):
    own = ("train", "model.widths=[4]", "data=module", f"data._target_={__name__}.OwnData")
    own += (*QUIET, "trainer.max_epochs=2")
    main([*own, f"out={tmp_path / 'whole'}"])
    with pytest.raises(SystemExit, match="130"):
        main([*own, f"out={tmp_path / 'broken'}", callback("InterruptSecondEpoch")])
    main([*own, f"out={tmp_path / 'broken'}", "resume=true"])
    assert torch.equal(weights(tmp_path / "broken"), weights(tmp_path / "whole"))


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    run = (*TINY, "trainer.max_epochs=3", "data.batch_size=8")
    main([*run, f"out={tmp_path / 'whole'}"])
    killed = run_process(*run, f"out={tmp_path / 'killed'}", callback("KillInSecondEpoch"))
    assert killed.returncode != 0
    assert torch.load(tmp_path / "killed" / "model.ckpt")["epoch"] == 0
    main([*run, f"out={tmp_path / 'killed'}", "resume=true"])
    assert torch.equal(weights(tmp_path / "killed"), weights(tmp_path / "whole"))


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_sweeps_write_one_folder_per_job(launcher, tmp_path):
    main([*TINY, f"out={tmp_path / 'alone'}", "model.steps=2"])
    sweep = (
        "--multirun",
        f"hydra/launcher={launcher}",
        "model.steps=1,2",
        f"out={tmp_path / 'sweep'}",
    )
    process = run_process(*TINY, *sweep, cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    assert torch.equal(weights(tmp_path / "sweep" / "1"), weights(tmp_path / "alone"))
    assert not torch.equal(weights(tmp_path / "sweep" / "0"), weights(tmp_path / "alone"))


@pytest.mark.parametrize("command", COMMANDS)
def test_help_works_with_every_choice(command, capsys):
    groups = [
        file for file in (config_folder() / command).glob("*/*.yaml") if file.parent.name != "files"
    ]
    choices = [[f"{file.parent.name}={file.stem}"] for file in groups]
    choices += [
        [*choice, "data=files"]
        for choice in choices
        if command == "train" and "model=" in choice[0]
    ]
    for choice in [[], *choices]:
        with pytest.raises(SystemExit, match="0"):
            main([command, *choice, "--help"])
        assert f"torchpc {command}" in capsys.readouterr().out
