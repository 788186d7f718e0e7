"""Fitting decision models to choices and reaction times. Imports no Lightning."""

from torchpc.training.behavior.comparison import Comparison, compare
from torchpc.training.behavior.fitting import Fit, fit
from torchpc.training.behavior.observer import Observer
from torchpc.training.behavior.presets import saim_observer, wta_observer
from torchpc.training.behavior.reading import read_trials
from torchpc.training.behavior.trials import Trials

__all__ = [
    "Comparison",
    "Fit",
    "Observer",
    "Trials",
    "compare",
    "fit",
    "read_trials",
    "saim_observer",
    "wta_observer",
]
