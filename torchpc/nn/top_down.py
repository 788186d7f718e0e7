"""What the layers with a top-down path share: its mode and its input checks."""

from collections.abc import Iterable

from torch import Tensor, nn

from torchpc._checks import require_finite
from torchpc._torch_internals import DROPOUTS, NORMS
from torchpc.dynamics.trees import working_dtype
from torchpc.errors import InputError


def hold_still(module: nn.Module) -> None:
    """Fix batch statistics and switch off dropout, so that every step sees the same function."""
    for part in module.modules():
        if isinstance(part, (*NORMS, *DROPOUTS, nn.MultiheadAttention, nn.RReLU)):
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
