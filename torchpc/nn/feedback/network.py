"""`add_feedback` and the recurrent network that it returns."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpc._checks import has_values, require_choice, require_count
from torchpc._torch_internals import mark_dynamic
from torchpc.dynamics import fuse, iterate
from torchpc.energy.edges import linearize
from torchpc.errors import InputError
from torchpc.nn.feedback.decoders import Decoder, LayoutFinder
from torchpc.nn.feedback.fitting import minimize
from torchpc.nn.feedback.mixing import Mixing, PerLayer
from torchpc.nn.feedback.taps import Taps, first_tensor
from torchpc.nn.top_down import (
    at_least_float32,
    hold_still,
    require_batch,
    require_state,
    zero_gradient,
)

State = tuple[Tensor, ...]


@dataclass(frozen=True)
class FeedbackResult:
    """What `FeedbackNetwork.infer` returns.

    Attributes:
        state: The revised output of each named layer, lowest first.
        output: What the model returns at the last step, in the model's own format.
        outputs: (batch, steps + 1, ...) the first tensor of the output at every step.
        trace: With `record=True`, (batch, steps + 1, ...) for each named layer.
    """

    state: State
    output: Any
    outputs: Tensor
    trace: State | None


class FeedbackNetwork(nn.Module):
    """A frozen copy of a network with decoders between its layers. See `add_feedback`.

    Attributes:
        model: The copy. It stays in evaluation mode.
        layers: The names of the layers with a state, lowest first.
        decoders: Per layer, the module that predicts the layer below, or the input, from it.
        mixing: Call it for the `feedforward`, `feedback` and `correction` weights, each (layers,).
        steps: The number of time steps after the first forward pass.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        layers: Sequence[str],
        example: Tensor,
        steps: int,
        mixing: Mixing,
        decoders: Mapping[str, nn.Module],
        compile: bool,
    ) -> None:
        super().__init__()
        require_count("steps", steps, least=0)
        require_batch("example", example)
        for name in decoders:
            require_choice("layer in decoders", name, layers)
        self.steps, self.layers, self.compiled = steps, tuple(layers), compile
        self.model = copy.deepcopy(model).eval().requires_grad_(False)
        self._taps = Taps(layers)
        self._taps.attach(self.model)
        finder = LayoutFinder()
        with torch.no_grad(), finder.watching(self.model):
            _, state = self._first_pass(example, {})
        self.mixing = mixing.to(state[0])
        self.decoders = nn.ModuleList()
        for name, source, target in zip(layers, state, (example, *state), strict=False):
            if name in decoders:
                self.decoders.append(decoders[name])
            elif target.is_floating_point():
                decoder = Decoder(finder.layout(source), finder.layout(target))
                self.decoders.append(decoder.to(source))
            else:
                self.decoders.append(_NoDecoder())
        self.train()
        with torch.no_grad():
            self._errors(example, state)  # Tries each decoder now, not in the middle of a run.

    def train(self, mode: bool = True) -> Self:
        """Set the mode, leaving batch statistics fixed and dropout off."""
        super().train(mode)
        self.model.eval()
        hold_still(self.decoders)
        return self

    def forward(self, x: Tensor, **options: Any) -> Any:
        """Return what the model returns after `steps` steps. `options` go to the model."""
        return self._run(x, options, self.steps, None, None)[0]

    def infer(
        self,
        x: Tensor,
        *,
        steps: int | None = None,
        state: Sequence[Tensor] | None = None,
        record: bool = False,
        **options: Any,
    ) -> FeedbackResult:
        """Run the network and keep its output at every step.

        Args:
            x: (batch, ...) the model's first argument.
            steps: Overrides the network's own.
            state: An earlier result's state, to continue from in place of the forward pass.
            record: Whether to keep the layers' states at every step as well.
            **options: Further arguments of the model, such as `attention_mask`.
        """
        steps = self.steps if steps is None else steps
        keep = (lambda t, carried, x: carried) if record else (lambda t, carried, x: carried[:1])
        output, state, history = self._run(x, options, steps, state, keep)
        return FeedbackResult(state, output, history[0], history[1:] if record else None)

    def loss(self, x: Tensor, **options: Any) -> Tensor:
        """Return the decoders' mean squared errors on a forward pass, summed over layers."""
        require_batch("input", x)
        errors = self._errors(x, self._first_pass(x, options)[1])
        if not errors:
            raise InputError("there is no decoder: with token ids as input, name a second layer")
        return torch.stack(errors).sum() + zero_gradient(self.mixing.parameters())

    def fit_decoders(
        self, batches: Iterable[Any], *, epochs: int = 1, learning_rate: float = 1e-3
    ) -> list[float]:
        """Train the decoders on `loss` with Adam. No labels are used, and nothing else changes.

        Args:
            batches: Inputs, or (inputs, labels) as from a DataLoader; or one tensor of all inputs.
            epochs: The number of passes over `batches`.
            learning_rate: The first rate; it falls linearly to 0 if `batches` has a length.

        Returns:
            The mean loss of each epoch.
        """

        def loss_of(batch: Any) -> Tensor:
            if isinstance(batch, Mapping):
                raise InputError(
                    "fit_decoders needs batches of tensors or tuples, not mappings; to pass "
                    "further arguments to the model, minimize loss(x, **options) yourself"
                )
            return self.loss(self._here(first_tensor(batch, "an item of batches")))

        parameters = self.decoders.parameters()
        return minimize(loss_of, parameters, batches, epochs=epochs, learning_rate=learning_rate)

    def fit_mixing(
        self,
        batches: Iterable[Sequence[Tensor]],
        *,
        epochs: int = 1,
        learning_rate: float = 0.1,
        criterion: Callable[[Tensor, Tensor], Tensor] = F.cross_entropy,
    ) -> list[float]:
        """Train the mixing weights named in `learn` with Adam, through all the steps.

        Args:
            batches: (inputs, targets) pairs, with the corruption that feedback should undo.
            epochs: The number of passes over `batches`.
            learning_rate: The first rate, on a log scale; it falls as in `fit_decoders`.
            criterion: Compares the first tensor of the last step's output with the targets.

        Returns:
            The mean loss of each epoch.
        """
        parameters = list(self.mixing.parameters())
        if not parameters or not self.steps:
            raise InputError(
                "the mixing weights are fixed or unused; call add_feedback with steps above 0 and "
                "learn=('feedforward', 'feedback', 'correction')"
            )

        def loss_of(batch: Sequence[Tensor]) -> Tensor:
            if not isinstance(batch, Sequence) or len(batch) != 2:
                raise InputError("fit_mixing needs batches of (inputs, targets)")
            x, targets = map(self._here, batch)
            return criterion(first_tensor(self(x), "the model"), targets)

        return minimize(loss_of, parameters, batches, epochs=epochs, learning_rate=learning_rate)

    def _step(
        self, x: Tensor, options: dict[str, Any], state: State, corrects: bool
    ) -> tuple[Any, State]:
        """Advance one time step: the equation in `add_feedback`."""
        feedforward, feedback, correction = self.mixing()
        # Every term but the feedforward one depends on the old state alone.
        rest = [(1 - feedforward[n] - feedback[n]) * r for n, r in enumerate(state)]
        for n, below in self._targets(x, state):
            decode = partial(self._decode, n, below.shape)
            if corrects:
                prediction, transpose = linearize(decode, state[n])[:2]
                rate = correction[n] / self._reach(n, below) ** 0.5
                rest[n] = rest[n] + rate * transpose(below - prediction)
            if n > 0:
                prediction = prediction if corrects else decode(state[n])
                rest[n - 1] = rest[n - 1] + feedback[n - 1] * prediction

        def mix(n: int, drive: Tensor) -> Tensor:
            return rest[n] + feedforward[n] * drive.to(rest[n].dtype)

        return self._taps.run(self.model, x, options, mix)

    def _fused_step(
        self, x: Tensor, options: dict[str, Any], state: State, corrects: bool
    ) -> tuple[Any, State]:
        """Compile single steps: one is a whole pass of the model, so blocks would gain nothing."""
        x, *parts = (part.view_as(part) for part in (x, *state))
        for part in (x, *parts):
            mark_dynamic(part, 0)  # One graph serves every batch size.
        fused = fuse(FeedbackNetwork._step, "FeedbackNetwork")
        return fused(self, x, options, tuple(parts), corrects)

    def _run(
        self,
        x: Tensor,
        options: dict[str, Any],
        steps: int,
        state: Sequence[Tensor] | None,
        keep: Callable[..., State] | None,
    ) -> tuple[Any, State, State]:
        """Return the last output and state, and the history of what `keep` selects."""
        require_batch("input", x)
        require_count("steps", steps, least=0)
        output, fresh = self._first_pass(x, options)
        if state is not None:
            require_state(state, fresh)
            output, fresh = self._taps.run(self.model, x, options, lambda n, drive: state[n])
        correction = self.mixing.correction()
        corrects = not has_values(correction) or bool(
            correction.any()
        )  # If not, skip half the work.
        step = self._fused_step if self.compiled else self._step

        def update(t: Tensor, carried: State, x: Tensor) -> State:
            # The output may be any object, so it leaves the loop beside the state, not in it.
            nonlocal output
            output, revised = step(x, options, tuple(carried[1:]), corrects)
            return first_tensor(output, "the model"), *revised

        solution = iterate(
            update,
            (first_tensor(output, "the model"), *fresh),
            x,
            steps=steps,
            record=keep or False,
            check_every=1 if keep else 32,  # Recording holds all the states of a block at once.
            name="FeedbackNetwork",
            remedy="lower correction or feedback, or fit the decoders",
        )
        return output, tuple(solution.state[1:]), tuple(solution.trace or ())

    def _first_pass(self, x: Tensor, options: dict[str, Any]) -> tuple[Any, State]:
        """Run the model as it is, and return its output with those of the named layers."""

        def accept(n: int, drive: Tensor) -> Tensor:
            if drive.ndim < 2 or len(drive) != len(x) or not drive.is_floating_point():
                raise InputError(
                    f"layer {self.layers[n]!r} returns {drive.dtype} of shape "
                    f"{tuple(drive.shape)}; it must return floats of shape (batch={len(x)}, ...)"
                )
            # A copy, since the model may hold, and later overwrite, the tensor that the layer gave.
            return at_least_float32(drive).clone()

        return self._taps.run(self.model, x, options, accept)

    def _targets(self, x: Tensor, state: State) -> list[tuple[int, Tensor]]:
        """Pair the index of each decoder with what it predicts."""
        pairs = enumerate((x, *state[:-1]))
        return [(n, below) for n, below in pairs if not isinstance(self.decoders[n], _NoDecoder)]

    def _errors(self, x: Tensor, state: State) -> list[Tensor]:
        return [
            (below - self._decode(n, below.shape, state[n])).square().mean()
            for n, below in self._targets(x, state)
        ]

    def _decode(self, n: int, shape: torch.Size, source: Tensor) -> Tensor:
        decoder = self.decoders[n]
        if isinstance(decoder, Decoder):
            decoded = decoder(source.to(decoder.map.weight.dtype), tuple(shape[1:]))
        else:
            decoded = decoder(source.clone())  # It may start with an in-place activation.
        if decoded.shape != shape:
            raise InputError(
                f"the decoder of layer {self.layers[n]!r} returns shape {tuple(decoded.shape)}, "
                f"but what it predicts has shape {tuple(shape)}"
            )
        return decoded.to(source.dtype)

    def _reach(self, n: int, below: Tensor) -> int:
        """Return how many values one unit predicts; all of them, for a user's own decoder."""
        decoder = self.decoders[n]
        return math.prod((decoder.map.weight if isinstance(decoder, Decoder) else below).shape[1:])

    def _here(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.mixing.correction.initial.device)


