"""Panels that several of the simulations draw."""

from collections.abc import Iterable

from matplotlib.axes import Axes
from torch import Tensor

AMPLITUDE = "Peak amplitude (model units)"
LATENCY = "Peak latency (ms)"


def plot_waveforms(
    axis: Axes, times: Tensor, waveforms: Tensor, labels: Iterable[str], title: str, since: str
) -> None:
    """Draw (conditions, time) against the time `since` an event."""
    for waveform, label in zip(waveforms, labels, strict=True):
        axis.plot(times, waveform, label=label, linewidth=1.2)
    axis.set(title=title, xlabel=f"Time from {since} (ms)", ylabel="Response (model units)")
    if len(waveforms) > 1:
        axis.legend(frameon=False, fontsize="small")
