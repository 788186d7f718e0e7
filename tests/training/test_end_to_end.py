"""What every trainable model promises, through the commands. Select one with `-k NAME`."""

import json

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from tests.collect import collect_cases
from tests.training.observers import callback
from tests.training.running import STORED, predictions, run_process, train_arguments
from torchpc.cli import main
from torchpc.training import load_checkpoint

CASES = collect_cases("tests.training.cases")


@pytest.fixture(params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Train each case once per test process."""
    folders = {}

    def train(case):
        if case.name not in folders:
            out = tmp_path_factory.mktemp(case.name)
            main(train_arguments(case, out))
            folders[case.name] = out
        return folders[case.name]

    return train


def weights(folder):
    return torch.load(folder / "model.ckpt", weights_only=True)["state_dict"]


def test_a_run_leaves_its_results_and_its_checkpoint_predicts(case, trained, tmp_path):
    out = trained(case)
    assert json.loads((out / "metrics.json").read_text())["epochs"] == 2
    assert "data:image/png;base64," in (out / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_csv(out / "logs" / "version_0" / "metrics.csv")) >= 2
    assert_close(load_checkpoint(out / "model.ckpt").state_dict(), weights(out), rtol=0, atol=0)
    assert len(predictions(case, out / "model.ckpt", tmp_path)) > 0


def test_an_interrupted_run_resumes_to_the_same_weights(case, trained, tmp_path):
    with pytest.raises(SystemExit, match="130"):
        main(train_arguments(case, tmp_path, callback("InterruptSecondEpoch")))
    halfway, unbroken = weights(tmp_path), weights(trained(case))
    assert any(not torch.equal(halfway[name], unbroken[name]) for name in unbroken)
    main(train_arguments(case, tmp_path, "resume=true"))
    assert_close(weights(tmp_path), unbroken, rtol=0, atol=0)


def test_two_processes_equal_one_on_the_joined_batch(case, trained, tmp_path):
    out = tmp_path / "out"
    distributed = ("trainer.devices=2", "trainer.strategy=ddp", callback("SaveEachRank"))
    process = run_process(*train_arguments(case, out, *distributed, processes=2))
    assert process.returncode == 0, process.stderr
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    assert_close(first, second, rtol=0, atol=0)
    assert_close(weights(out), weights(trained(case)), rtol=1e-3, atol=1e-4)
    assert process.stdout.count("Report:") == 1
    files = lambda folder: sorted(path.relative_to(folder) for path in folder.rglob("*"))  # noqa: E731
    assert files(out) == files(trained(case))


def test_stored_checkpoints_still_open_and_predict_the_same(case, tmp_path):
    """The files under fixtures/checkpoints are never rewritten: users hold ones like them."""
    stored = sorted(STORED.glob(f"format*/{case.name}.ckpt"))
    assert stored, "store one with `python -m tests.training.store_checkpoints`"
    for checkpoint in stored:
        found = predictions(case, checkpoint, tmp_path / checkpoint.parent.name)
        expected = pd.read_csv(checkpoint.with_suffix(".csv"))
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-3, atol=1e-5)
