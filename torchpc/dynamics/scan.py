"""Many steps at once of an equation that is linear in its state."""

import torch
from torch import Tensor

from torchpc.dynamics.history import midpoint


def linear_scan(initial: Tensor, factors: Tensor, offsets: Tensor) -> Tensor:
    """Solve x[k + 1] = factors[k] * x[k] + offsets[k] in log2(steps) passes.

    Time is the first axis: `initial` is (1, ...), the others (steps, ...), and the result
    (steps + 1, ...) starts with `initial`.
    """
    values, reach = torch.cat([initial, offsets]), 1
    while reach <= len(offsets):
        reached = torch.addcmul(values[reach:], factors, values[:-reach])
        values = torch.cat([values[:reach], reached])
        factors = factors[reach:] * factors[:-reach]
        reach *= 2
    return values


def solve_linear(initial: Tensor, drive: Tensor, decay: Tensor) -> Tensor:
    """Solve dx/dk = drive(k) - decay(k) * x, with time k counted in steps.

    Each step is Simpson's rule with a cubic midpoint (Lobatto IIIA), which has order 4 like RK4
    but is stable for any decay. It is implicit; linearity lets it be solved in closed form.

    Args:
        initial: (1, ...).
        drive: (2 * steps + 1, ...), at every half step from the start.
        decay: Like `drive`.

    Returns:
        x at every half step from the start, like `drive`.
    """
    a, a_mid, b, b_mid = drive[::2], drive[1::2], decay[::2], decay[1::2]
    a0, a1, b0, b1 = a[:-1], a[1:], b[:-1], b[1:]
    early, late, middle = 2 - b_mid, 2 + b_mid, 4 * b_mid
    divisor = 12 + middle + late * b1
    factors = (12 - middle - early * b0) / divisor
    offsets = (8 * a_mid + early * a0 + late * a1) / divisor

    x = linear_scan(initial, factors, offsets)
    change = a - b * x
    x_mid = midpoint(x[:-1], x[1:], change[:-1], change[1:])
    return torch.cat([initial, torch.stack([x_mid, x[1:]], 1).flatten(0, 1)])
