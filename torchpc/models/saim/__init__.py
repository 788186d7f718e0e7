"""The selective attention for identification model (SAIM) of Abadi et al. (2019)."""

from torchpc.models.saim.model import SAIM
from torchpc.models.saim.results import SAIMReadout, SAIMResult, SAIMState

__all__ = ["SAIM", "SAIMReadout", "SAIMResult", "SAIMState"]
