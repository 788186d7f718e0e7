"""How a circuit is described, and what its steppers take and return."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from torch import Tensor


class Terms(NamedTuple):
    """One unit's equation: dx/dt = rate * (drive - decay * x)."""

    rate: Tensor
    drive: Tensor
    decay: Tensor

    def net(self, value: Tensor) -> Tensor:
        """Return the net input, drive - decay * x."""
        return self.drive - self.decay * value


class Unit(NamedTuple):
    """A unit's `rule`, and what it `reads`: one (unit or input, delay) for each argument.

    Arguments end in (batch, columns). The rule must act alike on any axes before those.
    """

    rule: Callable[..., Terms]
    reads: tuple[tuple[str, float], ...]


class Problem(NamedTuple):
    """What a stepper is given. Tensors have time first, at every half step."""

    units: Mapping[str, Unit]
    history: dict[str, Tensor]  # Per unit, up to the start.
    signals: dict[str, Tensor]  # Inputs that vary, from the start.
    constants: dict[str, Tensor]  # Inputs that do not: (batch, columns).
    steps: int
    step_size: float
    substeps: int  # Steps per output sample.
    observe: Collection[str]
    compile: bool
    name: str


class Outcome(NamedTuple):
    """What a stepper returns, time first: the observed units' samples and all units' history."""

    values: dict[str, Tensor]
    net: dict[str, Tensor]
    history: dict[str, Tensor]
