"""A deep network trained by predictive coding."""

from torchpc.energy.descent import PCResult, PCState
from torchpc.energy.fast.residual import Residual, Scale
from torchpc.nn.pc_network.network import PCNetwork

__all__ = ["PCNetwork", "PCResult", "PCState", "Residual", "Scale"]
