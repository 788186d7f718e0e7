"""Predictive coding on any graph."""

from torchpc.nn.graph.edges import Edge, Prior
from torchpc.nn.graph.network import PCGraph
from torchpc.nn.graph.results import GraphResult, GraphState

__all__ = ["Edge", "GraphResult", "GraphState", "PCGraph", "Prior"]
