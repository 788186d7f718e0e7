"""The rule for any other module: autograd, on a function that stays the same while states relax."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchpc._checks import has_values
from torchpc.dynamics.blocks import any_batch
from torchpc.energy.fast.layers import Pass
from torchpc.errors import InputError

_DROPOUTS = nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d


class Replay:
    """Evaluates a module many times as if it were the first time.

    The first call is an ordinary one: it draws random numbers and updates running statistics.
    Later calls see the same random numbers and a scratch copy of the buffers as they were.

    Attributes:
        needs_whole_batch: Whether the first call showed that a sample's output may depend on its
            place in the batch (random masks) or on the others (batch statistics).
    """

    def __init__(self, module: nn.Module, slot_of: Callable[[Tensor], int]) -> None:
        self.module = module
        named = {name: w for name, w in module.named_parameters() if w.requires_grad}
        self.names, self.weights = list(named), list(named.values())
        self.slots = [slot_of(weight) for weight in self.weights]
        self.called = False
        self.random_state: Tensor | None = None
        self.buffers: dict[str, Tensor] = {}
        self.needs_whole_batch = False
        self.mask: Tensor | None = None

    def __call__(self, x: Tensor) -> Pass:
        """Evaluate the module on `x`."""
        if torch.compiler.is_compiling():
            return self._traced(x)
        with _recording():
            # One copy leaves inference mode; the other is the module's to overwrite.
            leaf = x.detach().clone().requires_grad_(x.is_floating_point())
            output = self._again(leaf.clone()) if self.called else self._first(leaf.clone())
        if not isinstance(output, Tensor):
            raise InputError(
                f"{type(self.module).__name__} returned a {type(output).__name__}, "
                "but a block must return one tensor; wrap it in a module that picks one"
            )

        def learn(delta: Tensor) -> list[tuple[int, Tensor]]:
            return list(zip(self.slots, _pull_back(output, self.weights, delta), strict=True))

        return Pass(
            output.detach(),
            lambda delta: _pull_back(output, [leaf], delta)[0],
            learn if self.weights else None,
        )

    def prepare_to_compile(self) -> bool:
        """After the first call, make ready to be traced; return whether that is possible."""
        if self.random_state is None:
            return True
        if type(self.module) not in _DROPOUTS:
            return False
        # Compiled code draws other numbers, so it is handed the mask instead.
        self.mask = any_batch(self._again(torch.ones_like(self.first_output)))
        return True

    def _traced(self, x: Tensor) -> Pass:
        """The same pass by `torch.func`, which the compiler can follow, unlike `autograd.grad`."""
        if (mask := self.mask) is not None:
            return Pass(x * mask, lambda delta: delta * mask)

        def function(weights: list[Tensor], z: Tensor = x) -> Tensor:
            tensors = {name: value.clone() for name, value in self.buffers.items()}
            tensors.update(zip(self.names, weights, strict=True))
            return torch.func.functional_call(self.module, tensors, (z.clone(),))

        moving = [x] if x.is_floating_point() else []
        weights = [weight.detach() for weight in self.weights]
        output, pull_back = torch.func.vjp(function, weights, *moving)[:2]

        def learn(delta: Tensor) -> list[tuple[int, Tensor]]:
            return list(zip(self.slots, pull_back(delta)[0], strict=True))

        return Pass(output, lambda delta: pull_back(delta)[1], learn if self.weights else None)

    def _first(self, x: Tensor) -> Tensor:
        self.called = True
        if any(part.training for part in self.module.modules()):
            self.buffers = {name: value.clone() for name, value in self.module.named_buffers()}
        before = _random_state(x.device) if has_values(x) else None
        output = self.module(x)
        if before is not None and not before.equal(_random_state(x.device)):
            self.random_state, self.first_output = before, output
        self.needs_whole_batch = self.random_state is not None or any(
            isinstance(part, nn.modules.batchnorm._BatchNorm)
            and (part.training or not part.track_running_stats)
            for part in self.module.modules()
        )
        return output

    def _again(self, x: Tensor) -> Tensor:
        with _rewound(self.random_state, x.device):
            if not self.buffers:
                return self.module(x)
            scratch = {name: value.clone() for name, value in self.buffers.items()}
            return torch.func.functional_call(self.module, scratch, (x,))


@contextmanager
def _recording() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _pull_back(output: Tensor, inputs: Sequence[Tensor], delta: Tensor) -> Sequence[Tensor]:
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    with _recording():
        delta = delta.clone() if delta.is_inference() else delta
        return torch.autograd.grad(output, inputs, delta, retain_graph=True, materialize_grads=True)


def _random_state(device: torch.device) -> Tensor:
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)


def _set_random_state(state: Tensor, device: torch.device) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def _rewound(state: Tensor | None, device: torch.device) -> Iterator[None]:
    if state is None:
        yield
        return
    current = _random_state(device)
    _set_random_state(state, device)
    try:
        yield
    finally:
        _set_random_state(current, device)
