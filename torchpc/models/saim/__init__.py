"""The selective attention for identification model (SAIM) of Abadi et al. (2019)."""

from torchpc.models.saim.equations import SAIMReadout, SAIMState
from torchpc.models.saim.model import SAIM, SAIMResult

__all__ = ["SAIM", "SAIMReadout", "SAIMResult", "SAIMState"]
