"""Holding labeled samples out for validation and testing."""

import numpy as np
import torch
from torch import Tensor

from torchpc.errors import InputError


def hold_out(labels: Tensor, count: int, seed: int) -> Tensor:
    """A mask of about `count` random rows, with classes in proportion and none used up."""
    order = torch.from_numpy(np.random.default_rng(seed).permutation(len(labels)))
    order = order[labels[order].argsort(stable=True)]
    sizes = labels.bincount()
    size = sizes[labels[order]]
    place = torch.arange(len(labels)) - (sizes.cumsum(0) - sizes)[labels[order]]
    spare = place < size - 1
    if not spare.any():
        raise InputError(
            "too few samples to hold some out for validation and testing; "
            "give at least three in a class"
        )
    chosen = ((place + 0.5) / size)[spare].argsort(stable=True)[: max(1, count)]
    return torch.zeros(len(labels), dtype=torch.bool).index_fill_(0, order[spare][chosen], True)
