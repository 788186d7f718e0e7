"""The rule for any module: autograd, on a function that stays the same while the states move."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchpc._checks import has_values
from torchpc._torch_internals import BATCH_NORMS
from torchpc.energy.edges import Pass, linearize
from torchpc.errors import InputError


class Repeatable:
    """Calls a module many times as if it were the first time.

    The first call is an ordinary one: it draws random numbers and updates running statistics.
    Later calls see the same random numbers and a scratch copy of the buffers as they were.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module, self.called = module, False
        self.random_state: Tensor | None = None
        self.buffers: dict[str, Tensor] = {}

    @property
    def needs_whole_batch(self) -> bool:
        """Whether a sample's output may depend on its place (masks) or on other samples."""
        return self.random_state is not None or any(
            isinstance(part, BATCH_NORMS) and (part.training or not part.track_running_stats)
            for part in self.module.modules()
        )

    def call(self, device: torch.device | None, /, *inputs: Any, **keywords: Any) -> Any:
        """Call the module, rewinding the random numbers of `device` if one is given."""
        if self.called:
            with _rewound(self.random_state, device):
                if not self.buffers:
                    return self.module(*inputs, **keywords)
                scratch = {name: value.clone() for name, value in self.buffers.items()}
                return torch.func.functional_call(self.module, scratch, inputs, keywords)
        self.called = True
        if any(part.training for part in self.module.modules()):
            self.buffers = {name: value.clone() for name, value in self.module.named_buffers()}
        before = None if device is None else random_state(device)
        output = self.module(*inputs, **keywords)
        if before is not None and not before.equal(random_state(device)):
            self.random_state = before
        return output


class ModuleRule(Repeatable):
    """The rule. With gradients enabled, its results can themselves be differentiated."""

    def __call__(self, *inputs: Tensor) -> Pass:
        """Evaluate the module on its parents' states."""
        if torch.is_grad_enabled():
            return linearize(self.apply, *inputs)
        with recording():
            leaves = [as_leaf(x) for x in inputs]
            return taped(self.apply(*leaves), leaves)

    def apply(self, *inputs: Tensor) -> Tensor:
        """Call the module on copies, which it is free to overwrite."""
        device = inputs[0].device if has_values(inputs[0]) else None
        output = self.call(device, *[x.clone() for x in inputs])
        if not isinstance(output, Tensor):
            raise InputError(
                f"{type(self.module).__name__} returned a {type(output).__name__}, "
                "but it must return one tensor; wrap it in a module that picks one"
            )
        return output


def as_leaf(x: Tensor) -> Tensor:
    """A state as the start of an autograd graph. Call it while `recording`."""
    return (x.clone() if x.is_inference() else x.detach()).requires_grad_(x.is_floating_point())


def taped(output: Tensor, leaves: list[Tensor]) -> Pass:
    """The pass of an output that autograd recorded from `leaves`."""

    def back(vector: Tensor) -> Any:
        moving = [leaf for leaf in leaves if leaf.requires_grad]
        with recording():
            vector = vector.clone() if vector.is_inference() else vector
            options: Any = {"retain_graph": True, "materialize_grads": True}
            found = iter(torch.autograd.grad(output, moving, vector, **options))
        sent = [next(found) if leaf.requires_grad else None for leaf in leaves]
        return sent[0] if len(sent) == 1 else sent

    if not output.requires_grad:
        zeros = [torch.zeros_like(leaf) for leaf in leaves]
        return Pass(output, lambda vector: zeros[0] if len(zeros) == 1 else zeros)
    # The loss's own backward pass carries the vector on to whatever weights made the output.
    return Pass(output.detach(), back, lambda vector: [(output, vector)])


@contextmanager
def recording() -> Iterator[None]:
    """Let autograd record, also under `no_grad` and `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def random_state(device: Any) -> Tensor:
    """The state of the device's global generator."""
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)


def set_random_state(state: Tensor, device: Any) -> None:
    """The inverse of `random_state`."""
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def _rewound(state: Tensor | None, device: Any) -> Iterator[None]:
    if state is None:
        yield
        return
    current = random_state(device)
    set_random_state(state, device)
    try:
        yield
    finally:
        set_random_state(current, device)
