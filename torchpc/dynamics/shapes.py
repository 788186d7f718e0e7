"""A rule must return the shapes of the state: broadcasting would hide its mistake."""

from typing import Any

import torch
from torch import Tensor

from torchpc.dynamics.trees import Tree
from torchpc.errors import InputError


def checked(rule: Any, what: str, *, rates: bool = False) -> Any:
    """Make a rule of (t, state, ...) check its first result, and cost nothing after that.

    Args:
        rule: The rule, or None.
        what: Its name in the error.
        rates: Whether it returns rates of change, for which one number may stand.
    """
    if rule is None:
        return None
    pending = True

    def checking(t: Tensor, state: Tree, *inputs: Tree) -> Tree:
        nonlocal pending
        result = rule(t, state, *inputs)
        if torch.compiler.is_compiling():  # The check leaves nothing in the graph.
            require_shapes(what, result, state, rates=rates)
        elif pending:
            require_shapes(what, result, state, rates=rates)
            pending = False
        return result

    return checking


def require_shapes(what: str, result: Tree, state: Tree, *, rates: bool = False) -> None:
    """Refuse a `result` that differs from the state in structure or shapes."""
    if not _fits(result, state, rates):
        raise InputError(
            f"{what} returned {_describe(result)} for a state of {_describe(state)}; they must "
            "match, so use reshape or expand_as, and pass what differs between samples as inputs"
        )


def _fits(result: Tree, state: Tree, rates: bool) -> bool:
    if isinstance(state, (tuple, list)):
        if not isinstance(result, (tuple, list)) or len(result) != len(state):
            return False
        return all(_fits(new, old, rates) for new, old in zip(result, state, strict=True))
    if not isinstance(state, Tensor):
        return True
    if isinstance(result, Tensor):
        return result.shape == state.shape or (rates and result.ndim == 0)
    return rates and isinstance(result, (int, float))


def _describe(tree: Tree) -> str:
    if isinstance(tree, (tuple, list)):
        return f"({', '.join(map(_describe, tree))})"
    return f"shape {tuple(tree.shape)}" if isinstance(tree, Tensor) else type(tree).__name__
