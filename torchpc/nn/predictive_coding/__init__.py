"""A recurrent predictive-coding layer, and Rao and Ballard's hierarchy of such layers."""

from torchpc.nn.predictive_coding.hierarchy import HierarchyResult, PredictiveHierarchy
from torchpc.nn.predictive_coding.layer import PredictiveCoding, PredictiveCodingResult

__all__ = ["HierarchyResult", "PredictiveCoding", "PredictiveCodingResult", "PredictiveHierarchy"]
