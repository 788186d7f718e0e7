"""Which classes a model takes for which."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpc.analysis.plots import literal, new_figure
from torchpc.analysis.report import Report

MOST_CLASSES_SHOWN = 30
MOST_CLASSES_WITH_COUNTS = 12


def add_confusions(
    report: Report, labels: Tensor, choices: Tensor, class_names: Sequence[str]
) -> None:
    """Add a confusion matrix and each class's accuracy; of many classes, the least accurate.

    `labels` and `choices` are class indices of shape (samples,); a choice of -1 is no decision.
    """
    classes = len(class_names)
    totals = labels.bincount(minlength=classes)
    accuracy = labels[labels == choices].bincount(minlength=classes) / totals
    shown = accuracy.nan_to_num(2).argsort(stable=True)[:MOST_CLASSES_SHOWN].sort().values
    counts = (labels == shown[:, None]).float() @ (choices[:, None] == shown).float()
    shares = counts / totals[shown, None].clamp(min=1)
    names = [class_names[index] for index in shown]

    side = min(3.6 + 0.22 * len(names), 9.0)
    figure, axis = new_figure(size=(side + 1.3, side))
    image = axis.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    figure.colorbar(image, label="Share of the true class", shrink=0.8)
    ticks = [literal(name if len(name) <= 20 else name[:19] + "…") for name in names]
    axis.set_xticks(range(len(names)), ticks, rotation=45, ha="right")
    axis.set_yticks(range(len(names)), ticks)
    axis.set(xlabel="Predicted class", ylabel="True class")
    if len(names) <= MOST_CLASSES_WITH_COUNTS:
        for row, column in torch.nonzero(counts).tolist():
            color = "white" if shares[row, column] > 0.5 else "black"
            text = f"{counts[row, column]:.0f}"
            axis.text(column, row, text, ha="center", va="center", color=color, fontsize=8)
    which = "" if len(names) == classes else f" of the {len(names)} least accurate classes"
    report.figure("confusion_matrix", figure, f"Confusion matrix{which}.")
    report.table(
        [
            {"Class": name, "Samples": totals[index], "Accuracy": accuracy[index]}
            for name, index in zip(names, shown, strict=True)
        ]
    )
