"""Every use of a private or recent part of torch, each with what is done where it is missing.

A fallback gives the same results. It may be slower, or know fewer third-party classes.
"""

import functools
import importlib
import inspect
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpc._float64 import float64_device

_RECOMPILE_LIMIT = 64
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


@functools.cache
def _find(module: str, name: str) -> Any:
    """Return a name from one of torch's modules, or None. The compiler's are slow to import."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def _family(module: str, base: str, *stems: str) -> tuple[type[nn.Module], ...]:
    """Return the base class of a family of layers, or else its public members."""
    if found := _find(f"torch.nn.modules.{module}", base):
        return (found,)
    return tuple(kind for name, kind in vars(nn).items() if any(stem in name for stem in stems))


# For `isinstance`. NORMS are those that can keep running statistics.
BATCH_NORMS = _family("batchnorm", "_BatchNorm", "BatchNorm")
NORMS = _family("batchnorm", "_NormBase", "BatchNorm", "InstanceNorm")
DROPOUTS = _family("dropout", "_DropoutNd", "Dropout")
CONVOLUTIONS = _family("conv", "_ConvNd", "Conv")
TRANSPOSED_CONVOLUTIONS = _family("conv", "_ConvTransposeNd", "ConvTranspose")


def has_hooks(module: nn.Module) -> bool:
    """Whether the module itself has forward or backward hooks. True if that cannot be told."""
    return any(getattr(module, name, True) for name in _HOOKS)


class Float64Module(nn.Module):
    """A module that stays where it is when it, or a parent, is sent to a device without float64.

    Should torch stop calling this hook, the module can still be moved together with a cast.
    """

    float64_work = "this module"

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        target = fn(torch.empty(0, dtype=torch.int32, device="cpu")).device
        if float64_device(target, self.float64_work) != target:
            return self
        return super()._apply(fn, *args, **kwargs)


def _is_fake_by_storage(tensor: Tensor) -> bool:
    return torch.func.debug_unwrap(tensor).untyped_storage().device.type != tensor.device.type


# Whether a tensor claims a device but holds no values, as under `FakeTensorMode`.
is_fake: Callable[[Tensor], bool] = (
    _find("torch._subclasses.fake_tensor", "is_fake") or _is_fake_by_storage
)

_tree_flatten = _find("torch.utils._pytree", "tree_flatten")
_tree_unflatten = _find("torch.utils._pytree", "tree_unflatten")


def flatten(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """Return the leaves of nested containers, and a function that puts others in their places.

    torch also knows the containers that libraries register; the fallback, tuples, lists and dicts.
    """
    if _tree_flatten and _tree_unflatten:
        leaves, structure = _tree_flatten(tree)
        return leaves, lambda new: _tree_unflatten(new, structure)
    leaves = []
    _map_leaves(leaves.append, tree)

    def rebuild(new: Sequence[Any]) -> Any:
        remaining = iter(new)
        return _map_leaves(lambda _: next(remaining), tree)

    return leaves, rebuild


def _map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict):
        return type(tree)({key: _map_leaves(function, part) for key, part in tree.items()})
    if isinstance(tree, (tuple, list)):
        parts = [_map_leaves(function, part) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    return function(tree)


# The base class of modes that see every operator, or None: a tape then records nothing.
DispatchMode: Any = _find("torch.utils._python_dispatch", "TorchDispatchMode")


def mark_dynamic(tensor: Tensor, axes: int | Sequence[int]) -> None:
    """Ask for one compiled graph for all sizes of `axes`. Else a second size compiles it anew."""
    if not torch.compiler.is_compiling() and (mark := _find("torch._dynamo", "maybe_mark_dynamic")):
        mark(tensor, axes)


def scan_operator() -> Callable[..., Any] | None:
    """Return the loop that can stand in a compiled graph, or None: steps must then be unrolled."""
    if torch.__version__ < "2.13":  # That of 2.9 fails to compile; those between are untried.
        return None
    return _find("torch._higher_order_ops.scan", "scan")


def differentiably(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function that uses `torch.func` run under `inference_mode`.

    There, the transforms of torch 2.9 return zeros for derivatives, without an error.
    """
    if torch.__version__ >= "2.13":  # Those between are untried.
        return function

    @functools.wraps(function)
    def outside(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*args, **kwargs)

    return outside


def compiler_errors() -> tuple[type[Exception], ...]:
    """Return what torch raises when it cannot compile a function, or else every exception."""
    names = ("TorchDynamoException", "FailOnRecompileLimitHit")
    return tuple(_find("torch._dynamo.exc", name) or Exception for name in names)


def without_global_guards() -> dict[str, Any]:
    """Return the compiler's options that spare each call a check of the globals, or none."""
    skip = _find("torch.compiler", "skip_guard_on_globals_unsafe")
    return {"guard_filter_fn": skip} if skip else {}


def compile_apart(function: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """`torch.compile`, with room for many variants, counted apart from other uses of `function`."""
    if "isolate_recompiles" in inspect.signature(torch.compile).parameters:
        keywords |= {"isolate_recompiles": True, "recompile_limit": _RECOMPILE_LIMIT}
        return torch.compile(function, **keywords)
    if isinstance(function, FunctionType):  # Variants are kept per code object, so make another.
        code, defaults = function.__code__.replace(), function.__kwdefaults__
        function = FunctionType(
            code, function.__globals__, None, function.__defaults__, function.__closure__
        )
        function.__kwdefaults__ = defaults
    compiled, config = torch.compile(function, **keywords), _find("torch._dynamo", "config")
    if not hasattr(config, "recompile_limit"):
        return compiled

    def with_room(*args: Any, **kwargs: Any) -> Any:
        with config.patch(recompile_limit=_RECOMPILE_LIMIT):
            return compiled(*args, **kwargs)

    return with_room
