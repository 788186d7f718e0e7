"""Layers that settle: each is a state, a rule that drives it, and a read-out."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
