"""An edge: a function of some nodes that predicts another, with the way back through it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpc._torch_internals import differentiably

# Tensors, each with a gradient in it. A tensor may come several times.
Gradients = list[tuple[Tensor, Tensor]]


class Pass(NamedTuple):
    """One evaluation of an edge's function f at x.

    Attributes:
        output: f(x).
        back: Maps v to (df/dx)^T v: a tensor, or one per parent if there are several.
        learn: Maps v to (df/dw)^T v for each of the weights w. None if there are none.
        around: Makes a rule for s -> f(x + s) - f(x) that holds however small s is. Optional.
    """

    output: Any
    back: Callable[[Any], Any]
    learn: Callable[[Tensor], Gradients] | None = None
    around: Callable[[], Callable[..., "Pass"]] | None = None


# Maps the parents' states to a pass, and changes none of them.
Rule = Callable[..., Pass]


def unused(*_: Any) -> Any:
    """Stands for the way back of an edge whose parents cannot move."""


@differentiably
def linearize(function: Callable[..., Any], *inputs: Tensor) -> Pass:
    """The rule for any function. It works under `inference_mode`, and can be differentiated."""
    places = [index for index, x in enumerate(inputs) if x.is_floating_point()]

    def of_floats(*floats: Tensor) -> Any:
        given = dict(zip(places, floats, strict=True))
        return function(*[given.get(index, x) for index, x in enumerate(inputs)])

    floats = [inputs[index] for index in places]
    pull_back: Callable[[Any], Any]
    if not floats:
        return Pass(function(*inputs), unused)
    if torch.compiler.is_compiling() or not torch.is_grad_enabled():
        output, pull_back = torch.func.vjp(of_floats, *floats)[:2]
    else:  # Function transforms refuse to run under activation checkpointing; autograd does not.
        aliases = [x.view_as(x).requires_grad_() for x in floats]
        output = of_floats(*aliases)

        def pull_back(vector: Any) -> Any:
            options: Any = {"create_graph": True, "materialize_grads": True}
            return torch.autograd.grad(output, aliases, vector, **options)

    def back(vector: Any) -> Any:
        found = dict(zip(places, pull_back(vector), strict=True))
        return found[0] if len(inputs) == 1 else [found.get(n) for n in range(len(inputs))]

    return Pass(output, differentiably(back))
