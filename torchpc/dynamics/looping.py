"""A block of steps as one compiled loop, for runs that need no gradients.

Calling a compiled graph costs as much as many small steps, and unrolling more steps into it takes
long to compile. A loop inside the graph compiles one step, and is called once per block. The
tensors that the step reads must not be views of one another.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpc._torch_internals import mark_dynamic, scan_operator
from torchpc.dynamics import trees
from torchpc.dynamics.blocks import Step, any_batch, run_block
from torchpc.dynamics.fusion import fuse
from torchpc.dynamics.trees import Tree


class _Path(Sequence[Tree]):
    """States stacked along a first axis of time, and taken apart only when one is asked for."""

    def __init__(self, stacked: Tree) -> None:
        self.stacked = stacked

    def __len__(self) -> int:
        return len(trees.tensors(self.stacked)[0])

    def __getitem__(self, index: Any) -> Tree:
        return trees.take(self.stacked, index)


def run_looped_block(
    name: str, step: Step, keep_all: bool, times: Tensor, state: Tree, inputs: Tree, kicks: Tree
) -> tuple[Sequence[Tree], Tensor | None]:
    """Do the work of `run_block` in one compiled call, whose graph serves any number of steps."""
    if len(times) == 2:  # A loop of one step would be compiled anew.
        return run_block(step, keep_all, times, state, inputs, kicks)
    state, inputs = trees.map_tensors(any_batch, (state, inputs))
    kicks = trees.map_tensors(lambda kick: _any_size(kick, 0, 1), kicks)
    spans = _any_size(times.unfold(0, 2, 1), 0)
    with torch.no_grad():
        path, margins = fuse(_loop, name, cpp_wrapper=True)(
            scan_operator(), step, keep_all, spans, state, inputs, kicks
        )
    return _Path(trees.refill(state, path)), margins


def _any_size(tensor: Tensor, *axes: int) -> Tensor:
    tensor = tensor.contiguous().view_as(tensor)
    mark_dynamic(tensor, [axis for axis in axes if tensor.shape[axis] > 1])
    return tensor


def _loop(
    scan: Any, step: Step, keep_all: bool, spans: Tensor, state: Tree, inputs: Tree, kicks: Tree
) -> tuple[list[Tensor], Tensor | None]:
    """Return each tensor of the state over time (or at the end alone), and the margins."""
    if not torch.compiler.is_compiling():  # There is no compiler, and `scan` would call one.
        times = torch.cat([spans[:1, 0], spans[:, 1]])
        states, margins = run_block(step, keep_all, times, state, inputs, kicks)
        return trees.tensors(trees.stack(states)), margins

    def one_step(before: list[Tensor], now: tuple[Tensor, list[Tensor]]) -> Tree:
        span, kick = now
        one_kick = trees.refill(kicks, [part[None] for part in kick])
        states, margin = run_block(step, False, span, trees.refill(state, before), inputs, one_kick)
        parts = trees.tensors(states[0])
        # What the body of a scan returns must share no memory.
        kept = [part.clone() for part in parts] if keep_all else []
        return [part.clone() for part in parts], (kept, [] if margin is None else [margin[0]])

    last, (path, found) = scan(one_step, trees.tensors(state), (spans, trees.tensors(kicks)))
    return path if keep_all else [part[None] for part in last], found[0] if found else None
