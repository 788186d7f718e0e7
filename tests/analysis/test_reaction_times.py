from types import SimpleNamespace

import numpy as np
import pytest

from torchpc.analysis.reaction_times import (
    plot_conditions,
    plot_distributions,
    summarize_conditions,
)


def responses(conditions=("easy", "$hard"), delay=0.0):
    """11 correct responses at 0.1 to 1.1 s in the first condition; 1 of 4 in the second."""
    return SimpleNamespace(
        condition=np.repeat(conditions, [11, 4]),
        correct=np.arange(15) < 12,
        reaction_time=np.r_[np.arange(1, 12) / 10, 1, 1, 2, 2] + delay,
    )


def test_summary():
    hard, easy = summarize_conditions(responses(), responses(delay=0.1))
    assert (hard["condition"], hard["trials"], hard["observed_accuracy"]) == ("$hard", 4, 0.25)
    assert (hard["observed_mean_rt"], hard["fitted_mean_rt"]) == pytest.approx((1.5, 1.6))
    assert easy["observed_correct_quantiles"] == pytest.approx([0.2, 0.4, 0.6, 0.8, 1.0])
    assert np.isnan(hard["observed_wrong_quantiles"]).all()


@pytest.mark.parametrize("conditions", [("a", "b$"), (0.1, 0.2)])
def test_plots_show_the_data(conditions):
    observed, fitted = responses(conditions), {"$model": responses(conditions, delay=0.1)}
    summary = plot_conditions(observed, fitted)
    line, points = summary.axes[1].lines[:2]
    assert points.get_ydata() == pytest.approx([0.6, 1.5])
    assert line.get_ydata() == pytest.approx([0.7, 1.6])

    densities = plot_distributions(observed, fitted)
    bars = [patch.get_data() for patch in densities.axes[1].patches]
    assert [bar.values @ np.diff(bar.edges) for bar in bars] == pytest.approx([0.25, -0.75])
    for figure in (summary, densities):
        figure.draw_without_rendering()
