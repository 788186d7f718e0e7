"""States and inputs are trees: a tensor, or (named) tuples and lists of trees, batch first."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpc.dynamics.signals import Signal

Tree = Any
# Code that is compiled gives `isinstance` a tuple of types: torch 2.9 cannot trace `tuple | list`.


def rebuild(like: tuple[Any, ...] | list[Any], parts: list[Any]) -> Tree:
    """Return a tuple, named tuple or list of the same type as `like`."""
    return type(like)(*parts) if hasattr(like, "_fields") else type(like)(parts)


def map_tensors(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to each tensor of `tree` and the matching parts of `others`."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if isinstance(tree, (tuple, list)):
        groups = zip(tree, *others, strict=True)
        return rebuild(tree, [map_tensors(function, *group) for group in groups])
    if isinstance(tree, Signal):
        return replace(tree, samples=function(tree.samples, *(part.samples for part in others)))
    return tree


def tensors(tree: Tree) -> list[Tensor]:
    """List the tensors of a tree in order."""
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, (tuple, list)):
        return [tensor for part in tree for tensor in tensors(part)]
    return [tree.samples] if isinstance(tree, Signal) else []


def refill(tree: Tree, values: Iterable[Tensor | None]) -> Tree:
    """Put `values` in the places of the tree's tensors: the inverse of `tensors`."""
    remaining = iter(values)
    return map_tensors(lambda _: next(remaining), tree)


def stack(trees: list[Tree], dim: int = 0) -> Tree:
    """Stack trees of one structure along a new dimension."""
    return map_tensors(lambda *parts: torch.stack(parts, dim), *trees)


def take(tree: Tree, rows: Tensor | slice) -> Tree:
    """Keep the given samples of the batch."""
    return map_tensors(lambda tensor: tensor[rows], tree)


def where(samples: Tensor, chosen: Tree, other: Tree) -> Tree:
    """Take `chosen` for the samples marked in the (batch,) mask, and `other` for the rest."""

    def select(first: Tensor, second: Tensor) -> Tensor:
        return torch.where(samples.reshape(-1, *[1] * (first.ndim - 1)), first, second)

    return map_tensors(select, chosen, other)


def values_at(t: Tensor, inputs: Tree) -> Tree:
    """Replace each `Signal` among the inputs by its value at time `t`."""
    if isinstance(inputs, Signal):
        return inputs.at(t)
    if isinstance(inputs, (tuple, list)):
        return rebuild(inputs, [values_at(t, part) for part in inputs])
    return inputs


def signals(inputs: Tree) -> list[Signal]:
    """List the inputs that vary in time."""
    if isinstance(inputs, (tuple, list)):
        return [signal for part in inputs for signal in signals(part)]
    return [inputs] if isinstance(inputs, Signal) else []


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Return the dtype for a state driven by `tensor`: its own, but at least float32."""
    return torch.promote_types(tensor.dtype, torch.float32)
