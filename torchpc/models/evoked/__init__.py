"""Evoked responses from predictive coding (Bowman, Collins, Nayak and Cruse)."""

from torchpc.models.evoked.early import EvokedResponse, PCEvoked
from torchpc.models.evoked.hierarchical import HierarchicalEvokedResponse, HierarchicalPCEvoked

__all__ = ["EvokedResponse", "HierarchicalEvokedResponse", "HierarchicalPCEvoked", "PCEvoked"]
