"""The figures of the reproduction."""

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchpc.analysis.fields import plot_latencies, plot_space_time
from torchpc.analysis.plots import new_figure
from torchpc.analysis.report import Report
from torchpc.experiments.fields.runs import HEIGHTS, RIVALS, TASK, Run

_SITES = "Sites 15, 30 and 45 of L and H are screwdriver, voltmeter and tape."


def add_figures(report: Report, runs: Sequence[Run]) -> None:
    """Add the latency curves, single trials of the first seed, and the learning curves."""
    caption = "Latency of one field: the median and range of the trials. At 0.4 it does not fire."
    report.figure("latency_curves", _latency_curves(runs), caption)
    trained, slowed = runs[0].trained.traces, runs[0].slowed.traces
    trials = {
        "experiment_a": (trained["tape"], "A: the tape, whose size is also the screwdriver's."),
        "deadlock": (slowed["tape"], "The tape again, after training has slowed to equal votes."),
        "experiment_b": (trained["corrupted"], "B: the voltmeter, seen as more red than yellow."),
    }
    for name, (traces, what) in trials.items():
        caption = f"{what} The L fields are reset at 200, and the F fields at 300. {_SITES}"
        report.figure(name, plot_space_time(traces, TASK.modality_names), caption)
    kinds = {
        "clean": [run.reaction_time[run.right & ~run.corrupted] for run in runs],
        "corrupted": [run.reaction_time[run.right & run.corrupted] for run in runs],
        "wrong": [run.reaction_time[~run.right] for run in runs],
    }
    joined = {kind: torch.cat(parts) for kind, parts in kinds.items() if any(map(len, parts))}
    caption = "Latency of H in noisy trials. Those undecided at the first reset count as wrong."
    report.figure("decision_latencies", plot_latencies(joined), caption)
    caption = "C: the screwdriver's site in L3 during training: the median and range of the seeds."
    report.figure("learning_curves", _learning_curves(runs), caption)


def _latency_curves(runs: Sequence[Run]) -> Figure:
    figure, axes = new_figure(1, 2)
    _band(axes[0], HEIGHTS, torch.cat([run.weakening for run in runs], dim=1))
    _band(axes[1], RIVALS, torch.cat([run.rivalry for run in runs], dim=1))
    axes[0].set(xlabel="Height of the input", ylabel="Latency (ticks)")
    axes[1].set(xlabel="Height of the rival to an input of 1", ylabel="Latency (ticks)")
    return figure


def _learning_curves(runs: Sequence[Run]) -> Figure:
    figure, axes = new_figure(1, 2)
    for feedback, label in ((True, "with feedback"), (False, "feedback cut")):
        activity = torch.stack([run.learning[feedback] for run in runs], dim=1)
        showings = range(1, len(activity) + 1)
        _band(axes[0], showings, activity.amax(2), label)
        _band(axes[1], showings, (activity >= 0.9).sum(2), label)
    for axis, measure in zip(axes, ("Peak activity (0 to 1)", "Time fired (ticks)"), strict=True):
        axis.set(xlabel="Showing of the screwdriver", ylabel=measure, xticks=[1, 5, 10, 15, 20])
    axes[0].legend(frameon=False, loc="lower right")
    return figure


def _band(axis: Any, x: Sequence[float], values: Tensor, label: str | None = None) -> None:
    (line,) = axis.plot(x, values.median(1).values, "o-", markersize=4, label=label)
    axis.fill_between(x, values.amin(1), values.amax(1), color=line.get_color(), alpha=0.2, lw=0)
