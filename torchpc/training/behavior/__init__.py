"""The released name of `torchpc.behavior`."""

from torchpc.behavior import *  # noqa: F403
from torchpc.behavior import __all__ as __all__
