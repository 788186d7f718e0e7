"""When each sample's margins first reach zero, and freezing the samples whose margins have."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpc._checks import has_values
from torchpc.dynamics import trees
from torchpc.dynamics.trees import Tree


class Progress(NamedTuple):
    """Where each sample stands between two blocks of steps. Every field is batch first."""

    row: Tensor
    state: Tree
    steps: Tensor
    stopped: Tensor
    margin: Tensor | None
    crossing: Tensor | None


def begin(state: Tree, margin: Tensor | None, start: Tensor, stop: bool) -> Progress:
    """Return the progress before the first step; a margin may be at zero already."""
    first = trees.tensors(state)[0]
    row = torch.arange(len(first), device=first.device)
    stopped = torch.zeros_like(row, dtype=torch.bool)
    crossing = None
    if margin is not None:
        crossing = torch.where(margin >= 0, start, torch.inf)
        if stop:
            stopped = _any_reached(margin[None])[0]
    return Progress(row, state, torch.zeros_like(row), stopped, margin, crossing)


def _any_reached(margins: Tensor) -> Tensor:
    reached = margins >= 0
    return reached if reached.ndim == 2 else reached.flatten(2).any(2)


def advance(
    before: Progress, times: Tensor, states: Sequence[Tree], margins: Tensor | None, stop: bool
) -> Progress:
    """Account for a block of steps.

    Args:
        before: The progress at `times[0]`.
        times: The block's times, (steps + 1,).
        states: The states at `times[1:]`; without `stop` only the last is needed.
        margins: The margins at `times[1:]`, (steps, batch, ...).
        stop: Whether a sample stays at the first step at which one of its margins is reached.
    """
    count = len(times) - 1
    if margins is None:
        return before._replace(state=states[-1], steps=before.steps + count)
    taken = torch.full_like(before.steps, count)
    state, stopped = states[-1], before.stopped
    if stop:
        stops, first = _any_reached(margins).max(0)
        taken = torch.where(stops, first + 1, taken).masked_fill(before.stopped, 0)
        stopped = before.stopped | stops
        state = _states_after(taken, stops & ~before.stopped, before, states)
    crossing = _first_crossing(before, times, margins, taken)
    return Progress(before.row, state, before.steps + taken, stopped, margins[-1], crossing)


def _states_after(taken: Tensor, stops: Tensor, before: Progress, states: Sequence[Tree]) -> Tree:
    if has_values(stops) and not stops.any():
        return trees.where(before.stopped, before.state, states[-1])
    rows = torch.arange(len(taken), device=taken.device)
    return trees.map_tensors(lambda path: path[taken, rows], trees.stack([before.state, *states]))


def _first_crossing(before: Progress, times: Tensor, margins: Tensor, taken: Tensor) -> Tensor:
    """Interpolate the zero between margins m0 < 0 at t0 and m1 >= 0 at t1.

    t = t0 + (t1 - t0) m0 / (m0 - m1)
    """
    assert before.margin is not None and before.crossing is not None
    reached, step = (margins >= 0).max(0)
    in_time = step < taken.reshape(-1, *[1] * (step.ndim - 1))
    new = reached & in_time & before.crossing.isinf()
    if has_values(new) and not new.any():
        return before.crossing
    above = margins.gather(0, step[None])[0]
    below = torch.where(
        step > 0, margins.gather(0, (step[None] - 1).clamp(min=0))[0], before.margin
    )
    # Harmless values elsewhere keep NaN out of the gradients; the clamp admits a margin of -inf.
    below = torch.where(new, below, -1.0).clamp(min=-1e30)
    above = torch.where(new, above, 1.0)
    time = times[step] + (times[step + 1] - times[step]) * below / (below - above)
    return torch.where(new, time, before.crossing)


def split_off_stopped(progress: Progress) -> tuple[Tensor, Tensor] | None:
    """Return the positions to keep and to drop, once enough have stopped to repay the copy."""
    live = len(progress.row)
    running = live - int(progress.stopped.sum())
    keep = max(running, 2)  # A batch of one would be compiled anew.
    if 8 * keep > 7 * live:
        return None
    order = progress.stopped.to(torch.uint8).argsort(stable=True)
    return order[:keep], order[keep:]


def rejoin(parts: list[Progress]) -> Progress:
    """Put samples that were split off back into the order of the batch."""
    if len(parts) == 1:
        return parts[0]
    joined = trees.map_tensors(lambda *pieces: torch.cat(pieces), *parts)
    return trees.take(joined, joined.row.argsort())
