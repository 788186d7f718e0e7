"""Evoked responses from predictive coding (Bowman, Collins, Nayak and Cruse)."""

from torchpc.models.evoked.early import PCEvoked, PCEvokedResult
from torchpc.models.evoked.hierarchical import HierarchicalPCEvoked, HierarchicalPCEvokedResult

__all__ = ["HierarchicalPCEvoked", "HierarchicalPCEvokedResult", "PCEvoked", "PCEvokedResult"]
