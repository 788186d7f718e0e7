"""Figures of neural fields."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchpc.analysis.plots import literal, new_figure


def plot_space_time(traces: Mapping[str, Tensor], modalities: Sequence[str]) -> Figure:
    """Draw one trial of three layers: H above L1, L2, ... above F1, F2, ...

    `traces` holds each field's activity, (time, *shape), of which the highest row is shown.
    """
    count = len(modalities)
    size = (2.0 + 2.8 * count, 6.0)
    figure, axes = new_figure(3, count, size=size, sharex=True, squeeze=False)
    panels = {"H": (axes[0, 0], "H: decision")}
    for column, modality in enumerate(modalities):
        for row, name in ((1, f"L{column + 1}"), (2, f"F{column + 1}")):
            panels[name] = (axes[row, column], f"{name}: {literal(modality[:24])}")
        axes[2, column].set_xlabel("Time (ticks)")
    for name, (axis, title) in panels.items():
        trace = traces[name].detach()
        activity = trace.reshape(len(trace), -1, trace.shape[-1]).amax(1).T.numpy()
        image = axis.imshow(activity, origin="lower", aspect="auto", cmap="magma_r", vmin=0, vmax=1)
        axis.set_title(title, fontsize=10)
    for axis in axes[0, 1:]:
        axis.set_visible(False)
    for axis, meaning in zip(axes[:, 0], ("Object", "Object", "Feature"), strict=True):
        axis.set_ylabel(f"{meaning} (site)")
    figure.colorbar(image, ax=axes, label="Activity (0 to 1)", shrink=0.6)
    return figure


def plot_latencies(latencies: Mapping[str, Tensor]) -> Figure:
    """Draw the share of trials decided by each time, for each named kind of trial."""
    figure, axis = new_figure(size=(6.0, 3.5))
    every = torch.cat(list(latencies.values()))
    end = 1.1 * max(every[every.isfinite()].tolist(), default=1.0)
    for kind, values in latencies.items():
        times = values[values.isfinite()].sort().values.tolist()
        shares = np.arange(len(times) + 1) / len(values)
        label = f"{kind} (n = {len(values)})"
        axis.step([0, *times, end], [*shares, shares[-1]], where="post", label=label)
    axis.set(xlabel="Time (ticks)", ylabel="Share of trials decided", ylim=(-0.02, 1.02))
    axis.legend(frameon=False, loc="upper left")
    return figure
