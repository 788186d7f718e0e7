"""The picture of a comparison: the waveforms, their difference with each fit, and the plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchpc.analysis.plots import literal, new_figure
from torchpc.analysis.verdict.comparison import Comparison
from torchpc.analysis.verdict.noise import critical_t, ellipse_radius

_RATIOS = (1.05, 1.1, 1.25, 1.5, 2, 4, 10, 100)
_COLORS = {"precision": "C3", "scaling": "C2", "latency": "C4"}


def plot_comparison(found: Comparison, names: Sequence[str], unit: str) -> Figure:
    """Draw a comparison of the two conditions `names`, with 95% bands where the noise is known."""
    figure, (top, middle, plane) = new_figure(1, 3, size=(11, 3.9))
    window = found.window
    for rows, color in ((found.first, "C0"), (found.second, "C1")):
        _draw_band(top, window.epoch, rows, color, found.knows_noise)
    top.legend(top.lines, [literal(name) for name in names], edgecolor="none")
    top.set(title="Responses", ylabel=f"Response ({literal(unit)})")

    _draw_band(middle, window.epoch, found.second - found.first, "black", found.knows_noise)
    for name, color in _COLORS.items():
        fitted = found.fitted_differences(name)[:, window.inside]
        _draw_band(middle, window.times, fitted, color, found.knows_noise)
    labels = ["difference", *(f"{name} fit" for name in _COLORS)]
    figure.legend(middle.lines, labels, loc="outside lower center", ncols=4, frameon=False)
    middle.set(title="Second minus first", ylabel=f"Difference ({literal(unit)})")
    for axis in (top, middle):
        axis.axhline(0, color="0.6", linewidth=0.6)
        for edge in window.times[[0, -1]]:
            axis.axvline(edge, color="0.4", linewidth=0.8, linestyle=":")
        axis.set_xlabel("Time from stimulus (ms)")
    _draw_plane(plane, found)
    return figure


def _draw_band(axis: Any, times: np.ndarray, rows: np.ndarray, color: str, band: bool) -> None:
    mean = rows.mean(0)
    axis.plot(times, mean, color=color, linewidth=1.3)
    if band:
        reach = critical_t(len(rows)) * rows.std(0, ddof=1) / np.sqrt(len(rows))
        axis.fill_between(times, mean - reach, mean + reach, color=color, alpha=0.15, linewidth=0)


def _draw_plane(axis: Any, found: Comparison) -> None:
    axis.axhline(0, color=_COLORS["scaling"])
    axis.axvline(0, color=_COLORS["latency"])
    for curve in np.concatenate(found.fan.curves):
        axis.plot(*curve.T, color=_COLORS["precision"], linewidth=0.7)
    axis.plot(*found.point, "o", color="black")
    if found.knows_noise:
        angles = np.linspace(0, 2 * np.pi, 100)
        circle = ellipse_radius(found.count) * np.array([np.cos(angles), np.sin(angles)])
        outline = found.point[:, None] + np.linalg.cholesky(found.covariance) @ circle
        axis.fill(*outline, color="black", alpha=0.2, linewidth=0)
    widest = max(abs(np.array(axis.get_xlim())))
    ratio = max(r for r in _RATIOS if r == _RATIOS[0] or np.log(r) < widest)
    axis.set_xticks(np.log([1 / ratio, 1, ratio]), [f"1/{ratio:g}", "1", f"{ratio:g}"])
    axis.set(title=f"Verdict: {found.verdict.replace('_', ' ')}", xlim=(-widest, widest))
    axis.set(xlabel="Size of second, relative to first", ylabel="Delay of second (ms)")
