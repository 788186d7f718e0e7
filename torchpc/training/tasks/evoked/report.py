"""What `torchpc train model=evoked` shows: the verdict, and the fits of the model's own shape."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from torchpc.analysis.plots import literal, new_figure
from torchpc.analysis.report import Report
from torchpc.analysis.verdict.figure import plot_comparison
from torchpc.analysis.verdict.rivals import RIVALS
from torchpc.data.files.waveforms import Waveforms
from torchpc.training.tasks.evoked.verdict import Contrast, Verdict

MOST_IN_LEGEND = 10
MOST_CONTRASTS = 12

_EFFECTS = {
    "scale": "Size, as a ratio",
    "delay": "Delay (ms)",
    "mean_difference": "Mean difference",
}
_VALUES = {"precision": "precision {}", "scaling": "times {}", "latency": "{} ms"}


def add_verdict(report: Report, verdict: Verdict, unit: str) -> None:
    """Add the verdict, and for each contrast its plot, effects, accounts and power."""
    report.heading(f"Verdict: {verdict.verdict.replace('_', ' ')}")
    report.text(verdict.reason)
    for number, contrast in enumerate(verdict.contrasts[:MOST_CONTRASTS], start=1):
        _add_contrast(report, f"verdict_{number}", contrast, unit)
    if more := verdict.contrasts[MOST_CONTRASTS:]:
        report.text(f"{len(more)} more contrasts are in metrics.json.")


def _add_contrast(report: Report, stem: str, contrast: Contrast, unit: str) -> None:
    found, names = contrast.comparison, (contrast.reference, contrast.condition)
    first, last = found.window.times[[0, -1]]
    report.heading(f"{names[1]} against {names[0]}, in {contrast.component}")
    report.text(
        f"{found.verdict.replace('_', ' ').capitalize()}. {found.reason} From {first:.0f} to "
        f"{last:.0f} ms, on {contrast.evidence}. Precision is that of the {contrast.circuit} "
        f"circuit (model.verdict.late chooses), stretched in time by {found.stretch:.2g}."
    )
    report.figure(
        stem,
        plot_comparison(found, names, unit),
        "Bands are 95% intervals of the mean, and dots mark the window. On the right, the measured "
        "change with its 95% region, and the changes that each account can make.",
    )
    report.table(
        [{title: f"{found.effects[name]}" for name, title in _EFFECTS.items()}],
        f"The effects with their 95% intervals. The mean difference is in {unit}. Size and delay "
        "mean little if the two responses have different shapes.",
    )
    rows = [
        {"Account": name, "Best value": _VALUES[name].format(found.values[name])} for name in RIVALS
    ]
    caption = "Each account alone. A negative precision is the first condition's."
    if found.knows_noise:
        for name, row in zip(RIVALS, rows, strict=True):
            row["Can explain"] = f"{found.explained(name):.0%}"
            row["Pairs needed"] = str(found.needed[name] or "over 1,000")
        caption += (
            " The last column says how many participants (or blocks of trials; now "
            f"{found.count}) with this noise would name the account in 80% of studies, if its "
            "effect were the smallest of interest."
        )
    report.table(rows, caption)


def add_fits(
    report: Report, waveforms: Waveforms, fitted: Tensor, comparison: Mapping[str, Any]
) -> None:
    """Add the parameters, and plots of `fitted` (accounts, conditions, time)."""
    accounts = comparison["accounts"]
    report.heading("The model's own shape, fitted to the averages")
    report.text(_summary(comparison))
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


def _summary(comparison: Mapping[str, Any]) -> str:
    better, ratio = comparison["better_account"], comparison["log_likelihood_ratio"]
    others = dict(comparison["accounts"])
    best = others.pop(better)
    ((worse, rival),) = others.items()
    return (
        f"The {better} account fits better, by a log-likelihood ratio of {ratio:.3g}. It explains "
        f"{best['difference_explained']:.0%} of the difference between conditions, and the {worse} "
        f"account {rival['difference_explained']:.0%}. This is no verdict: it ignores participants "
        "and delays, and on a recording it mostly measures how the model's shape misfits."
    )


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
