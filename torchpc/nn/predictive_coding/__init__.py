"""A recurrent predictive-coding layer, and Rao and Ballard's hierarchy of such layers."""

from torchpc.nn.predictive_coding.hierarchy import PredictiveHierarchy, PredictiveHierarchyResult
from torchpc.nn.predictive_coding.layer import PredictiveCoding, PredictiveCodingResult

__all__ = [
    "PredictiveCoding",
    "PredictiveCodingResult",
    "PredictiveHierarchy",
    "PredictiveHierarchyResult",
]
