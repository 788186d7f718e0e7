"""A user's own task, network and data, and what a checkpoint may make torchpc import."""

import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

from tests.training.cases.classifier import TINY_DATA, write_images
from tests.training.running import REPOSITORY
from torchpc import InputError
from torchpc.cli import main
from torchpc.training import Classifier, load_checkpoint, tasks

TINY = ("train", *TINY_DATA, "trainer.max_epochs=1", "trainer.enable_progress_bar=false")
OWN = """
import os
from torch import nn
from torchpc.training import Classifier

class Negated(Classifier):
    def forward(self, images):
        return -super().forward(images)

class Wrapping(Classifier):
    def __init__(self, *, body, **options):
        super().__init__(**options)
        del self.hparams["body"]
        self.network = type(self.network)([nn.Flatten(), body])

def body(note):
    made = nn.Linear(784, 10)
    made.note = note
    return made
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    yield tmp_path
    forget()


def forget():
    for name in ("my_module", "own", "torchpc.training.tasks.newcomer.task"):
        sys.modules.pop(name, None)


def train_own(*settings):
    Path("own.py").write_text(OWN)
    main([*TINY, "out=run", *settings])
    forget()


def train_wrapping(*settings):
    train_own("model=task", "model._target_=own.Wrapping.for_data", *settings)


def rewrite(**changes):
    torch.save(torch.load("run/model.ckpt") | changes, "run/model.ckpt")


def test_the_manuals_project_trains_resumes_and_predicts(capsys):
    page = (REPOSITORY / "docs/writing-a-model.md").read_text("utf-8")
    for name, text in re.findall(r'^```\w+ title="(.*?)"\n(.*?)^```', page, re.M | re.S):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    sys.path.pop()
    script = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.M | re.S))
    for program, *arguments in map(shlex.split, script.replace("\\\n", "").splitlines()):
        forget()
        if program == "echo":
            Path(arguments[2]).write_text(arguments[0])
        else:
            main(arguments)
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["epochs"] == 6 and metrics["validation_error"] < 0.03
    (product,) = pd.read_csv("predicted/predictions.csv")["product"]
    assert product == pytest.approx(-0.4, abs=0.05)
    printed = capsys.readouterr()
    assert "input=PATH trust=my_module" in printed.out
    assert "torchpc: warning" not in printed.err


def test_a_subclass_is_refused_until_trusted_and_then_runs_itself(folder, capsys):
    train_own("model._target_=own.Negated.for_data")
    predict = ["predict", "checkpoint=run", f"input={write_images(folder)}", "out=new"]
    with pytest.raises(SystemExit):
        main(predict)
    assert "own" not in sys.modules
    main([*predict, capsys.readouterr().err.split()[-1]])
    with pytest.warns(UserWarning, match="trained as own.Negated"):
        stock = Classifier.load_from_checkpoint("run/model.ckpt")
    images = torch.randn(2, 1, 28, 28)
    assert torch.equal(load_checkpoint("run", trust="own")(images), -stock(images))
    with pytest.raises(SystemExit):
        main([*TINY, "out=run", "resume=true", "trainer.max_epochs=2"])
    assert "class is built in, not own.Negated" in capsys.readouterr().err


def test_a_subclass_in_format_1_is_told_by_its_config_or_by_trust():
    train_own("model._target_=own.Negated.for_data")
    rewrite(format_version=1)
    with pytest.raises(InputError, match="add trust=own$"):
        load_checkpoint("run")
    assert type(load_checkpoint("run", trust="own")).__name__ == "Negated"
    Path("run/config.yaml").unlink()
    with pytest.raises(InputError, match="any of Negated, Wrapping"):
        load_checkpoint("run", trust="own")


def test_a_class_of_a_script_is_found_in_a_trusted_module():
    train_own("model._target_=own.Negated.for_data")
    rewrite(task_class="__main__.Negated")
    with pytest.raises(InputError, match="put the class in a module"):
        load_checkpoint("run")
    assert type(load_checkpoint("run", trust="own")).__name__ == "Negated"


@pytest.mark.filterwarnings("ignore:Attribute 'body'")
def test_a_described_network_is_rebuilt_with_its_text_unchanged(folder):
    note = folder / r"a ${oc.env:HOME} \${b"
    note.mkdir()
    train_wrapping("+model.body._target_=own.body", f"+model.body.note={note}")
    task = load_checkpoint("run", trust=["own"])
    assert task.network.blocks[1].note == str(note)
    assert task.settings()["body"] == {"_target_": "own.body", "note": str(note)}


@pytest.mark.filterwarnings("ignore:Attribute 'body'")
def test_trust_covers_only_what_its_modules_define():
    train_wrapping("+model.body={_target_:torch.nn.Linear,_args_:[784,10]}")
    settings = load_checkpoint("run", trust="own").settings()
    for target, message in [
        ("os.mkdir", r"add 'trust=\[own,os\]'"),
        ("own.os.mkdir", f"needs {os.name}.mkdir"),
        ("owner.thing", r"add 'trust=\[own,owner\]'"),
        ("torch.nn.init.torch.load", r"add 'trust=\[own,torch\]'"),
        ("own.gone", "cannot be imported"),
        ("own; rm", "damaged"),
    ]:
        rewrite(hyper_parameters=settings | {"body": [{"_target_": target, "_args_": ["made"]}]})
        with pytest.raises(InputError, match=message):
            load_checkpoint("run", trust="own")
    assert not Path("made").exists()


def test_a_new_folder_is_a_new_built_in_model(folder, monkeypatch):
    (folder / "more/newcomer").mkdir(parents=True)
    shutil.copy(tasks.__file__, folder / "more/newcomer")
    (folder / "more/newcomer/task.py").write_text(
        "from torchpc.training import Classifier\nclass New(Classifier):\n    kind = 'newcomer'\n"
    )
    monkeypatch.setattr(tasks, "__path__", [*tasks.__path__, str(folder / "more")])
    train_own("model._target_=torchpc.training.tasks.newcomer.task.New.for_data")
    assert type(load_checkpoint("run")).__name__ == "New"


def test_lightnings_arguments_for_loading():
    main([*TINY, "out=run"])
    weights = torch.load("run/model.ckpt")["state_dict"]
    rewrite(state_dict={name: weight for name, weight in weights.items() if name != "scale"})
    Path("changes.yaml").write_text("steps: 7")
    with pytest.raises(InputError, match="scale"):
        Classifier.load_from_checkpoint("run/model.ckpt")
    with pytest.warns(UserWarning, match=r"lacks the weights \['scale'\]"):
        task = Classifier.load_from_checkpoint(
            "run/model.ckpt", {"cpu": "meta"}, "changes.yaml", strict=False
        )
    assert (task.device.type, task.network.steps) == ("meta", 7)
