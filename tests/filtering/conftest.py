from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from torchpc.filtering import GeneralizedFilter, Level


class Affine(nn.Module):
    def __init__(self, on_states, on_causes):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(on_states, dtype=torch.float64))
        self.register_buffer("on_causes", torch.tensor(on_causes, dtype=torch.float64))

    def forward(self, x, v):
        return self.weight @ x + self.on_causes @ v


@pytest.fixture
def linear():
    """Build the linear convolution model; `coupling` is f[1, 0] and `gain` is g[0, 0]."""

    def build(coupling=-0.5, gain=0.125, output=8.0, state=12.0, **options):
        f = Affine([[-0.25, 1], [coupling, -0.25]], [[1], [0]])
        g = Affine([[gain, 3 / 16], [1 / 8, 1 / 16], [1 / 8, -1 / 16], [1 / 8, -3 / 16]], [[0]] * 4)
        level = Level(f=f, g=g, x0=[0, 0], output_log_precision=output, state_log_precision=state)
        return GeneralizedFilter([level], v0=[0], **options).requires_grad_(False)

    return build


@pytest.fixture(scope="session")
def spm():
    """Return the arrays of one reference case, as batches of one."""
    arrays = dict(np.load(Path(__file__).parents[1] / "fixtures/filtering/spm.npz"))
    return lambda case: {
        key.partition(".")[2]: torch.from_numpy(value)[None]
        for key, value in arrays.items()
        if key.startswith(f"{case}.")
    }


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)
