"""Read and replace the outputs of named layers while a model runs its own `forward`."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpc._checks import require_choice
from torchpc._torch_internals import flatten
from torchpc.errors import InputError

Revision = Callable[[int, Tensor], Tensor]


def first_tensor(output: Any, source: str) -> Tensor:
    """Return a module's output, or the first tensor in it if it is a tuple or a mapping."""
    for leaf in flatten(output)[0]:
        if isinstance(leaf, Tensor):
            return leaf
    raise InputError(f"{source} returns {type(output).__name__}, which holds no tensor")


class Taps(threading.local):
    """Forward hooks on the named layers of one model. They act only during `run`.

    The pass under way is kept per thread, so that threads can share a model.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(names)
        self.revise: Revision | None = None
        self.values: list[Tensor] = []
        self.order: list[int] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Taps, (self.names,)

    def attach(self, model: nn.Module) -> None:
        """Hook the layers of `model`, refusing names that cannot be used."""
        modules = dict(model.named_modules(remove_duplicate=False))
        del modules[""]
        for index, name in enumerate(self.names):
            require_choice("layer", name, modules)
            if name in self.names[:index]:
                raise InputError(f"layer {name!r} is listed twice; list each layer once")
            if isinstance(modules[name], torch.jit.ScriptModule):
                raise InputError(f"layer {name!r} is TorchScript; pass the model unscripted")
            modules[name].register_forward_hook(_Tap(self, index))

    def run(
        self, model: nn.Module, x: Tensor, options: dict[str, Any], revise: Revision
    ) -> tuple[Any, tuple[Tensor, ...]]:
        """Run `model` with each layer's output replaced by `revise(index, output)`.

        Returns:
            The model's output, and the replacements.
        """
        self.revise, self.values, self.order = revise, [], []
        try:
            output = model(x.clone(), **options)  # The model may work in place.
            values, order = tuple(self.values), self.order
        finally:
            self.revise, self.values, self.order = None, [], []
        self._require_once_each(order)
        return output, values

    def _require_once_each(self, order: list[int]) -> None:
        if order == list(range(len(self.names))):
            return
        for index, name in enumerate(self.names):
            count = order.count(index)
            if count == 0:
                raise InputError(
                    f"layer {name!r} never runs in the forward pass; if it only holds other "
                    "layers, as a ModuleList does, name one of those"
                )
            if count > 1:
                raise InputError(
                    f"layer {name!r} runs {'twice' if count == 2 else f'{count} times'} in one "
                    "forward pass, so it has no single output to revise; name a block around it"
                )
        running = [self.names[index] for index in order]
        raise InputError(f"layers are out of order; list them as they run: {running}")


class _Tap:
    """One layer's hook. A class, not a closure, so that copies and pickles keep their own."""

    def __init__(self, taps: Taps, index: int) -> None:
        self.taps = taps
        self.index = index

    def __call__(self, module: nn.Module, inputs: Any, output: Any) -> Any:
        taps = self.taps
        if taps.revise is None:
            return None
        taps.order.append(self.index)
        if self.index != len(taps.values):
            return None  # Out of turn: `run` says why once it has seen the whole pass.
        drive = first_tensor(output, f"layer {taps.names[self.index]!r}")
        value = taps.revise(self.index, drive)
        taps.values.append(value)
        # The model gets a copy, which its next in-place operation is free to overwrite.
        passed = value.to(drive.dtype, copy=True)
        leaves, rebuild = flatten(output)
        return rebuild([passed if leaf is drive else leaf for leaf in leaves])
