"""A deep network trained by predictive coding."""

from torchpc.nn.pc_network.blocks import Residual, Scale
from torchpc.nn.pc_network.network import PCNetwork
from torchpc.nn.pc_network.relaxation import PCResult, PCState

__all__ = ["PCNetwork", "PCResult", "PCState", "Residual", "Scale"]