class _NoDecoder(nn.Module):
    """Holds the first layer's place when the input is token ids, which cannot be regressed."""


def add_feedback(
    model: nn.Module,
    *,
    layers: Sequence[str],
    example: Tensor,
    steps: int = 5,
    feedforward: PerLayer = 0.3,
    feedback: PerLayer = 0.3,
    correction: PerLayer = 0.01,
    learn: Collection[str] = (),
    decoders: Mapping[str, nn.Module] | None = None,
    compile: bool = False,
) -> FeedbackNetwork:
    """Return a frozen copy of `model` in which each named layer predicts the one below.

    The outputs r_n of the named layers start from a forward pass, and r_0 is the input. Each
    step then revises them from the bottom up (Choksi et al. 2021):

        r_n <- b f_n(new r_(n-1)) + c d_(n+1)(r_(n+1)) + (1 - b - c) r_n - a dE_n/dr_n / sqrt(C_n)
        E_n = |r_(n-1) - d_n(r_n)|^2 / 2

    Here f_n is the part of the model between two named layers, d_n is a decoder, and C_n is the
    number of values that one unit of r_n predicts, so that one a suits narrow and wide layers. The
    decoders start untrained: call `fit_decoders` on the result. `model` itself is not changed.

    Args:
        model: Any module whose first argument is a batch-first tensor.
        layers: Names from `model.named_modules()`, in the order they run. Each must run once. Of
            a layer that returns a tuple or a mapping, the first tensor is revised.
        example: (batch, ...) an input, used only to find the shapes.
        steps: Time steps after the forward pass. With 0, the output is that of `model.eval()`.
        feedforward: b, one number or one per layer.
        feedback: c, likewise, with b + c at most 1. The top layer gets none.
        correction: a, likewise.
        learn: Any of "feedforward", "feedback" and "correction", for `fit_mixing`.
        decoders: By layer name, modules to use in place of the built-in linear decoders.
        compile: Whether to fuse each step with `torch.compile`.

    Raises:
        InputError: If a layer is unknown, never runs, runs twice or is out of order.
    """
    layers = [layers] if isinstance(layers, str) else list(layers)
    if not layers:
        raise InputError("layers is empty; name at least one, as in model.named_modules()")
    mixing = Mixing(len(layers), feedforward, feedback, correction, learn=learn)
    return FeedbackNetwork(
        model,
        layers=layers,
        example=example,
        steps=steps,
        mixing=mixing,
        decoders=decoders or {},
        compile=compile,
    )
