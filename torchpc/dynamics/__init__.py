"""The one place where time advances: steppers, stopping and recording. Knows no model."""

from torchpc.dynamics.adaptive import Adaptive
from torchpc.dynamics.blocks import repeat, unfold
from torchpc.dynamics.delays import DelayedSolution, integrate_delayed
from torchpc.dynamics.fusion import FusionWarning, flush_denormals, fuse
from torchpc.dynamics.integration import integrate, iterate
from torchpc.dynamics.local_linearization import LocalLinearization
from torchpc.dynamics.signals import Signal
from torchpc.dynamics.solution import Solution
from torchpc.dynamics.steppers import RK4, Euler, Stepper

__all__ = [
    "RK4",
    "Adaptive",
    "DelayedSolution",
    "Euler",
    "FusionWarning",
    "LocalLinearization",
    "Signal",
    "Solution",
    "Stepper",
    "flush_denormals",
    "fuse",
    "integrate",
    "integrate_delayed",
    "iterate",
    "repeat",
    "unfold",
]
