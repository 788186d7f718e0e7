"""The trials of an experiment, ready to be fitted."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from torchpc.data.files.account import Account
from torchpc.errors import InputError

Condition = float | str

# No task that these models describe takes longer, and none is over in as many milliseconds.
LONGEST_MEDIAN_SECONDS = 20.0


class Trials:
    """Answered trials, one array element each. `read_trials` makes them from a table.

    Args:
        condition: Numbers or names.
        correct: True or 1 for a correct response, False or 0 for a wrong one.
        reaction_time: In seconds.
        participant: Who gave each response, for `by_participant`.
        left_out: How many other trials there were, by the reason that they are not here.
        conditions: The experiment's conditions, if some have no trial. They are kept sorted.

    Attributes:
        account: How `read_trials` understood the table.
    """

    def __init__(
        self,
        condition: ArrayLike,
        correct: ArrayLike,
        reaction_time: ArrayLike,
        *,
        participant: ArrayLike | None = None,
        left_out: Mapping[str, int] | None = None,
        conditions: Sequence[Condition] = (),
    ) -> None:
        labels = np.asarray(condition)
        self.condition = labels.astype(float if labels.dtype.kind in "iuf" else str)
        self.correct = np.asarray(correct)
        self.reaction_time = np.asarray(reaction_time, dtype=float)
        self.participant = None if participant is None else np.asarray(participant).astype(str)
        self.left_out = dict(left_out or {})
        self.account: Account | None = None
        self._check()
        self.correct = self.correct.astype(bool)
        self.conditions: tuple[Condition, ...] = tuple(
            sorted({*self.condition.tolist(), *conditions})
        )

    def __len__(self) -> int:
        return len(self.reaction_time)

    def __repr__(self) -> str:
        return f"Trials({len(self)} in {len(self.conditions)} conditions, left_out={self.left_out})"

    def by_participant(self) -> dict[str, "Trials"]:
        """Split the trials. Every part keeps all conditions, so that fits share simulations."""
        if self.participant is None:
            raise InputError("these trials name no participants; give the participant column")
        parts = {}
        for name in dict.fromkeys(self.participant.tolist()):
            own = self.participant == name
            parts[name] = Trials(
                self.condition[own],
                self.correct[own],
                self.reaction_time[own],
                conditions=self.conditions,
            )
        return parts

    def _check(self) -> None:
        columns = [self.condition, self.correct, self.reaction_time, self.participant]
        shapes = [column.shape for column in columns if column is not None]
        if len(set(shapes)) > 1 or len(shapes[0]) != 1 or not len(self):
            raise InputError(f"trials need non-empty vectors of one length, got shapes {shapes}")
        if not np.isin(self.correct, (0, 1)).all():
            raise InputError("correct must hold only 0 and 1, or False and True")
        if self.condition.dtype.kind == "f" and not np.isfinite(self.condition).all():
            raise InputError("condition contains NaN or an infinite value; remove those trials")
        if not ((self.reaction_time > 0) & (self.reaction_time < math.inf)).all():
            raise InputError("reaction_time must be positive and finite; remove missed trials")
        if (median := np.median(self.reaction_time)) > LONGEST_MEDIAN_SECONDS:
            raise InputError(f"reaction_time must be in seconds, but its median is {median:g}")


def label(condition: Condition) -> str:
    """Return a condition as a user would write it."""
    return condition if isinstance(condition, str) else f"{condition:.12g}"
