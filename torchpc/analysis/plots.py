"""Figures in one style, made without pyplot so that no window opens and no global state changes."""

from typing import Any

from matplotlib.figure import Figure


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes, as `pyplot.subplots` does. `size` is in inches."""
    size = size or (min(1.2 + 4.0 * columns, 12.0), 0.6 + 2.9 * rows)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: object) -> str:
    """Keep a name from a user's file as text: matplotlib reads dollar signs as mathematics."""
    return str(text).replace("$", r"\$")
