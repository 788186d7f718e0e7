"""The neural field equation as pure functions, for any number of equally shaped fields at once.

Potentials and activities are (batch, fields, rows, columns); a one-dimensional field has one row.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchpc.data.synthetic.population_codes import gaussian

Boundary = Literal["zero", "circular"]


class FieldConstants(NamedTuple):
    """The constants of a stack of fields. Scalars are (fields, 1, 1).

    The local interaction is either `kernel` or the pair `along_rows`, `across_rows`, which hold
    the two Gaussians side by side. Fields of one row need no `across_rows`.
    """

    time_constant: Tensor
    resting_level: Tensor
    slope: Tensor
    input_gain: Tensor
    saturation: Tensor
    global_inhibition: Tensor
    lowest: Tensor
    highest: Tensor
    threshold: Tensor
    along_rows: Tensor | None = None  # (fields, columns, 2 * columns), or square for one row
    across_rows: Tensor | None = None  # (fields, rows, 2 * rows)
    kernel: Tensor | None = None  # (fields, kernel rows, kernel columns)


def stack_constants(constants: Sequence[FieldConstants]) -> FieldConstants:
    """Join the constants of fields that have one shape and one kind of kernel."""
    joined = [None if same[0] is None else torch.cat(same) for same in zip(*constants, strict=True)]
    return FieldConstants._make(joined)


def fire(potential: Tensor, constants: FieldConstants) -> Tensor:
    """Return the activity, sigmoid(slope * potential)."""
    return torch.sigmoid(constants.slope * potential)


def rate_of_change(
    potential: Tensor,
    activity: Tensor,
    stimulus: Tensor,
    constants: FieldConstants,
    boundary: Boundary,
) -> Tensor:
    """Return d potential / dt without the noise (Gepperth 2014, eqs. 1 and 2)."""
    afferent = (constants.input_gain * stimulus).clamp(max=constants.saturation)
    inhibition = constants.global_inhibition * activity.sum((-2, -1), keepdim=True)
    uniform = constants.resting_level - inhibition
    local = local_interaction(activity, constants, boundary)
    return (afferent - potential + local + uniform) / constants.time_constant


def clip(potential: Tensor, constants: FieldConstants) -> Tensor:
    """Keep the potential within its bounds."""
    return potential.clamp(min=constants.lowest).clamp(max=constants.highest)


def threshold_margin(potential: Tensor, constants: FieldConstants) -> Tensor:
    """Return each field's highest activity minus its threshold, (batch, fields)."""
    peak = fire(potential.amax((-2, -1), keepdim=True), constants)
    return (peak - constants.threshold).flatten(1)


def local_interaction(activity: Tensor, constants: FieldConstants, boundary: Boundary) -> Tensor:
    """Convolve each field's activity with its kernel."""
    batch, fields, rows, columns = activity.shape
    if constants.kernel is not None:
        down, across = (side // 2 for side in constants.kernel.shape[1:])
        mode = "circular" if boundary == "circular" else "constant"
        padded = F.pad(activity, (across, across, down, down), mode=mode)
        return F.conv2d(padded, constants.kernel.flip(-2, -1)[:, None], groups=fields)
    assert constants.along_rows is not None
    by_field = activity.transpose(0, 1).reshape(fields, batch * rows, columns)
    blurred = torch.bmm(by_field, constants.along_rows).view(fields, batch, -1, columns)
    if constants.across_rows is not None:
        blurred = constants.across_rows[:, None] @ blurred
    return blurred.transpose(0, 1)


def separate_gaussians(
    heights: Tensor, widths: Tensor, rows: int, columns: int, boundary: Boundary
) -> tuple[Tensor, Tensor | None]:
    """Factor a sum of two-dimensional Gaussians into `along_rows` and `across_rows`.

    A Gaussian of the distance is a product of one Gaussian per axis, so the convolution is two
    small matrix products, with no truncation of the kernel.
    """

    def blur(size: int) -> Tensor:
        sites = torch.arange(size, device=widths.device)
        distance = (sites[:, None] - sites).abs()
        if boundary == "circular":
            distance = distance.minimum(size - distance)
        return gaussian(distance / widths[:, None, None])

    along = heights[:, None, None] * blur(columns)
    if rows == 1:
        return along.sum(0, keepdim=True), None
    across = blur(rows).permute(1, 2, 0)
    return along.transpose(0, 1).reshape(1, columns, -1), across.reshape(1, rows, -1)


def reset_is_due(resets: Tensor, time: Tensor, step_size: float) -> Tensor:
    """Whether the step that ended at `time`, (batch,), is the nearest to a reset.

    `resets` is (fields, count), padded with infinity. The result is (batch, fields, 1, 1).
    """
    steps_past = ((time[:, None, None] - resets) / step_size + 0.499).floor()
    return (steps_past == 0).any(-1)[..., None, None]
