"""The opening of every report: the account of the input, and a look at the data."""

import math

import numpy as np
from matplotlib.figure import Figure

from torchpc.analysis.plots import literal, new_figure
from torchpc.analysis.report import Report
from torchpc.data.files.account import Account, Curves, Excerpt, Pictures

_PER_ROW = 8
_CURVES_SHOWN = 8
_POINTS_SHOWN = 4000
_WARNINGS_SHOWN = 10


def describe_account(account: Account, report: Report) -> None:
    """Add what was read, left out and guessed, and the data as the model sees them."""
    report.heading("What was read")
    entries = [("input", account.source), *account.entries()]
    entries += [("warning", text) for text in account.warnings[:_WARNINGS_SHOWN]]
    report.table([{"Topic": topic, "Finding": text} for topic, text in entries])
    match account.preview:
        case Pictures() as pictures:
            caption = (
                "Some of the images as the model gets them, with the brightest pixel as white."
            )
            report.figure("input", plot_pictures(pictures), caption)
        case Curves(x, y) as curves:
            caption = "The data as the model gets them."
            if len(x) > _POINTS_SHOWN or y.shape[1] > _CURVES_SHOWN:
                caption += (
                    f" At most {_CURVES_SHOWN} curves and {_POINTS_SHOWN:,} points are drawn."
                )
            report.figure("input", plot_curves(curves), caption)
        case Excerpt(columns):
            cells = zip(*columns.values(), strict=True)
            rows = [dict(zip(columns, row, strict=True)) for row in cells]
            report.table(rows, "The first rows, as they were understood.")


def plot_pictures(pictures: Pictures) -> Figure:
    """A grid on one gray scale, so that a dimmer image looks dimmer. Missing pixels are blue."""
    pixels = pictures.pixels if pictures.pixels.shape[1] == 3 else pictures.pixels[:, :1]
    raised = pixels - np.nanmin(pixels, initial=0.0)
    shades = raised / (np.nanmax(raised, initial=0.0) or 1)
    colors = np.where(np.isnan(shades).any(1, keepdims=True), [[[0.3]], [[0.6]], [[1.0]]], shades)
    columns = min(_PER_ROW, len(pixels))
    rows = math.ceil(len(pixels) / columns)
    figure, axes = new_figure(rows, columns, size=(1.3 * columns, 1.45 * rows), squeeze=False)
    height, width = pixels.shape[2:]
    aspect = "auto" if max(height, width) > 8 * min(height, width) else "equal"
    for axis, image, title in zip(axes.flat, colors, pictures.titles, strict=False):
        axis.imshow(image.transpose(1, 2, 0), interpolation="nearest", aspect=aspect)
        axis.set_title(literal(title if len(title) <= 18 else f"...{title[-15:]}"), fontsize=8)
        axis.set(xticks=[], yticks=[])
        axis.spines[:].set(visible=True, color="lightgray")
    for axis in axes.flat[len(pixels) :]:
        axis.set_axis_off()
    return figure


def plot_curves(curves: Curves) -> Figure:
    """The start of the first curves."""
    figure, axis = new_figure(size=(10, 3))
    x, y = curves.x[:_POINTS_SHOWN], curves.y[:_POINTS_SHOWN, :_CURVES_SHOWN]
    lines = axis.plot(x, y, ".-", linewidth=1, markersize=1.5)  # A dot shows a lone sample.
    names = [literal(name[:30]) for name in curves.names[:_CURVES_SHOWN]]
    axis.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axis.set(xlabel=literal(curves.x_label[:80]), ylabel=literal(curves.y_label))
    return figure
