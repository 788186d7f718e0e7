"""The levels of a model seen as one function of one vector, checked once and run in float64."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchpc._float64 import has_float64, to_float64
from torchpc._quantity import Quantity
from torchpc._torch_internals import flatten
from torchpc.errors import InputError
from torchpc.filtering.level import CORRELATIONS, Level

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


class Generated(NamedTuple):
    """What one sample's states, top cause and noise give rise to. Each is a vector.

    Attributes:
        motion: That of the states, per bin.
        data: y.
        variables: The states, and the causes that the levels receive.
        signal: y before its noise.
        hidden_noise: What was added to each cause, and to each motion per bin.
    """

    motion: Tensor
    data: Tensor
    variables: Tensor
    signal: Tensor
    hidden_noise: Tensor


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
        forward_mode: bool = False,
    ) -> None:
        super().__init__()
        self.forward_mode = forward_mode  # How Jacobians are to be taken.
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
        # With C the correlation among all channels, C = mixing mixing'. None if they have none.
        self.mixing = self._mixing()
        if self.mixing is not None:
            identity = torch.diag(torch.ones_like(self.mixing[0]))
            self.unmixing = torch.linalg.solve_triangular(self.mixing, identity, upper=False)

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

    def channels(self, u: Tensor) -> Tensor:
        """Return the channels and their log-precisions, shape (2, channels)."""
        return torch.stack([self.predict(u), self.log_precisions(u)])

    def generate(self, x: Tensor, top: Tensor, noise: Tensor) -> Generated:
        """Run the levels from the top, with independent unit `noise` for each channel."""
        noise = noise if self.mixing is None else self.mixing @ noise
        on_outputs, on_states = (list(parts) for parts in self.split_channels(noise))
        motions: list[Tensor] = []
        with self.float64():
            on_outputs[-1] = (-self.cause_log_precision(x) / 2).exp() * on_outputs[-1]
            outputs = [top + on_outputs[-1]]
            for index, own in reversed(list(enumerate(x.split(self.state_sizes)))):
                level, v = self.each_level[index], outputs[0]
                for name, parts in zip(_PRECISIONS, (on_outputs, on_states), strict=True):
                    parts[index] = parts[index] * (level.log_precision(name, own, v) * -0.5).exp()
                signal = level.g(own, v)
                outputs.insert(0, signal + on_outputs[index])
                motions.insert(0, level.motion(own, v) + on_states[index])
        if self.interval != 1:
            motions, on_states = (
                [p * self.interval for p in both] for both in (motions, on_states)
            )
        variables, hidden = torch.cat([x, *outputs[1:]]), torch.cat(on_outputs[1:] + on_states)
        return Generated(torch.cat(motions), outputs[0], variables, signal, hidden)

    def weigh(self, errors: Tensor, log_precision: Tensor) -> Tensor:
        """Multiply (batch, channels, ...) by the precision exp(p / 2) inv(C) exp(p / 2)."""
        scale = (log_precision / 2).exp()[..., None]
        scaled = scale * errors.reshape(*errors.shape[:2], -1)
        if self.mixing is not None:
            scaled = self.unmixing.T @ self.unmixing @ scaled
        return (scale * scaled).view_as(errors)

    def forward(self, method: str, *arguments: Tensor) -> Any:
        """Call a method by name, which lets `functional_call` reach it."""
        return getattr(self, method)(*arguments)

    def _mixing(self) -> Tensor | None:
        roots = [
            [level.correlation_root(name) for level in self.each_level] for name in CORRELATIONS
        ]
        blocks = [*roots[0], None, *roots[1]]
        if all(block is None for block in blocks):
            return None
        sizes = [self.data_size, *self.cause_sizes, *self.state_sizes]
        return torch.block_diag(
            *(
                self.start.new_ones(size).diag()
                if block is None
                else to_float64(block, self.start.device)
                for block, size in zip(blocks, sizes, strict=True)
            )
        )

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
        for name, size in zip(CORRELATIONS, (len(output), len(x)), strict=True):
            root = level.correlation_root(name)
            if root is not None and len(root) != size:
                raise InputError(
                    f"{name} of {where} must have shape {(size, size)}, got {tuple(root.shape)}"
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
