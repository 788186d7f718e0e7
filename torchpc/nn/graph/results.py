"""What `PCGraph.infer` returns."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class GraphState(NamedTuple):
    """Where a relaxation stopped. Pass it to `PCGraph.infer` to continue.

    Attributes:
        states: Of the nodes that were free, wholly or in part.
        velocities: Their momentum; empty without momentum.
    """

    states: dict[str, Tensor]
    velocities: dict[str, Tensor]


class GraphTrace(NamedTuple):
    """A relaxation's course, with the start first.

    Attributes:
        states: (batch, time, ...) for each node that is free, wholly or in part.
        energy: (batch, time, terms).
        residual: (batch, time).
    """

    states: dict[str, Tensor]
    energy: Tensor
    residual: Tensor


@dataclass(frozen=True)
class GraphResult:
    """What `PCGraph.infer` found. No tensor carries a gradient.

    Attributes:
        state: To continue from.
        states: Every node by its name, (batch, ...).
        predictions: One per term, in the order given. Logits, for a discrete density.
        errors: One per term: its child minus the value that the prediction stands for.
        energy: Each sample's terms, (batch, terms).
        residual: The norm of the energy's gradient in the free states, (batch,).
        distance: The residual over its value at the start: 1 there, 0 at equilibrium, (batch,).
        steps: The steps that each sample took, (batch,).
        converged: Whether the residual is within the tolerance, (batch,). Without a tolerance,
            whether `distance` is below 0.001.
        trace: With `record=True`, else None.
    """

    state: GraphState
    states: dict[str, Tensor]
    predictions: tuple[Tensor, ...]
    errors: tuple[Tensor, ...]
    energy: Tensor
    residual: Tensor
    distance: Tensor
    steps: Tensor
    converged: Tensor
    trace: GraphTrace | None
