"""Fitting decision models to choices and reaction times. Imports no Lightning."""

from torchpc.behavior.comparison import Comparison, compare
from torchpc.behavior.fitting import Fit, fit
from torchpc.behavior.observer import Observer
from torchpc.behavior.presets import saim_observer, wta_observer
from torchpc.behavior.reading import read_trials
from torchpc.behavior.trials import Trials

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
