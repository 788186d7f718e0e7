"""The time loop: blocks of steps, with stopping, recording and checks between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpc import _checks
from torchpc._torch_internals import scan_operator
from torchpc.dynamics import stopping, trees
from torchpc.dynamics.adaptive import SolverFailure
from torchpc.dynamics.blocks import FUSED_STEPS, Rule, Step, run_block, run_fused_block
from torchpc.dynamics.fusion import flush_denormals
from torchpc.dynamics.looping import run_looped_block
from torchpc.dynamics.noise import Noise, is_silent
from torchpc.dynamics.shapes import checked, require_shapes
from torchpc.dynamics.solution import Solution
from torchpc.dynamics.trees import Tree
from torchpc.errors import DivergenceError, InputError

# The states of one block are held at once when stopping or recording.
BLOCK_BYTES = 2**26


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that `integrate` and `iterate` share, described at `integrate`."""

    steps: int
    step_size: float = 1.0
    start: float | Tensor = 0.0
    noise: Tree = None
    generator: torch.Generator | None = None
    constrain: Rule | None = None
    margin: Rule | None = None
    stop: bool = False
    record: bool | Rule = False
    record_every: int = 1
    gradient: Literal["unroll", "checkpoint", "adjoint"] = "unroll"
    compile: bool | Literal["loop"] = False
    check_every: int = 32
    name: str = "the state"
    remedy: str = "lower step_size"

    def __post_init__(self) -> None:
        _checks.require_count("steps", self.steps, least=0)
        _checks.require_count("record_every", self.record_every)
        _checks.require_count("check_every", self.check_every)
        _checks.require_positive("step_size", self.step_size)
        _checks.require_choice("gradient", self.gradient, ("unroll", "checkpoint", "adjoint"))
        if self.stop and self.margin is None:
            raise InputError("stop=True needs a margin, which says when a sample is done")


def with_signals(rule: Any, inputs: Tree) -> Any:
    """Make a rule of (t, state, inputs) see each `Signal` as its value at t."""
    if not callable(rule) or not trees.signals(inputs):
        return rule
    return lambda t, state, inputs: rule(t, state, trees.values_at(t, inputs))


