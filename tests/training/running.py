"""Running the commands on a `TrainingCase`."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd

from torchpc.cli import main

REPOSITORY = Path(__file__).parents[2]
STORED = REPOSITORY / "tests" / "fixtures" / "checkpoints"


def train_arguments(case, out, *more, processes=1):
    batch = [f"data.batch_size={case.batch_size // processes}"] if case.batch_size else []
    quiet = ["trainer.accelerator=cpu", "trainer.enable_progress_bar=false"]
    return ["train", *case.overrides, *batch, *quiet, "trainer.max_epochs=2", f"out={out}", *more]


def predictions(case, checkpoint, folder):
    folder.mkdir(exist_ok=True)
    out = folder / "predicted"
    main(["predict", f"checkpoint={checkpoint}", f"input={case.write_input(folder)}", f"out={out}"])
    return pd.read_csv(out / "predictions.csv").drop(columns="input", errors="ignore")


def run_process(*arguments, program=("-m", "torchpc"), cwd=None):
    environment = os.environ | {"PYTHONPATH": str(REPOSITORY), "MASTER_ADDR": "127.0.0.1"}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, *program, *map(str, arguments)]
    return subprocess.run(
        command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=600
    )
