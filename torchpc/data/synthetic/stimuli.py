"""Stimuli for models of evoked responses: smooth pulses, one column per stimulus. Times in ms.

Every builder returns (batch, time, columns), sampled every `interval` from time 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpc._checks import require_count, require_finite, require_memory, require_positive
from torchpc.errors import InputError

_TAIL = 400.0  # After the last onset: long enough for its early response to end.


@dataclass(frozen=True)
class Pulse:
    """A gamma-shaped pulse that peaks at `height`, `rise` ms after its onset.

    s(t) = height * (x * exp(1 - x))^2,   x = t / rise,   and 0 before the onset
    """

    height: float = 10.0
    rise: float = 10.0

    def __post_init__(self) -> None:
        require_positive("height", self.height, or_zero=True)
        require_positive("rise", self.rise)

    def __call__(self, times: Tensor) -> Tensor:
        """Return the pulse at `times` since its onset."""
        x = times.clamp(min=0) / self.rise
        return self.height * (x * torch.exp(1 - x)) ** 2


_PULSE = Pulse()


def from_onsets(
    onsets: Sequence[float] | Tensor,
    columns: Sequence[int] | Tensor | None = None,
    *,
    duration: float | None = None,
    pulse: Pulse = _PULSE,
    interval: float = 1.0,
) -> Tensor:
    """Build one trial, (1, time, columns), from a list of events. Overlapping pulses add.

    Args:
        onsets: When each event starts; need not fall on a sample.
        columns: Which stimulus each event shows, counted from 0. By default all show the first.
        duration: The length of the trial. By default it ends 400 ms after the last onset.
        pulse: The shape of every event.
        interval: The time between samples.
    """
    starts = torch.as_tensor(onsets, dtype=torch.float64).flatten()
    shown = torch.as_tensor([0] * len(starts) if columns is None else columns).flatten()
    if not len(starts):
        raise InputError("onsets is empty; give at least one")
    require_finite("onsets", starts)
    require_positive("onsets", starts, or_zero=True)
    if len(shown) != len(starts) or shown.is_floating_point() or shown.min() < 0:
        raise InputError(f"columns must be {len(starts)} whole numbers from 0 up, one per onset")
    duration = float(starts.max()) + _TAIL if duration is None else duration
    require_positive("duration", duration)
    require_positive("interval", interval)
    if starts.max() >= duration:
        raise InputError(f"the onset at {starts.max():g} ms is beyond duration={duration:g} ms")

    shape = (1, math.ceil(duration / interval - 1e-9), int(shown.max()) + 1)
    require_memory("the stimulus", 8 * math.prod(shape), "shorten it; onsets are in ms")
    stimuli = torch.zeros(shape)
    # Beyond 20 rise times a pulse is below 1e-13 of its height.
    reach = math.ceil(20 * pulse.rise / interval) + 1
    for start, column in zip(starts.tolist(), shown.tolist(), strict=True):
        first = int(start / interval)
        samples = torch.arange(first, min(first + reach, shape[1]), dtype=torch.float64)
        stimuli[0, first : first + reach, column] += pulse(samples * interval - start)
    return stimuli


def oddball_pair(
    *,
    gap: float = 300.0,
    duration: float | None = None,
    pulse: Pulse = _PULSE,
    interval: float = 1.0,
) -> Tensor:
    """Build a standard and a deviant trial, in that order: (2, time, 2).

    Both end with the first stimulus, at `gap`. At time 0 the standard (a repetition) shows the
    same stimulus, and the deviant the other one.
    """
    require_positive("gap", gap)
    deviant = from_onsets([0, gap], [1, 0], duration=duration, pulse=pulse, interval=interval)
    standard = torch.stack([deviant.sum(-1), torch.zeros_like(deviant[..., 0])], -1)
    return torch.cat([standard, deviant])


def steady_state_train(
    count: int = 45,
    *,
    frequency: float = 15.0,
    duration: float | None = None,
    pulse: Pulse = _PULSE,
    interval: float = 1.0,
) -> Tensor:
    """Build `count` repetitions of one stimulus at `frequency` Hz: (1, time, 1)."""
    return from_onsets(_onsets(count, frequency), duration=duration, pulse=pulse, interval=interval)


def rsvp_stream(
    count: int = 15,
    *,
    target_position: int = 7,
    streams: int = 1,
    frequency: float = 15.0,
    duration: float | None = None,
    pulse: Pulse = _PULSE,
    interval: float = 1.0,
) -> Tensor:
    """Build rapid serial visual presentation: `streams` runs of `count` items, back to back.

    Column 0 is the target, shown at `target_position` (from 0) of every stream. Each distractor is
    shown once, in a column of its own: (1, time, 1 + streams * (count - 1)).
    """
    require_count("count", count)
    require_count("streams", streams)
    require_count("target_position", target_position, least=0)
    if target_position >= count:
        raise InputError(f"target_position must be below count={count}, got {target_position}")
    distractor = torch.arange(streams * count) % count != target_position
    onsets, columns = _onsets(streams * count, frequency), distractor.cumsum(0) * distractor
    return from_onsets(onsets, columns, duration=duration, pulse=pulse, interval=interval)


def _onsets(count: int, frequency: float) -> Tensor:
    require_count("count", count)
    require_positive("frequency", frequency)
    return torch.arange(count, dtype=torch.float64) * 1000 / frequency