class Driver:
    """One run, by repeating `update`, or by `solve(times, state, inputs)` for whole blocks."""

    def __init__(
        self,
        state: Tree,
        inputs: Tree,
        options: Options,
        update: Rule,
        solve: Callable[[Tensor, Tree, Tree], list[Tree]] | None = None,
    ) -> None:
        self.initial, self.inputs, self.options, self.solve = state, inputs, options, solve
        self.like = _check_batch(state, inputs)
        constrain = checked(with_signals(options.constrain, inputs), f"constrain of {options.name}")
        self.step = Step(update, constrain, with_signals(options.margin, inputs))
        self.observe = with_signals(options.record, inputs)
        self.noise = None
        if not is_silent(options.noise, state):
            self.noise = Noise(options.noise, state, options.step_size, options.generator)
        self.keep_all = options.stop or bool(options.record)
        self.frames: list[Tree] = []

    @flush_denormals()
    def run(self) -> Solution:
        """Advance from the initial state to the end."""
        options, inputs = self.options, self.inputs
        start = self._times(0, 0)[0]
        margin = self.step.margin and self.step.margin(start, self.initial, inputs)
        if margin is not None and margin.shape[:1] != self.like.shape[:1]:
            raise InputError(
                f"the margin of {options.name} must have the batch of {len(self.like)} first, "
                f"got shape {tuple(margin.shape)}"
            )
        progress = stopping.begin(self.initial, margin, start, options.stop)
        if options.record:
            self._begin_recording(start)
        may_drop = options.stop and not options.record and _checks.has_values(self.like)
        dropped: list[stopping.Progress] = []
        length = self._block_length()
        for first in range(0, options.steps, length):
            if may_drop:
                if progress.stopped.all():
                    break
                if split := stopping.split_off_stopped(progress):
                    dropped.append(trees.take(progress, split[1]))
                    progress, inputs = trees.take((progress, inputs), split[0])
            last = min(first + length, options.steps)
            progress = self._advance(progress, inputs, first, last, subset=bool(dropped))
        end = stopping.rejoin([progress, *dropped])
        trace = times = None
        if options.record:
            trace = trees.stack(self.frames, dim=1)
            times = self._times(0, options.steps, options.record_every)
        return Solution(end.state, end.steps, end.stopped, end.crossing, trace, times)

    def _times(self, first: int, last: int, every: int = 1) -> Tensor:
        dtype = trees.working_dtype(self.like)
        counts = torch.arange(first, last + 1, every, dtype=dtype, device=self.like.device)
        return self.options.start + self.options.step_size * counts

    def _block_length(self) -> int:
        length = self.options.check_every
        if self.keep_all or self.noise:
            affordable = BLOCK_BYTES // max(_bytes(self.initial), 1)
            length = min(length, max(affordable // FUSED_STEPS * FUSED_STEPS, 1))
        return length

    def _advance(
        self, before: stopping.Progress, inputs: Tree, first: int, last: int, subset: bool
    ) -> stopping.Progress:
        options, times = self.options, self._times(first, last)
        kicks = (
            self.noise.draw(last - first, before.row if subset else None) if self.noise else None
        )
        block: Callable[..., Any] = self._block
        if options.gradient == "checkpoint" and torch.is_grad_enabled():
            block = partial(checkpoint, block, use_reentrant=False)
        try:
            states, margins = block(times, before.state, inputs, kicks)
        except SolverFailure as failure:
            raise self._divergence(f"between steps {first} and {last} ({failure})") from None
        require_shapes(f"a step of {options.name}", states[-1], before.state)
        after = stopping.advance(before, times, states, margins, options.stop)
        if not _finite(after.state):
            if not (self.keep_all or self.solve):
                states, _ = run_block(self.step, True, times, before.state, inputs, kicks)
            bad = next((i for i, state in enumerate(states) if not _finite(state)), len(states) - 1)
            raise self._divergence(f"at step {first + bad + 1}")
        if options.record:
            every = options.record_every
            for step in range(first + every - first % every, last + 1, every):
                state = states[step - first - 1]
                if options.stop:
                    state = trees.where(after.steps >= step, state, after.state)
                self._record(times[step - first], state)
        return after

    def _block(
        self, times: Tensor, state: Tree, inputs: Tree, kicks: Tree
    ) -> tuple[Sequence[Tree], Tensor | None]:
        if self.solve:
            states = self.solve(times, state, inputs)
            if self.step.margin is None:
                return states, None
            moments = zip(times[1:], states, strict=True)
            return states, torch.stack([self.step.margin(t, z, inputs) for t, z in moments])
        arguments = (self.step, self.keep_all, times, state, inputs, kicks)
        if not self.options.compile:
            return run_block(*arguments)
        if self.options.compile == "loop" and not torch.is_grad_enabled() and scan_operator():
            return run_looped_block(self.options.name, *arguments)
        size = min(FUSED_STEPS, self._block_length(), self.options.steps)
        return run_fused_block(self.options.name, size, *arguments)

    def _record(self, t: Tensor, state: Tree) -> None:
        self.frames.append(state if self.observe is True else self.observe(t, state, self.inputs))

    def _begin_recording(self, start: Tensor) -> None:
        self._record(start, self.initial)
        count = self.options.steps // self.options.record_every + 1
        # Frames and their stack coexist at the end, and a tensor costs about 512 bytes more.
        frame = 2 * _bytes(self.frames[0]) + 512 * len(trees.tensors(self.frames[0]))
        _checks.require_memory(
            f"recording {count:,} steps of {self.options.name}",
            count * frame,
            "record fewer steps or a smaller batch, or pass record=False",
            self.like.device,
        )

    def _divergence(self, when: str) -> Exception:
        for what, tree in (("the initial state", self.initial), ("the input", self.inputs)):
            if any(tensor.isnan().any() for tensor in trees.tensors(tree)):
                return InputError(f"{what} of {self.options.name} contains NaN")
        return DivergenceError(f"{self.options.name} diverged {when}; {self.options.remedy}")


def _check_batch(state: Tree, inputs: Tree) -> Tensor:
    """Return the tensor that sets the run's batch size, dtype and device."""
    parts = trees.tensors(state)
    if not parts:
        raise InputError(f"a state is a tensor or a tuple of tensors, got {type(state).__name__}")
    shapes = [tuple(tensor.shape) for tensor in parts + trees.tensors(inputs)]
    if any(not shape or shape[0] != shapes[0][0] for shape in shapes):
        raise InputError(
            f"the state and the inputs all need the same batch size first, got {shapes}"
        )
    return next((part for part in parts if part.is_floating_point()), parts[0])


def _bytes(tree: Tree) -> int:
    return sum(tensor.numel() * tensor.element_size() for tensor in trees.tensors(tree))


def _finite(tree: Tree) -> bool:
    return all(_checks.all_finite(tensor) for tensor in trees.tensors(tree))
