"""Averaged waveforms of several conditions on one time axis, and what they are averages of."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpc._checks import require_finite
from torchpc.data.files.account import Account
from torchpc.errors import InputError

_MOST_BLOCKS = 32


@dataclass(frozen=True)
class Waveforms:
    """One waveform per condition. `of_participants` and `of_trials` also keep its noise.

    Attributes:
        values: (conditions, time).
        times: (time,), in ms from the stimulus.
        names: The conditions' names.
        unit: What the values measure, for labels, such as "µV at Cz".
        participants: Each one's waveforms, (participants, conditions, time). A condition that
            someone lacks is all NaN.
        trials: One person's trials, as a (trials, time) tensor for each condition.
        band: The edges of the recording's filter in Hz, each None if it is unknown.
        account: How the file was read.
    """

    values: Tensor
    times: Tensor
    names: tuple[str, ...]
    unit: str = "the data's unit"
    participants: Tensor | None = field(default=None, repr=False)
    trials: tuple[Tensor, ...] | None = field(default=None, repr=False)
    band: tuple[float | None, float | None] = (None, None)
    account: Account | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.values.shape != (len(self.names), len(self.times)):
            raise InputError(
                f"values must be (conditions, time) = {len(self.names), len(self.times)}, "
                f"got {tuple(self.values.shape)}"
            )
        require_finite("values", self.values)
        require_finite("times", self.times)

    @classmethod
    def of_participants(
        cls, values: ArrayLike, times: ArrayLike, names: Sequence[str], **details: Any
    ) -> Self:
        """Average (participants, conditions, time). A condition that someone lacks is all NaN."""
        people = torch.as_tensor(values, dtype=torch.float64)
        if people.ndim != 3:
            raise InputError(
                f"values must be (participants, conditions, time), got {tuple(people.shape)}"
            )
        require_finite("values", people.masked_fill(people.isnan().all(-1, keepdim=True), 0))
        mean = people.nanmean(0)
        return cls(mean, torch.as_tensor(times), tuple(names), participants=people, **details)

    @classmethod
    def of_trials(
        cls, values: Sequence[ArrayLike], times: ArrayLike, names: Sequence[str], **details: Any
    ) -> Self:
        """Average one person's trials: (trials, time) for each condition, in recorded order."""
        trials = tuple(torch.as_tensor(rows, dtype=torch.float64) for rows in values)
        if {rows.ndim for rows in trials} != {2} or len({rows.shape[1] for rows in trials}) > 1:
            shapes = [tuple(rows.shape) for rows in trials]
            raise InputError(f"each condition must be (trials, time), got {shapes}")
        mean = torch.stack([rows.mean(0) for rows in trials])
        return cls(mean, torch.as_tensor(times), tuple(names), trials=trials, **details)

    def crop(self, window: tuple[float, float]) -> Self:
        """Keep the samples from the first time of `window` to the second."""
        inside = self.within(window)
        return replace(
            self,
            values=self.values[:, inside],
            times=self.times[inside],
            participants=None if self.participants is None else self.participants[..., inside],
            trials=self.trials and tuple(rows[:, inside] for rows in self.trials),
        )

    def within(self, window: Any) -> Tensor:
        """Return which times lie from the first time of `window` to the second."""
        is_pair = isinstance(window, tuple | list) and len(window) == 2
        if not is_pair or any(isinstance(end, str | list | dict | None) for end in window):
            raise InputError(f"window must be [first, last] in ms, got {window!r}")
        inside = (self.times >= window[0]) & (self.times <= window[1])
        if not inside.any():
            raise InputError(
                f"window {list(window)} holds no sample; "
                f"times run from {self.times[0]:g} to {self.times[-1]:g} ms"
            )
        return inside

    def pairs(self, first: int, second: int) -> tuple[Tensor, Tensor, str]:
        """Return independent measurements of two conditions, each (count, time), and what they are.

        They are the participants who have both. Trials, and separate groups of participants, are
        averaged in as many blocks for one condition as for the other.
        """
        if self.participants is not None:
            both = self.participants[:, [first, second]]
            present = ~both.isnan().any(-1)
            if (complete := present.all(-1)).any():
                return both[complete, 0], both[complete, 1], f"{int(complete.sum())} participants"
            a, b, what = both[present[:, 0], 0], both[present[:, 1], 1], "other participants"
        elif self.trials is not None:
            a, b, what = self.trials[first], self.trials[second], "trials of one person"
        else:
            return self.values[[first]], self.values[[second]], "one average of each"
        count = min(len(a), len(b), _MOST_BLOCKS)
        blocks = [torch.stack([rows.mean(0) for rows in x.tensor_split(count)]) for x in (a, b)]
        return blocks[0], blocks[1], f"{len(a)} and {len(b)} {what}"
