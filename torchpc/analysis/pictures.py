"""Rows of images, to be compared column by column."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from torch import Tensor

from torchpc.analysis.plots import literal, new_figure

_MISSING = (0.3, 0.6, 1.0)


def image_rows(rows: Mapping[str, Tensor], titles: Sequence[str] = ()) -> Figure:
    """Draw a named row for each batch of images, with `titles` over the columns.

    Images are (count, channels, height, width), from 0 for black to 1 for white. NaN is blue.
    Unless there are three channels, the first is drawn.
    """
    columns = max(len(images) for images in rows.values())
    size = 0.4 + 0.9 * columns, 0.3 + 0.9 * len(rows)
    figure, axes = new_figure(len(rows), columns, size=size, squeeze=False)
    for axis in axes.flat:
        axis.set(xticks=[], yticks=[], frame_on=False)
    for row, (name, images) in zip(axes, rows.items(), strict=True):
        row[0].set_ylabel(literal(name), fontsize=9)
        shades = images.detach().cpu().float().permute(0, 2, 3, 1).clamp(0, 1)
        shades = shades if shades.shape[3] == 3 else shades[..., :1]
        colors = shades.new_tensor(_MISSING).where(shades.isnan().any(3, keepdim=True), shades)
        for axis, image in zip(row, colors, strict=False):
            axis.imshow(image.numpy(), interpolation="nearest")
    for axis, title in zip(axes[0], titles, strict=False):
        axis.set_title(literal(title[:14]), fontsize=8)
    return figure
