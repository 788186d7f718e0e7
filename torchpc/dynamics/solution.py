"""What a run of the dynamics returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Solution:
    """The outcome of `integrate` or `iterate`.

    Attributes:
        state: Each sample's state at its last step, with the structure of the initial state.
        steps: The steps that each sample took, (batch,).
        stopped: Whether each sample was stopped by its margin, (batch,).
        crossing: When each margin first reached zero, (batch, ...), interpolated between steps
            and differentiable; infinite if it never did. None without `margin`.
        trace: What was recorded, (batch, time, ...), from the initial state on. A stopped sample
            keeps its last state. None without `record`.
        times: The times of the trace, (time,). None without `record`.
    """

    state: Any
    steps: Tensor
    stopped: Tensor
    crossing: Any = None
    trace: Any = None
    times: Any = None
