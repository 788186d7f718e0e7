"""A block of consecutive steps with no look at the values: the unit that is compiled."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpc._torch_internals import mark_dynamic
from torchpc.dynamics import trees
from torchpc.dynamics.fusion import fuse
from torchpc.dynamics.trees import Tree

Rule = Callable[[Tensor, Tree, Tree], Tree]

# Compile time grows with the steps in a graph, while the gain levels off.
FUSED_STEPS = 8


class Step(NamedTuple):
    """What happens in one step, in this order, with the noise added after `update`."""

    update: Rule
    constrain: Rule | None
    margin: Rule | None


def run_block(
    step: Step, keep_all: bool, times: Tensor, state: Tree, inputs: Tree, kicks: Tree
) -> tuple[list[Tree], Tensor | None]:
    """Return the states at `times[1:]` (or the last alone), and the margins at those times."""
    states, margins = [], []
    moments = times.unbind()
    for index in range(len(moments) - 1):
        state = step.update(moments[index], state, inputs)
        if kicks is not None:
            state = trees.map_tensors(partial(_kicked, index), state, kicks)
        if step.constrain is not None:
            state = step.constrain(moments[index + 1], state, inputs)
        if step.margin is not None:
            margins.append(step.margin(moments[index + 1], state, inputs))
        if keep_all:
            states.append(state)
    return states if keep_all else [state], torch.stack(margins) if margins else None


def repeat(update: Callable[[Tree], Tree], state: Tree, steps: int) -> Tree:
    """Apply `state <- update(state)` so many times, with no clock and no check.

    The state may be any object, and may change its structure. The caller checks the result.
    """
    for _ in range(steps):
        state = update(state)
    return state


def unfold(update: Callable[[Tree], Tree], state: Tree, steps: int) -> Iterator[Tree]:
    """Like `repeat`, but yield after each step, so that the caller may act between them."""
    for _ in range(steps):
        state = update(state)
        yield state


def _kicked(index: int, part: Tensor, kicks: Tensor | None) -> Tensor:
    return part if kicks is None else part + kicks[index]


def run_fused_block(
    name: str,
    size: int,
    step: Step,
    keep_all: bool,
    times: Tensor,
    state: Tree,
    inputs: Tree,
    kicks: Tree,
) -> tuple[list[Tree], Tensor | None]:
    """Do the work of `run_block` in compiled runs of `size` steps; a shorter rest runs eagerly."""
    fused = fuse(run_block, name)
    inputs = trees.map_tensors(any_batch, inputs)
    states: list[Tree] = []
    margins = []
    for first in range(0, len(times) - 1, size):
        stretch = times[first : first + size + 1]
        run = fused if len(stretch) == size + 1 else run_block
        some_kicks = trees.take(kicks, slice(first, first + size))
        some_kicks = trees.map_tensors(partial(any_batch, axis=1), some_kicks)
        state = trees.map_tensors(any_batch, state)
        new_states, new_margins = run(step, keep_all, stretch, state, inputs, some_kicks)
        state = new_states[-1]
        states += new_states
        if new_margins is not None:
            margins.append(new_margins)
    return states if keep_all else [state], torch.cat(margins) if margins else None


def any_batch(tensor: Tensor, axis: int = 0) -> Tensor:
    """Let one compiled graph serve every batch size above one."""
    tensor = tensor.contiguous()
    if tensor.shape[axis] > 1 and not torch.compiler.is_compiling():
        tensor = tensor.view_as(tensor)  # The mark must not stay on the caller's tensor.
        mark_dynamic(tensor, axis)
    return tensor
