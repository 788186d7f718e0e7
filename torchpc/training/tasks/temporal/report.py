"""The figures and measures of a trained temporal network."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpc.analysis.pictures import image_rows
from torchpc.analysis.plots import literal, new_figure
from torchpc.analysis.report import Report
from torchpc.training.tasks.temporal.data import Sequences
from torchpc.training.tasks.temporal.rivals import (
    autoregression,
    last_seen,
    moments,
    squared_errors,
)

CHANNELS_SHOWN = 4
FRAMES_SHOWN = 8


def describe_temporal(task: Any, data: Sequences, report: Report) -> dict[str, Any]:
    """Add the comparison and a forecast to the report, and return each forecaster's errors."""
    (train, _), (checks, checked), (y, scored) = (
        data.splits[split] for split in ("train", "validation", "test")
    )
    mean, spread = moments(train)
    train, checks, test = ((part.double() - mean) / spread for part in (train, checks, y))
    metrics, rows = {}, []
    # Further ahead than half a window, a scored sample would have nothing before it.
    for horizon in sorted({1, min(task.hparams["horizon"], y.shape[1] // 2)}):
        own = torch.cat([task(part, horizon) for part in y.split(data.batch_size)])
        forecasts = {
            "forecast": (own - mean) / spread,
            "persistence": last_seen(test),
            "autoregression": autoregression(train, (checks, checked), horizon)(test),
        }
        for name, expected in forecasts.items():
            errors = squared_errors(expected, (test, scored), horizon).nanmean((0, 1)) * spread**2
            metrics[f"{name}_rmse_{horizon}_ahead"] = errors.nanmean().sqrt().item()
            by_channel = zip(task.names[:CHANNELS_SHOWN], errors.sqrt().tolist(), strict=False)
            row = {"Samples ahead": horizon, "By": name.replace("forecast", "this network")}
            rows.append(
                row
                | {"All channels": errors.nanmean().sqrt().item()}
                | {f"Channel {n}": e for n, e in by_channel}
            )
    report.heading("Forecasts of the test data")
    report.table(
        rows,
        "Root mean square errors, in the signal's units. Persistence repeats the latest value. The "
        "autoregression is fitted for each distance, with its order chosen on the validation data.",
    )
    _add_forecast(task, y[-1], data.frame_shape, report)
    return metrics


def _add_forecast(task: Any, y: Tensor, frame: tuple[int, int] | None, report: Report) -> None:
    """Hide the end of a window, and draw what the network expects there."""
    hidden = torch.arange(len(y)) >= len(y) - (len(y) // 2 if frame else len(y) // 4)
    forecast = task.fill(y.masked_fill(hidden[:, None], torch.nan)[None])[0]
    if frame is None:
        add_curves(report, task.names, y, {"Forecast": forecast.where(hidden[:, None], torch.nan)})
        return
    true, expected = (part[hidden][:FRAMES_SHOWN].view(-1, 1, *frame) for part in (y, forecast))
    figure = image_rows(
        {"true": true, "forecast": expected}, [f"+{n + 1}" for n in range(len(true))]
    )
    report.figure("forecast", figure, "The frames that followed, and those that were forecast.")


def add_curves(
    report: Report, names: Sequence[str], y: Tensor, others: Mapping[str, Tensor]
) -> None:
    """Draw the first channels of a signal, (time, channels), and of estimates of it."""
    names = names[:CHANNELS_SHOWN]
    figure, axes = new_figure(len(names), size=(9, 1 + 2 * len(names)), squeeze=False, sharex=True)
    for n, axis in enumerate(axes[:, 0]):
        axis.plot(y[:, n], ".", color="gray", markersize=3, label="Signal")
        for label, values in others.items():
            axis.plot(values[:, n], ".-", markersize=3, label=label)
        axis.set_ylabel(literal(names[n][:30]))
    axes[0, 0].legend(frameon=False)
    axes[-1, 0].set_xlabel("Sample")
    report.figure("forecast", figure, "The end of a signal, and what the network makes of it.")
