"""Where work that needs float64 is done, since Apple's GPUs have none."""

import functools
import warnings

import torch


def has_float64(device: torch.device) -> bool:
    """Whether tensors on `device` can be float64."""
    return device.type != "mps"


def float64_device(device: torch.device, work: str) -> torch.device:
    """Return `device` if it has float64. Else return the CPU, and say so once for each `work`."""
    if has_float64(device):
        return device
    _announce(work, device.type)
    return torch.device("cpu")


@functools.cache
def _announce(work: str, kind: str) -> None:
    warnings.warn(f"{work} needs float64, which {kind} lacks, so it runs on the CPU", stacklevel=3)
