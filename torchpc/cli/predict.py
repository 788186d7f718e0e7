"""`torchpc predict`: apply a checkpoint to new inputs."""

import inspect
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from omegaconf import DictConfig

from torchpc._float64 import float64_device
from torchpc.analysis.plots import literal, new_figure
from torchpc.analysis.report import Report
from torchpc.cli.account import show_account
from torchpc.cli.devices import find_device, show_device
from torchpc.data.files.writing import write_csv
from torchpc.errors import InputError
from torchpc.training.checkpoints import load_checkpoint

OPTIONS = ("mask", "horizon")  # Keywords that only some tasks' `predict_file` takes.
ROWS_SHOWN = 50
LABELS_SHOWN = 20
HISTOGRAMS = {"confidence": "Confidence (0 to 1)", "reaction_time": "Reaction time (model time)"}


def run(config: DictConfig, out: Path, report: Report) -> None:
    """Write predictions.csv, and summarize it in the report."""
    checkpoint = Path(config.checkpoint).expanduser()
    task = load_checkpoint(checkpoint, trust=config.trust)
    if table := {name: value for name, value in config.table.items() if value is not None}:
        if "table" not in task.hparams:
            raise InputError(f"a {task.kind} model reads no tables; remove the table settings")
        task = load_checkpoint(checkpoint, trust=config.trust, table=table)
    options = {name: config[name] for name in OPTIONS if config[name] is not None}
    for name in sorted(options.keys() - inspect.signature(task.predict_file).parameters.keys()):
        raise InputError(f"a {task.kind} model takes no {name}; remove that setting")
    device = find_device(config.device)
    if task.needs_float64 or task.dtype == torch.float64:
        device = float64_device(device, "this model")
    show_device(device, report)
    with torch.no_grad():
        found = task.to(device).predict_file(Path(config.input).expanduser(), **options)
    show_account(found, report)
    columns = {name: v.tolist() if hasattr(v, "tolist") else list(v) for name, v in found.items()}
    write_csv(out / "predictions.csv", columns)

    count = len(next(iter(columns.values())))
    report.text(f"{count:,} predictions for {config.input}, by the checkpoint {config.checkpoint}.")
    task.save_predictions(found, out, report)
    _plot_summary(columns, report)
    first = zip(*(values[:ROWS_SHOWN] for values in columns.values()), strict=True)
    rows = [dict(zip(columns, row, strict=True)) for row in first]
    report.table(rows, f"The first {len(rows)} rows of predictions.csv.")
    print(f"{count:,} predictions: {out / 'predictions.csv'}")


def _plot_summary(columns: dict[str, list], report: Report) -> None:
    if "label" not in columns:
        return
    measures = [name for name in HISTOGRAMS if name in columns]
    figure, axes = new_figure(1, 1 + len(measures), squeeze=False)
    labels, counts = zip(*Counter(columns["label"]).most_common(LABELS_SHOWN), strict=True)
    axes[0, 0].barh(range(len(labels)), counts, tick_label=[literal(name) for name in labels])
    axes[0, 0].set(xlabel="Inputs", ylabel="Predicted label")
    axes[0, 0].invert_yaxis()
    for axis, name in zip(axes[0, 1:], measures, strict=True):
        values = np.array(columns[name], dtype=float)
        span = (0, 1) if name == "confidence" else None
        axis.hist(values[np.isfinite(values)], bins=20, range=span)
        axis.set(xlabel=HISTOGRAMS[name], ylabel="Inputs")
    report.figure("predictions", figure, "What the model predicted, and how surely.")
