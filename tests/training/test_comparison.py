"""`compare=backprop`: one network, trained both ways."""

import json

import pytest
import torch
from torch.testing import assert_close

from tests.training.cases.classifier import TINY_DATA
from tests.training.observers import callback
from torchpc.cli import main

TINY = ("train", *TINY_DATA, "model.widths=[4,4]", "data.batch_size=8", "trainer.max_epochs=2")


def train(out, *settings):
    main([*TINY, "trainer.enable_progress_bar=false", f"out={out}", *settings])


def weights(folder):
    return torch.load(folder / "model.ckpt")["state_dict"]


def test_each_side_is_the_run_that_it_would_be_alone_even_if_interrupted(tmp_path):
    both = tmp_path / "both"
    with pytest.raises(SystemExit, match="130"):
        train(both, "compare=backprop", callback("InterruptSecondEpoch"))
    train(both, "compare=backprop", "resume=true")
    (both / "backprop" / "model.ckpt").unlink()  # As if stopped between the two.
    train(both, "compare=backprop", "resume=true")
    compared = json.loads((both / "metrics.json").read_text())["comparison"]
    for method, folder in (("pc", both), ("backprop", both / "backprop")):
        train(tmp_path / method, f"model.method={method}")
        assert_close(weights(folder), weights(tmp_path / method), rtol=0, atol=0)
        alone = json.loads((tmp_path / method / "metrics.json").read_text())
        for name in ("validation_accuracy", "test_accuracy"):
            assert compared[method][name] == alone[name]
    assert "Compared with backprop" in (both / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["compare=adam"], "adam"),
        (["compare=backprop", "model.method=backprop"], "with model.method=backprop"),
        (["compare=backprop", "model=saim"], "a model with a method"),
    ],
)
def test_what_cannot_be_compared_is_refused_before_training(settings, message, tmp_path, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["train", f"out={tmp_path}", *settings])
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
