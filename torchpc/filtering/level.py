"""One level of a hierarchical dynamic model."""

from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor, nn

from torchpc._float64 import has_float64, to_float64
from torchpc._quantity import Quantity, require_learnable
from torchpc.errors import InputError

Function = Callable[[Tensor, Tensor], Tensor]
Values = float | Sequence[float] | Tensor


def vector(name: str, value: Values, learn: Collection[str] = ()) -> Quantity:
    """Hold a number or a vector in float64, as a parameter if `name` is in `learn`."""
    try:
        device = value.device if isinstance(value, Tensor) else torch.get_default_device()
        values = to_float64(value, device if has_float64(device) else torch.device("cpu"))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a vector, got {value!r}") from error
    if values.ndim > 1:
        raise InputError(f"{name} must be a number or a vector, got shape {tuple(values.shape)}")
    return Quantity(name, values.reshape(-1), learn=learn, sign="any")


class Level(nn.Module):
    """A level with hidden states x, which receives causes v and emits the causes of the one below:

        dx/dt  = f(x, v) + w,    w has log-precision `state_log_precision`
        output = g(x, v) + z,    z has log-precision `output_log_precision`

    The output of the lowest level is the data. `f` and `g` take one sample's vectors and return a
    vector; where there are no states or no causes, that vector is empty. They run under
    `torch.func`, so build results with `torch.stack` and branch with `torch.where`.

    Args:
        g: The output, as a function or a module.
        f: The motion of the states per unit of time. Omit it and `x0` for a level without states.
        x0: The states at the first bin.
        output_log_precision: Minus the log variance of z: a number, one per output, or a function
            or module of (x, v).
        state_log_precision: The same for w.
        learn: Which of "x0", "output_log_precision" and "state_log_precision" are parameters.
            The parameters of modules given as `f` and `g` always are.
    """

    def __init__(
        self,
        *,
        g: Function,
        f: Function | None = None,
        x0: Values | None = None,
        output_log_precision: Values | Function = 0.0,
        state_log_precision: Values | Function = 0.0,
        learn: Collection[str] = (),
    ) -> None:
        super().__init__()
        if (f is None) != (x0 is None):
            raise InputError("a level with hidden states needs both f and x0; one without, neither")
        if not callable(g) or not (f is None or callable(f)):
            raise InputError("f and g must be functions or modules of (x, v)")
        self.f, self.g = f, g
        self.x0 = vector("x0", [] if x0 is None else x0, learn)
        self.output_log_precision: Quantity | Function
        self.state_log_precision: Quantity | Function
        learnable = [] if f is None else ["x0"]
        for name, value in [
            ("output_log_precision", output_log_precision),
            ("state_log_precision", state_log_precision),
        ]:
            setattr(self, name, value if callable(value) else vector(name, value, learn))
            if not callable(value) and (f is not None or name == "output_log_precision"):
                learnable.append(name)
        require_learnable(learn, learnable)

    def motion(self, x: Tensor, v: Tensor) -> Tensor:
        """Return f(x, v), which is empty for a level without states."""
        return x if self.f is None else self.f(x, v)

    def log_precision(self, name: str, x: Tensor, v: Tensor) -> Tensor:
        """Return the log-precision called `name` at (x, v), as one number or one per channel."""
        source = getattr(self, name)
        return source(x) if isinstance(source, Quantity) else source(x, v)
