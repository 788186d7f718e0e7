"""Plots a Gaussian belief over time as its mean inside a 90% interval."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Z_90 = NormalDist().inv_cdf(0.95)


def plot_intervals(
    axis: Any,
    times: ArrayLike,
    means: ArrayLike,
    variances: ArrayLike,
    labels: Sequence[str],
    truth: ArrayLike | None = None,
) -> None:
    """Draw each column of `means`, (time, size), with its interval and, dashed, its true value."""
    times, means = np.asarray(times), np.asarray(means)
    reach = Z_90 * np.sqrt(np.asarray(variances))
    for column, label in enumerate(labels):
        mean = means[:, column]
        color = axis.plot(times, mean, label=label, linewidth=1.3)[0].get_color()
        edges = mean - reach[:, column], mean + reach[:, column]
        axis.fill_between(times, *edges, color=color, alpha=0.2, linewidth=0)
        if truth is not None:
            axis.plot(times, np.asarray(truth)[:, column], "--", color=color, linewidth=0.9)
    # Wide intervals must not flatten the means.
    usual = np.minimum(np.quantile(reach, 0.75, axis=0), np.ptp(means) / 2 or np.inf)
    shown = [means - usual, means + usual] + ([] if truth is None else [np.asarray(truth)])
    low, high = min(part.min() for part in shown), max(part.max() for part in shown)
    axis.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
