"""Two trainings of one network from the same weights, side by side."""

import statistics
import time
from typing import Any

from lightning import Callback, LightningModule, Trainer
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchpc.analysis.plots import new_figure
from torchpc.analysis.report import Report

MOST_PANELS = 3


class Run(Callback):
    """One of the trainings. As a callback, it times the batches.

    Attributes:
        method: The learning rule.
        weights: Those that it started from.
        metrics: What went into its metrics.json.
        epochs: What it logged after each epoch.
    """

    def __init__(self, method: str) -> None:
        self.method = method
        self.weights: dict[str, Tensor] = {}
        self.metrics: dict[str, Any] = {}
        self.epochs: list[dict[str, float]] = []
        self._seconds: list[float] = []
        self._began = 0.0

    def start(self, task: LightningModule, like: "Run | None") -> None:
        """Note the task's initial weights, or give it those of the other run."""
        if like is None:
            self.weights = {name: weight.clone() for name, weight in task.state_dict().items()}
        else:
            task.load_state_dict(like.weights)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        """Start the clock."""
        self._began = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        """Stop it."""
        self._seconds.append(time.perf_counter() - self._began)

    def measures(self) -> dict[str, float]:
        """Return the held-out measures and the median time of a batch."""
        found = {
            name: value
            for name, value in self.metrics.items()
            if name.startswith(("validation_", "test_")) and isinstance(value, float)
        }
        if self._seconds:
            found["milliseconds_per_batch"] = 1000 * statistics.median(self._seconds)
        return found


def compare(first: Run, second: Run, report: Report) -> dict[str, dict[str, float]]:
    """Print and report both runs' measures, and return them by method."""
    measures = {run.method: run.measures() for run in (first, second)}
    ours, theirs = measures.values()
    shared = [name for name in ours if name in theirs]
    width = max(map(len, shared), default=0)
    print(f"{'':{width}}  {first.method:>10}  {second.method:>10}")
    for name in shared:
        print(f"{name:{width}}  {ours[name]:10.4g}  {theirs[name]:10.4g}")

    report.heading(f"Compared with {second.method}")
    report.table(
        [
            {"Measure": name.replace("_", " "), first.method: ours[name]}
            | {second.method: theirs[name], "Difference": ours[name] - theirs[name]}
            for name in shared
        ],
        "The same initial weights and batches. This is one seed: repeat with others before "
        f"trusting a small difference. The folder {second.method} holds the second model.",
    )
    logged = dict.fromkeys(name for epoch in first.epochs for name in epoch)
    if curves := [name for name in logged if name.startswith("validation_")][:MOST_PANELS]:
        figure, axes = new_figure(1, len(curves), squeeze=False)
        for axis, name in zip(axes[0], curves, strict=True):
            for run, style in ((first, ".-"), (second, ".--")):
                points = [(epoch["epoch"], epoch[name]) for epoch in run.epochs if name in epoch]
                axis.plot(*zip(*points, strict=True), style, label=run.method)
            axis.set(xlabel="Epoch", ylabel=name.replace("_", " ").capitalize())
            axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axis.legend(frameon=False)
        report.figure("comparison", figure, "Both trainings, on the validation data.")
    return measures
