"""Predictive coding for a model that was not written for it."""

from torchpc.nn.states.network import StateNetwork, add_states

__all__ = ["StateNetwork", "add_states"]
