"""Generalized filtering: inference and learning in hierarchical dynamic models."""

from torchpc.filtering.generalized_filter import GeneralizedFilter
from torchpc.filtering.learning import Estimate, OnlineEstimate, learn_by_passes, learn_online
from torchpc.filtering.level import Level
from torchpc.filtering.posterior import FilterState, Posterior
from torchpc.filtering.residuals import ResidualWarning
from torchpc.filtering.simulation import Simulation

__all__ = [
    "Estimate",
    "FilterState",
    "GeneralizedFilter",
    "Level",
    "OnlineEstimate",
    "Posterior",
    "ResidualWarning",
    "Simulation",
    "learn_by_passes",
    "learn_online",
]
