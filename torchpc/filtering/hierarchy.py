"""The levels of a model seen as one function of one vector, checked once and run in float64."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchpc._float64 import has_float64, to_float64
from torchpc._quantity import Quantity
from torchpc._torch_internals import flatten
from torchpc.errors import InputError
from torchpc.filtering.level import Level

_PRECISIONS = ("output_log_precision", "state_log_precision")


def _widened(tree: Any) -> Any:
    leaves, rebuild = flatten(tree)
    return rebuild([_wide(leaf) if isinstance(leaf, Tensor) else leaf for leaf in leaves])


def _wide(tensor: Tensor) -> Tensor:
    tensor = tensor if has_float64(tensor.device) else tensor.cpu()
    return tensor.double() if tensor.is_floating_point() else tensor


class _InFloat64(TorchFunctionMode):
    """Widens every floating tensor that a user's function touches, in a module or a closure."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = _widened((args, kwargs or {}))
        # Results too, or a write into a new float32 tensor would land on a widened copy.
        return _widened(func(*args, **kwargs))


class Hierarchy(nn.Module):
    """Stacks the levels. With m levels, lowest first:

        variables   u = (x_1 .. x_m, v_1 .. v_m)
        channels    h = (g_1 .. g_m, prior of v_m, f_1 .. f_m)

    Channel k predicts the k-th entry of (y, v_1 .. v_m, dx_1/dt .. dx_m/dt). Time is in bins.
    """

    def __init__(
        self,
        levels: nn.ModuleList,
        v0: Quantity,
        cause_log_precision: Quantity,
        interval: float,
        device: torch.device,
    ) -> None:
        super().__init__()
        self.levels, self.cause_log_precision, self.interval = levels, cause_log_precision, interval
        self.widen = not all(has_float64(x.device) for x in (*self.parameters(), *self.buffers()))
        self.each_level = cast(list[Level], list(levels))  # A ModuleList is slow to walk.
        self.state_dependent = any(
            not isinstance(getattr(level, name), Quantity)
            for level in levels
            for name in _PRECISIONS
        )
        x = [to_float64(level.x0(), device) for level in self.each_level]
        outputs = [to_float64(v0(), device)]
        for index in reversed(range(len(levels))):
            outputs.insert(0, self._check(index, x[index], outputs[0]))
        self.data_size, *self.cause_sizes = (len(output) for output in outputs)
        self.state_sizes = [len(states) for states in x]
        self.start = torch.cat(x + outputs[1:])
        if len(cause_log_precision()) not in (1, self.cause_sizes[-1]):
            raise InputError(
                f"cause_log_precision has {len(cause_log_precision())} values, "
                f"but v0 has {self.cause_sizes[-1]}"
            )
        if not len(self.start):
            raise InputError("the model has no states and no causes to infer; give x0 or v0")

    def float64(self) -> AbstractContextManager[Any]:
        """Return the context in which to call the levels. It costs nothing unless needed."""
        return _InFloat64() if self.widen else nullcontext()

    def split(self, u: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Cut the last axis of the variables into each level's states and each level's causes."""
        parts = u.split(self.state_sizes + self.cause_sizes, -1)
        return parts[: len(self.levels)], parts[len(self.levels) :]

    def split_channels(self, h: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Cut the last axis of the channels into outputs (the top prior last) and motions."""
        parts = h.split([self.data_size, *self.cause_sizes, *self.state_sizes], -1)
        return parts[: len(self.levels) + 1], parts[len(self.levels) + 1 :]

    def predict(self, u: Tensor) -> Tensor:
        """Return the channels for one sample's variables. The top prior's mean is left at zero."""
        levels = list(zip(self.each_level, *self.split(u), strict=True))
        with self.float64():
            outputs = [level.g(x, v) for level, x, v in levels]
            motions = [level.motion(x, v) for level, x, v in levels]
        if self.interval != 1:
            motions = [motion * self.interval for motion in motions]
        prior = self.start.new_zeros(self.cause_sizes[-1])
        return torch.cat([*outputs, prior, *motions])

    def log_precisions(self, u: Tensor) -> Tensor:
        """Return the log-precision of each channel for one sample's variables."""
        levels = list(zip(self.each_level, *self.split(u), strict=True))
        with self.float64():
            outputs, motions = (
                [level.log_precision(name, x, v) for level, x, v in levels] for name in _PRECISIONS
            )
            top = self.cause_log_precision(u)
        per_bin = 2 * u.new_full((), self.interval).log()
        values = [*outputs, top, *(motion - per_bin for motion in motions)]
        sizes = [self.data_size, *self.cause_sizes, *self.state_sizes]
        return torch.cat([value.expand(size) for value, size in zip(values, sizes, strict=True)])

    def forward(self, u: Tensor) -> Tensor:
        """Return the channels and their log-precisions, shape (2, channels)."""
        return torch.stack([self.predict(u), self.log_precisions(u)])

    def _check(self, index: int, x: Tensor, v: Tensor) -> Tensor:
        """Try each function of a level once, and return its output."""
        level, where = self.each_level[index], f"level {index + 1}"
        output = self._call(f"g of {where}", level.g, x, v)
        if output.ndim != 1 or not len(output):
            raise InputError(f"g of {where} must return a vector, got shape {tuple(output.shape)}")
        motion = self._call(f"f of {where}", level.motion, x, v)
        if motion.shape != x.shape:
            raise InputError(
                f"f of {where} must return one value per state, shape {tuple(x.shape)} like x0, "
                f"got shape {tuple(motion.shape)}"
            )
        for name, size in zip(_PRECISIONS, (len(output), len(x)), strict=True):
            source = getattr(level, name)
            constant = isinstance(source, Quantity)
            value = source() if constant else self._call(f"{name} of {where}", source, x, v)
            if value.shape not in [(), (1,), (size,)]:
                raise InputError(
                    f"{name} of {where} must have 1 or {size} values, "
                    f"got shape {tuple(value.shape)}"
                )
        return output.double()

    def _call(self, name: str, function: Callable[..., Any], x: Tensor, v: Tensor) -> Tensor:
        def attempt(x: Tensor, v: Tensor) -> Tensor:
            with self.float64():
                result = function(x, v)
            if not isinstance(result, Tensor):
                raise TypeError(f"it returned a {type(result).__name__}, not a tensor")
            return result

        try:
            return torch.func.vmap(attempt)(x[None], v[None])[0]
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            if not self.widen:  # Most often a float32 matrix met a float64 vector.
                self.widen = True
                return self._call(name, function, x, v)
            cause = str(error).partition("\n")[0]
            if "vmap" in cause or "data pointer" in cause:
                cause = (
                    "it must run under torch.func: use torch.stack for torch.tensor([...]), "
                    "torch.where for if, no NumPy, and eval() on dropout and batch norm"
                )
            raise InputError(
                f"{name} failed on {len(x)} states (from x0) and {len(v)} causes "
                f"(from g of the level above, or v0): {cause}"
            ) from error
