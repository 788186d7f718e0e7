"""Plotting what was logged after each epoch."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchpc.analysis.plots import new_figure

SPLITS = ("train", "validation")
MOST_PANELS = 3


def plot_learning_curves(epochs: Sequence[Mapping[str, float]]) -> Figure | None:
    """Plot each measure named `train_*` or `validation_*` against `epoch`, if there is any."""
    names = (name.partition("_") for epoch in epochs for name in epoch)
    measures = {measure for split, _, measure in names if split in SPLITS}
    ordered = sorted(measures, key=lambda name: (name not in ("loss", "accuracy"), name))
    if not ordered:
        return None
    figure, axes = new_figure(1, min(len(ordered), MOST_PANELS), squeeze=False)
    for axis, measure in zip(axes[0], ordered, strict=False):
        for color, split in enumerate(SPLITS):
            name = f"{split}_{measure}"
            if points := [(epoch["epoch"], epoch[name]) for epoch in epochs if name in epoch]:
                axis.plot(*zip(*points, strict=True), ".-", color=f"C{color}", label=split)
        label = (
            "Accuracy (0 to 1)" if measure == "accuracy" else measure.replace("_", " ").capitalize()
        )
        axis.set(xlabel="Epoch", ylabel=label)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axis.legend(frameon=False)
    return figure
