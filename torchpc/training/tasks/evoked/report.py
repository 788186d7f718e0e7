"""What `torchpc train model=evoked` shows of its two fits."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from torchpc.analysis.plots import literal, new_figure
from torchpc.analysis.report import Report
from torchpc.data.files.waveforms import Waveforms

STRONG_EVIDENCE = 3.0  # In nats: odds of 20 to 1.
POOR_FIT = 0.5  # Of the variance.
MOST_IN_LEGEND = 10


def add_fits(
    report: Report, waveforms: Waveforms, fitted: Tensor, comparison: Mapping[str, Any]
) -> None:
    """Add the verdict, the parameters, and plots of `fitted` (accounts, conditions, time)."""
    accounts = comparison["accounts"]
    report.heading("Precision or scaling?")
    report.text(_verdict(comparison))
    report.figure(
        "fits",
        _plot(waveforms, fitted, list(accounts)),
        "The data (pale) and each account's fit. Below, each condition minus the first.",
    )
    report.table(
        [
            {"Condition": name}
            | {
                column: f"{fit['values'][name]:.3g} ± {fit['standard_errors'][name]:.2g}"
                for column, fit in zip(("Precision", "Scale"), accounts.values(), strict=True)
            }
            for name in waveforms.names
        ],
        "Each account's values and standard errors, relative to its weakest condition.",
    )
    report.table(
        [
            {
                "Account": kind,
                "Variance explained": fit["variance_explained"],
                "Difference explained": fit["difference_explained"],
            }
            | {name.replace("_", " ").capitalize(): value for name, value in fit["shared"].items()}
            for kind, fit in accounts.items()
        ],
        "The quality of each fit (0 to 1), and what its conditions share. Times are in ms.",
    )


def _verdict(comparison: Mapping[str, Any]) -> str:
    better, ratio = comparison["better_account"], comparison["log_likelihood_ratio"]
    others = dict(comparison["accounts"])
    best = others.pop(better)
    ((worse, rival),) = others.items()
    text = (
        f"The {better} account fits better, by a log-likelihood ratio of {ratio:.3g}. It explains "
        f"{best['difference_explained']:.0%} of the difference between conditions, and the {worse} "
        f"account {rival['difference_explained']:.0%}."
    )
    if ratio < STRONG_EVIDENCE:
        text += f" A ratio below {STRONG_EVIDENCE:g} does not decide between them."
    if best["variance_explained"] < POOR_FIT:
        text += (
            f" Even the better fit explains only {best['variance_explained']:.0%} of the variance: "
            "the data are noisy or hold other components, which data.window can cut away."
        )
    return text


def _plot(waveforms: Waveforms, fitted: Tensor, kinds: list[str]) -> Figure:
    figure, axes = new_figure(2, 2, sharex=True, sharey="row")
    observed, times = waveforms.values, waveforms.times
    for (top, bottom), kind, fit in zip(axes.T, kinds, fitted, strict=True):
        fit = fit + (observed - fit).mean(-1, keepdim=True)
        for row in range(len(observed)):
            top.plot(times, observed[row], color=f"C{row}", alpha=0.35, linewidth=2.5)
            top.plot(times, fit[row], color=f"C{row}", linewidth=1)
            if row:
                pale = {"color": f"C{row}", "alpha": 0.35, "linewidth": 2.5}
                bottom.plot(times, observed[row] - observed[0], **pale)
                bottom.plot(times, fit[row] - fit[0], color=f"C{row}", linewidth=1)
        top.set_title(f"The {kind} account")
        bottom.set_xlabel("Time from stimulus (ms)")
    axes[0, 0].set_ylabel(f"Response ({literal(waveforms.unit)})")
    axes[1, 0].set_ylabel(f"Difference ({literal(waveforms.unit)})")
    names = [literal(name) for name in waveforms.names[:MOST_IN_LEGEND]]
    lines = axes[0, 0].lines[1::2][: len(names)]
    figure.legend(lines, names, loc="outside lower center", ncols=5, frameon=False)
    return figure
