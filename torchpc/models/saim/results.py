"""SAIM's state, what can be observed of it, and the outcome of a trial."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class SAIMState(NamedTuple):
    """The potentials of SAIM's three networks.

    Attributes:
        selection: One unit per pixel, (batch, height, width).
        contents: The focus of attention, (batch, *template shape).
        knowledge: One unit per template, (batch, templates).
    """

    selection: Tensor
    contents: Tensor
    knowledge: Tensor


class SAIMReadout(NamedTuple):
    """What can be observed of a state. In a trace, a time axis follows the batch axis.

    Attributes:
        selection: The selection network's outputs p, (batch, height, width).
        focus: The contents network's outputs c, (batch, *template shape).
        knowledge: The template units' outputs q, (batch, templates).
        energy: The variant's total energy, (batch,).
        contents_error: `I - c` (eq. 3.1), (batch, *template shape).
        knowledge_error: `c - q[k] w[k]` (eq. 3.2), (batch, templates, *template shape).
        selection_activity: The sum of that network's outputs and inputs (figure 7), (batch,).
        knowledge_activity: The same for the knowledge network, (batch,).
    """

    selection: Tensor
    focus: Tensor
    knowledge: Tensor
    energy: Tensor
    contents_error: Tensor
    knowledge_error: Tensor
    selection_activity: Tensor
    knowledge_activity: Tensor


@dataclass(frozen=True)
class SAIMResult:
    """The outcome of one trial per image. The read-outs describe the last state.

    Attributes:
        state: The potentials; pass them to `infer` to continue.
        choice: The first template to reach the threshold, or -1 if none did or the image is
            blank, (batch,).
        reaction_time: When it did, in iterations, or infinity, (batch,). As in the paper, the
            starting state is iteration 1. It is interpolated between steps and differentiable.
        crossing: When each template first reached the threshold, or infinity, (batch, templates).
        location: The row and column of the most active selection unit, (batch, 2).
        focus: The focus of attention, (batch, *template shape).
        selection: The selection network's outputs, (batch, height, width).
        knowledge: The template units' outputs, (batch, templates).
        trace: With `record`, the read-outs over time, starting with the initial state.
        times: With `record`, the iteration of each entry of `trace`.
    """

    state: SAIMState
    choice: Tensor
    reaction_time: Tensor
    crossing: Tensor
    location: Tensor
    focus: Tensor
    selection: Tensor
    knowledge: Tensor
    trace: SAIMReadout | None
    times: Tensor | None
