"""What a field hierarchy returns."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class FieldHierarchyState(NamedTuple):
    """What a hierarchy needs to continue.

    Attributes:
        potential: The potentials of all fields side by side, (batch, sites).
        evidence: The potential at each class's site, summed over time, for each field that takes
            feedforward projections, (batch, fields * classes).
        time: The ticks since onset, (batch,).
    """

    potential: Tensor
    evidence: Tensor
    time: Tensor


@dataclass(frozen=True)
class FieldHierarchyResult:
    """A hierarchy's decision, and each field's part in it by name. Times are in ticks.

    Attributes:
        state: Pass it to `infer` to continue.
        choice: The class nearest to the output field's final peak, (batch,); -1 without a peak.
        reaction_time: The output field's latency, (batch,).
        scores: For each field that takes feedforward projections, its mean potential since onset
            at each class's site, (batch, classes). An earlier decision gives a higher score.
        activity: The final activity, (batch, *shape).
        position: The index of the final peak on each axis, (batch, axes); -1 without a peak.
        latency: The time from the start of this run until the field first reached its threshold,
            (batch,); infinite if it never did.
        trace: The activity at every step, (batch, steps + 1, *shape), if recorded.
    """

    state: FieldHierarchyState
    choice: Tensor
    reaction_time: Tensor
    scores: dict[str, Tensor]
    activity: dict[str, Tensor]
    position: dict[str, Tensor]
    latency: dict[str, Tensor]
    trace: dict[str, Tensor] | None
