"""The soft competition of Abadi et al. (2019), as pure functions shared by `WTA` and `SAIM`.

Units have potentials x and outputs y, and descend an energy in which only one can be active:

    y = sigmoid(slope * (x - offset))
    E = leak_energy(x) + inhibition_energy(y) - sum(y * input)
    time_constant * dx/dt = -dE/dy = -x + inhibition_drive(y) + input

Tensors are batch first, and all the units of a sample compete, whether a vector or a map.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

Constant = Tensor | float


def output(potential: Tensor, slope: Constant, offset: Constant) -> Tensor:
    """Return `sigmoid(slope * (potential - offset))`."""
    return torch.sigmoid(slope * (potential - offset))


def potential_for(output: Tensor, slope: Constant, offset: Constant) -> Tensor:
    """Return the potential that gives `output`, which must lie strictly between 0 and 1."""
    return torch.logit(output) / slope + offset


def inhibition_drive(output: Tensor, inhibition: Constant) -> Tensor:
    """Return `-inhibition * (sum(output) - 1)`, shaped (batch, 1, ...) to add to every unit."""
    return inhibition * (1 - output.sum(_units(output), keepdim=True))


def inhibition_energy(output: Tensor, inhibition: Constant) -> Tensor:
    """Return `inhibition / 2 * (sum(output) - 1)^2` per sample (first term of eq. 2.3)."""
    return inhibition / 2 * (output.sum(_units(output)) - 1).square()


def leak_energy(potential: Tensor, slope: Constant, offset: Constant) -> Tensor:
    """Return the summed integral of `potential_for` from 0 to each output, per sample (eq. 2.2).

    Its derivative by an output is that unit's potential, which is the leak. It takes potentials
    because outputs round to exactly 0 and 1, where their logarithms fail.
    """
    logit = slope * (potential - offset)
    active = torch.sigmoid(logit)
    entropy = active * F.softplus(-logit) + (1 - active) * F.softplus(logit)
    return (offset * active - entropy / slope).sum(_units(potential))


def _units(tensor: Tensor) -> tuple[int, ...]:
    return tuple(range(1, tensor.ndim))
