"""The value and the Jacobian of a function of one sample, for each sample of a batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpc._torch_internals import differentiably


@differentiably
def value_and_jacobian(
    function: Callable[..., Tensor], outputs: int, u: Tensor, *others: Tensor, forward: bool = False
) -> tuple[Tensor, Tensor]:
    """Return each sample's flattened value, (batch, outputs), and its Jacobian in u.

    `forward` takes it in forward mode, which is slower, but runs under activation checkpointing.
    """
    if forward:

        def twice(*sample: Tensor) -> tuple[Tensor, Tensor]:
            value = function(*sample).flatten()
            return value, value

        slopes, values = torch.func.vmap(torch.func.jacfwd(twice, has_aux=True))(u, *others)
        return values, slopes
    # One copy of the sample per output gives every row from one backward pass, with half the
    # overhead of vmap(jacrev).
    u, *rest = (part.repeat_interleave(outputs, 0) for part in (u, *others))
    values, pull_back = torch.func.vjp(lambda u: torch.func.vmap(function)(u, *rest), u)[:2]
    rows = torch.eye(outputs, dtype=u.dtype, device=u.device).repeat(len(u) // outputs, 1)
    (slopes,) = pull_back(rows.view_as(values))
    return values.flatten(1)[::outputs], slopes.unflatten(0, (-1, outputs))
