"""Where work that needs float64 is done, since Apple's GPUs have none."""

import functools
import warnings
from typing import Any

import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    """Whether tensors on `device` can be float64."""
    return device.type != "mps"


def to_float64(values: Any, device: torch.device) -> Tensor:
    """Return numbers or a tensor in float64 on `device`. A tensor moves before it is widened."""
    if isinstance(values, Tensor):
        return values.to(device).double()
    return torch.as_tensor(values, dtype=torch.float64, device=device)


def float64_device(device: torch.device, work: str) -> torch.device:
    """Return `device` if it has float64. Else return the CPU, and say so once for each `work`."""
    if has_float64(device):
        return device
    _announce(work, device.type)
    return torch.device("cpu")


@functools.cache
def _announce(work: str, kind: str) -> None:
    warnings.warn(f"{work} needs float64, which {kind} lacks, so it runs on the CPU", stacklevel=3)
