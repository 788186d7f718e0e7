"""A deep network trained by predictive coding."""

from torchpc.nn.pc_network.network import PCNetwork
from torchpc.nn.pc_network.relaxation import PCResult, PCState
from torchpc.nn.residual import Residual, Scale

__all__ = ["PCNetwork", "PCResult", "PCState", "Residual", "Scale"]
