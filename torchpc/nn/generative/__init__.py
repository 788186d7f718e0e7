"""Networks on `PCGraph` that draw, complete, remember and track."""

from torchpc.nn.generative.bidirectional import BidirectionalPC, BidirectionalResult
from torchpc.nn.generative.memory import AssociativeMemory, RecallResult
from torchpc.nn.generative.monte_carlo import MonteCarloPC, MonteCarloResult
from torchpc.nn.generative.temporal import TemporalPC, TemporalResult

__all__ = [
    "AssociativeMemory",
    "BidirectionalPC",
    "BidirectionalResult",
    "MonteCarloPC",
    "MonteCarloResult",
    "RecallResult",
    "TemporalPC",
    "TemporalResult",
]
