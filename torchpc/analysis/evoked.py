"""Measures of evoked responses: peaks and difference waves. Time is the last axis."""

from typing import Literal, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpc._checks import require_choice, require_finite
from torchpc.errors import InputError


class Peak(NamedTuple):
    """The signed `amplitude` of each waveform's peak, and its `latency` in the unit of `times`."""

    amplitude: Tensor
    latency: Tensor


def find_peak(
    waveforms: Tensor | ArrayLike,
    times: Tensor | ArrayLike,
    *,
    window: tuple[float, float] | None = None,
    polarity: Literal["absolute", "negative", "positive"] = "absolute",
) -> Peak:
    """Find each waveform's most extreme point, to a fraction of a sample.

    A parabola through the extreme sample and its neighbors places the peak, so both results are
    differentiable. An extreme on the edge of the window is returned as it is.

    Args:
        waveforms: (..., time).
        times: (time,), increasing, in any unit.
        window: The first and last time to search. By default, all.
        polarity: Look for the lowest value, the highest, or the one farthest from zero.

    Returns:
        Amplitudes and latencies, each (...).
    """
    require_choice("polarity", polarity, ("absolute", "negative", "positive"))
    values, times = as_waveforms(waveforms, times)
    if window is not None:
        inside = _within("window", window, times)
        values, times = values[..., inside], times[inside]
    height = {"absolute": values.abs(), "negative": -values, "positive": values}[polarity]
    index = height.argmax(-1, keepdim=True)
    around = (index + torch.arange(-1, 2, device=index.device)).clamp(0, len(times) - 1)
    before, top, after = values.gather(-1, around).unbind(-1)
    earlier, time, later = times[around].unbind(-1)

    interior = (earlier < time) & (time < later)
    left, right = (time - earlier).where(interior, 1.0), (later - time).where(interior, 1.0)
    rise, fall = (top - before) / left, (after - top) / right
    curvature = (fall - rise) / (left + right)
    slope = rise + curvature * left
    curved = interior & (curvature != 0)
    offset = (-slope / (2 * curvature.where(curved, 1.0))).where(curved, 0.0)
    return Peak(top + slope * offset / 2, time + offset)


def difference_wave(
    waveforms: Tensor | ArrayLike,
    reference: Tensor | ArrayLike,
    times: Tensor | ArrayLike,
    *,
    baseline: tuple[float, float] | None = None,
) -> Tensor:
    """Subtract a reference condition: deviant minus standard gives the mismatch negativity.

    Args:
        waveforms: (..., time).
        reference: (..., time), broadcast against `waveforms`.
        times: (time,), increasing, in any unit.
        baseline: The first and last time of a period whose mean difference is removed.
    """
    values, times = as_waveforms(waveforms, times)
    difference = values - as_waveforms(reference, times, name="reference")[0]
    if baseline is None:
        return difference
    return difference - difference[..., _within("baseline", baseline, times)].mean(-1, keepdim=True)


def as_waveforms(
    waveforms: Tensor | ArrayLike, times: Tensor | ArrayLike, *, name: str = "waveforms"
) -> tuple[Tensor, Tensor]:
    """Return checked floating-point tensors of one dtype and device."""
    values = torch.as_tensor(waveforms)
    if not values.is_floating_point():
        values = values.to(torch.get_default_dtype())
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    times = torch.as_tensor(times, dtype=values.dtype, device=values.device)
    if times.ndim != 1 or not len(times) or values.shape[-1:] != times.shape:
        raise InputError(
            f"{name} must have one value per time on the last axis, "
            f"got shape {tuple(values.shape)} for times of shape {tuple(times.shape)}"
        )
    require_finite(name, values)
    if not (times.diff() > 0).all():
        raise InputError("times must increase from each sample to the next")
    return values, times


def sampling_interval(times: Tensor) -> float:
    """Return the spacing of `times`, which may be rounded but must be even."""
    if len(times) < 2:
        raise InputError("times must hold at least two samples")
    interval = float(times[-1] - times[0]) / (len(times) - 1)
    if (times.diff() - interval).abs().max() > 0.3 * interval:
        raise InputError("times must be evenly spaced; resample the waveforms")
    return interval


def _within(name: str, period: tuple[float, float], times: Tensor) -> Tensor:
    inside = (times >= period[0]) & (times <= period[1])
    if not inside.any():
        raise InputError(
            f"{name} {tuple(period)} holds no sample; times run from {times[0]:g} to {times[-1]:g}"
        )
    return inside
