"""Averaged waveforms of several conditions on one time axis."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchpc._checks import require_finite
from torchpc.errors import InputError


@dataclass(frozen=True)
class Waveforms:
    """One waveform per condition.

    Attributes:
        values: (conditions, time).
        times: (time,), in ms from the stimulus.
        names: The conditions' names.
        unit: What the values measure, for labels, such as "µV at Cz".
    """

    values: Tensor
    times: Tensor
    names: tuple[str, ...]
    unit: str = "the data's unit"

    def __post_init__(self) -> None:
        if self.values.shape != (len(self.names), len(self.times)):
            raise InputError(
                f"values must be (conditions, time) = {len(self.names), len(self.times)}, "
                f"got {tuple(self.values.shape)}"
            )
        require_finite("values", self.values)
        require_finite("times", self.times)

    def crop(self, window: tuple[float, float]) -> Self:
        """Keep the samples from the first time of `window` to the second."""
        if not isinstance(window, tuple | list) or len(window) != 2:
            raise InputError(f"window must be [first, last] in ms, got {window!r}")
        inside = (self.times >= window[0]) & (self.times <= window[1])
        if not inside.any():
            raise InputError(
                f"window {list(window)} holds no sample; "
                f"times run from {self.times[0]:g} to {self.times[-1]:g} ms"
            )
        return replace(self, values=self.values[:, inside], times=self.times[inside])
