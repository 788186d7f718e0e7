"""Predictive-coding and winner-take-all dynamics for PyTorch."""

import sys

import lazy_loader

from torchpc._moved import MovedModules

sys.meta_path.append(MovedModules())

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.1.0"
