"""What the layers with a top-down path share: its gradient, its mode and its input checks."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.dropout import _DropoutNd

from torchpc._checks import require_finite
from torchpc.dynamics.trees import working_dtype
from torchpc.errors import InputError

Transpose = Callable[[Tensor], Tensor]


def linearize(predict: Callable[[Tensor], Tensor], state: Tensor) -> tuple[Tensor, Transpose]:
    """Return `predict(state)` and the product with its transposed Jacobian.

    This works under `no_grad` and `inference_mode`, and both results are differentiable.
    """
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        prediction, pull_back = torch.func.vjp(predict, state)[:2]
        return prediction, lambda error: pull_back(error)[0]
    # Function transforms refuse to run under activation checkpointing; plain autograd does not.
    alias = state.view_as(state).requires_grad_()
    prediction = predict(alias)
    return prediction, lambda error: torch.autograd.grad(
        prediction, alias, error, create_graph=True, materialize_grads=True
    )[0]


def hold_still(module: nn.Module) -> None:
    """Fix batch statistics and switch off dropout, so that every step sees the same function."""
    for part in module.modules():
        if isinstance(part, _NormBase | _DropoutNd | nn.MultiheadAttention | nn.RReLU):
            part.eval()


def zero_gradient(parameters: Iterable[Tensor]) -> Tensor | float:
    """Return a zero that depends on `parameters`: DDP refuses a loss that leaves some out."""
    return sum((0 * p.flatten()[:1].sum() for p in parameters if p.requires_grad), 0.0)


def at_least_float32(tensor: Tensor) -> Tensor:
    """Lift half precision, in which small updates to a state would be rounded away."""
    return tensor.to(working_dtype(tensor))


def require_batch(name: str, x: object) -> None:
    """Refuse anything but a finite tensor with a batch axis."""
    if not isinstance(x, Tensor) or x.ndim < 2:
        found = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise InputError(f"{name} must be a tensor of shape (batch, ...), got {found}")
    require_finite(name, x)


def require_state(state: Iterable[Tensor], like: Iterable[Tensor]) -> None:
    """Refuse a state to continue from whose shapes are not those of a fresh one."""
    state = list(state)
    found, wanted = ([tuple(part.shape) for part in parts] for parts in (state, like))
    if found != wanted:
        raise InputError(f"state has shapes {found}, but this input needs {wanted}")
    for part in state:
        require_finite("state", part)
