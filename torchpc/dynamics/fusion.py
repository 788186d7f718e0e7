"""How inner loops execute: compilation with a fallback, denormal numbers and autocast."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchpc._torch_internals import compile_apart, compiler_errors


class FusionWarning(UserWarning):
    """`compile=True` was asked for, but the code runs eagerly."""


@functools.lru_cache(maxsize=256)
def fuse(function: Callable[..., Any], name: str = "", **options: Any) -> Callable[..., Any]:
    """Compile `function` as one graph. If that fails, warn once and run it eagerly.

    Args:
        function: A function that lives as long as the program, such as one at module level.
        name: The layer that uses it. Each name has its own compiled variants and its own fallback.
        **options: Options for torch's Inductor compiler, such as `cpp_wrapper=True`.
    """
    compiled = compile_apart(function, fullgraph=True, options=options or None)
    failed = False

    @functools.wraps(function)
    def fused(*args: Any, **kwargs: Any) -> Any:
        nonlocal failed
        if failed or torch.compiler.is_compiling():
            return function(*args, **kwargs)
        try:
            return compiled(*args, **kwargs)
        except compiler_errors() as error:
            reason = str(error).strip().partition("\n")[0]
        # Run first: if the caller's input is at fault, that error is the one to show.
        result = function(*args, **kwargs)
        message = f"{name or function.__name__} could not be compiled and runs eagerly ({reason})"
        warnings.warn(message, FusionWarning, stacklevel=2)
        failed = True
        return result

    return fused


@contextmanager
def flush_denormals() -> Iterator[None]:
    """Treat denormal numbers as zero on this thread: decaying states make these slow values."""
    # torch has no getter for the mode, but Python's own arithmetic obeys it.
    if torch.compiler.is_compiling() or sys.float_info.min / 2 == 0:
        yield
        return
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def full_precision(like: torch.Tensor) -> torch.autocast:
    """Suspend autocast on this tensor's device: a small step is below bfloat16's resolution."""
    return torch.autocast("cpu" if like.is_meta else like.device.type, enabled=False)
