"""One call of a PCNetwork: sets up the energy for a batch and picks the relaxation to run."""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchpc.dynamics import FusionWarning, fuse
from torchpc.dynamics.blocks import any_batch
from torchpc.dynamics.trees import map_tensors
from torchpc.energy import learning
from torchpc.energy.descent import PCResult, PCState, Relaxed, relax
from torchpc.energy.energy import Clamp, Energy
from torchpc.energy.fast.layers import Pass
from torchpc.energy.fast.plan import Plan
from torchpc.energy.fast.sweep import Descent
from torchpc.errors import InputError
from torchpc.nn.pc_network.ends import blame_block, clamp_ends

if TYPE_CHECKING:
    from torchpc.nn.pc_network.network import PCNetwork

NUDGE_SIGNS = {None: (), "positive": (1,), "negative": (-1,), "centered": (1, -1)}
# Compile time grows with blocks times steps; longer relaxations are fused a few steps at a time.
LONGEST_UNROLLED = 128
# For each network, the shape and dtype of one sample's output, by those of its input and weights.
_OUTPUTS: WeakKeyDictionary[object, dict[object, Any]] = WeakKeyDictionary()


class Batch:
    """A batch clamped to a network."""

    def __init__(
        self,
        net: "PCNetwork",
        x: Tensor,
        y: Tensor | None,
        free_input: bool | Tensor,
        free_target: bool | Tensor,
    ) -> None:
        self.net, self.x, self.y = net, x, y
        self.plan = Plan(net.blocks, net.feedback)
        self.nudges = [sign * net.nudge for sign in NUDGE_SIGNS[net.nudging]] or [1.0]
        self.compiled, self.name = net.compiled, "PCNetwork"
        if self.compiled and self.plan.replays:
            # Under a name of its own, a layer that fails to compile slows no other network.
            kinds = sorted({type(replay.module).__name__ for replay in self.plan.replays})
            self.name += f" with {', '.join(kinds)}"
        self._set_up_energy()
        with torch.no_grad():
            self.input = x.detach()
            # An autograd layer's first call is an ordinary one, so it is made outside the graph.
            spare_pass = self.compiled and not self.plan.replays
            prediction = self._like_prediction() if spare_pass else self.passes[-1].output
            if self.compiled and (obstacle := self.plan.obstacle_to_compiling()):
                self.compiled = False
                message = f"PCNetwork runs eagerly, because {obstacle}"
                warnings.warn(message, FusionWarning, stacklevel=3)
            target = y.detach() if isinstance(y, Tensor) else y
            self.clamp = clamp_ends(x, target, prediction, net.output, free_input, free_target)
        if self.compiled:
            self.input, self.clamp = map_tensors(any_batch, (self.input, self.clamp))

    def loss(self) -> Tensor:
        """The loss after a relaxation."""
        too_long = self.compiled and self.net.steps * len(self.plan.rules) > LONGEST_UNROLLED
        if too_long or self.net.tolerance is not None:
            return self._plain_loss()
        run, wanted = self._kernel(learning.swept_lesson), self._wanted()
        passes = None if self.compiled else self.passes
        with torch.no_grad():
            lesson, before = run(
                self.energy, self.descent, self.input, passes, self.clamp, self.nudges, wanted
            )
        return self._tie(lesson, before, self.net.steps)

    def _plain_loss(self) -> Tensor:
        """The loss after the plain relaxation, in which each sample may stop early."""
        wanted, lessons = self._wanted(), []
        with torch.no_grad():
            for nudge in self.nudges:
                held = self.energy.nudged(self.clamp, self.passes[-1].output, nudge)
                activity = self._relax(held, self.net.steps).activity
                lessons.append(learning.lesson(self.energy, activity, held, nudge, wanted))
            lesson = learning.average(lessons)
        return self._tie(lesson, self._starting_energy(), self.net.steps)

    def incremental_losses(self) -> Iterator[Tensor]:
        """The loss after each step, under the weights as they are by then."""
        run = self._kernel(learning.incremental_lesson)
        before = self._starting_energy()
        clamps = [self.energy.nudged(self.clamp, self.passes[-1].output, b) for b in self.nudges]
        if self.compiled:
            clamps = map_tensors(any_batch, clamps)
        start = self.energy.start(self.input, self.passes)
        states: list[tuple[list[Tensor], list[Tensor]]] = [(start, []) for _ in clamps]
        for step in range(1, self.net.steps + 1):
            self._set_up_energy()
            wanted, lessons = self._wanted(), []
            known = self.passes if step == 1 and not self.compiled else []
            with torch.no_grad():
                for index, (held, nudge) in enumerate(zip(clamps, self.nudges, strict=True)):
                    if self.compiled:
                        states[index] = map_tensors(any_batch, states[index])
                    lesson, variables, velocities = run(
                        self.energy, self.descent, *states[index], known, held, nudge, wanted
                    )
                    states[index] = variables, velocities
                    lessons.append(lesson)
            yield self._tie(learning.average(lessons), before, step)

    @torch.no_grad()
    def infer(self, steps: int, state: PCState | None, record: bool) -> PCResult:
        """Relax without nudging."""
        result = self._relax(self.clamp, steps, state, record).result
        if state is None:
            learning.require_descent(self._starting_energy(), result.energy.sum(1).mean(), steps)
        return result

    def _set_up_energy(self) -> None:
        net = self.net
        self.precisions = [quantity() for quantity in net.precisions]
        values = [precision.detach() for precision in self.precisions]
        autocast = not self.x.is_meta and torch.is_autocast_enabled(self.x.device.type)
        error_based = net.method == "epc"
        self.energy = Energy(self.plan.rules, net.output, values or None, error_based, autocast)
        # The stiffest error sets the pace, so a step that is stable at precision 1 stays stable.
        pace = 1 / torch.stack([value.max() for value in values]).max() if values else None
        self.descent = Descent(net.steps, net.step_size, net.momentum, pace)

    @cached_property
    @torch.no_grad()
    def passes(self) -> list[Pass]:
        """The forward pass. A fused training step makes its own instead."""
        passes, x = [], self.input
        for index in range(len(self.plan.rules)):
            try:
                passes.append(self.energy.predict(index, x))
            except (RuntimeError, IndexError) as error:
                blame_block(index, x, error)
            x = passes[-1].output
            if self.precisions:
                _require_fit(index, self.precisions[index].shape, x.shape[1:])
        return passes

    def _like_prediction(self) -> Tensor:
        """A tensor of the output's shape and type, without a forward pass if one has shown them."""
        x, seen = self.input, _OUTPUTS.setdefault(self.net, {})
        key = x.shape[1:], x.dtype, *[(p.shape, p.dtype) for p in self.plan.parameters]
        if key not in seen:
            output = self.passes[-1].output
            if output.shape[:1] != x.shape[:1]:
                return output
            seen[key] = output.shape[1:], output.dtype
        shape, dtype = seen[key]
        return x.new_empty((len(x), *shape), dtype=dtype)

    def _relax(
        self, clamp: Clamp, steps: int, state: PCState | None = None, record: bool = False
    ) -> Relaxed:
        learning.require_finite_start(self._starting_energy())
        start = PCState(tuple(self.energy.start(self.input, self.passes)), ())
        return relax(
            self.energy,
            self.descent._replace(steps=steps),
            start if state is None else self._continued(state, start),
            self.passes if state is None else self.passes[: clamp.lowest],
            clamp,
            first=self.passes[0],
            tolerance=self.net.tolerance,
            together=any(replay.needs_whole_batch for replay in self.plan.replays),
            record=record,
            compile=self.compiled,
            name=self.name,
        )

    def _continued(self, state: PCState, fresh: PCState) -> PCState:
        """An earlier state, under this call's clamped input."""
        if not isinstance(state, PCState):
            raise InputError(f"state must be an earlier result's state, got {type(state).__name__}")
        given, needed = ([tuple(v.shape) for v in each.variables] for each in (state, fresh))
        if given != needed:
            raise InputError(f"state has the shapes {given}, but this input needs {needed}")
        free = self.clamp.free_input
        x = self.input if free is None else torch.where(free.bool(), state.variables[0], self.input)
        if len(state.velocities) != len(needed) - self.clamp.lowest:
            return PCState((x, *state.variables[1:]), ())
        velocities = state.velocities
        if free is not None:
            velocities = (velocities[0] * free, *velocities[1:])
        return PCState((x, *state.variables[1:]), velocities)

    def _kernel(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if not self.compiled:
            return function
        # On a CPU, the pattern matcher would fold sums into the products, which is slower.
        on_cpu = self.input.is_cpu
        options: dict[str, Any] = {"cpp_wrapper": on_cpu, "pattern_matcher": not on_cpu}
        if not self.plan.replays:  # The graph then reads no globals but this package's constants.
            options["guard_filter_fn"] = torch.compiler.skip_guard_on_globals_unsafe
        return fuse(function, self.name, **options)

    def _starting_energy(self) -> Tensor:
        return learning.starting_energy(self.energy, self.passes[-1].output, self.clamp)

    def _wanted(self) -> learning.Wanted:
        if not torch.is_grad_enabled():
            return learning.Wanted(False, False, False, ())
        learned = tuple(index for index, p in enumerate(self.precisions) if p.requires_grad)
        target = self.y is not None and self.y.requires_grad
        return learning.Wanted(True, self.x.requires_grad, target, learned)

    def _tie(self, lesson: learning.Lesson, before: Tensor, step: int) -> Tensor:
        net = self.net
        # Nudging, moving weights and feedback weights of their own may each raise the energy.
        must_fall = net.nudging is None and net.method != "ipc" and not net.feedback
        learning.require_descent(before, lesson.energy, step, must_fall=must_fall)
        # Negative slots count from the end.
        owners = [*self.plan.parameters, *reversed(self.precisions), self.y, self.x]
        gradients = [gradient for _, gradient in lesson.gradients]
        tensors = [owners[slot] for slot, _ in lesson.gradients]
        return learning.WithGradients.apply(lesson.energy, gradients, *tensors)


def _require_fit(index: int, precision: torch.Size, state: torch.Size) -> None:
    pairs = zip(reversed(precision), reversed(state), strict=False)
    if len(precision) > len(state) or any(size not in (1, needed) for size, needed in pairs):
        raise InputError(
            f"precision {index} has shape {tuple(precision)}, which does not broadcast to "
            f"one sample's state, {tuple(state)}"
        )
