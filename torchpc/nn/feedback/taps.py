"""Read and replace the outputs of named layers while a model runs its own `forward`."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from torchpc._torch_internals import flatten
from torchpc.errors import InputError
from torchpc.nn.cutting import named_layers

Revision = Callable[[int, Tensor], Tensor]


def first_tensor(output: Any, source: str) -> Tensor:
    """Return a module's output, or the first tensor in it if it is a tuple or a mapping."""
    for leaf in flatten(output)[0]:
        if isinstance(leaf, Tensor):
            return leaf
    raise InputError(f"{source} returns {type(output).__name__}, which holds no tensor")


class _EnoughError(Exception):
    """Leaves the model's `forward` once the layers that are wanted have run."""


class Taps(threading.local):
    """Forward hooks on the named layers of one model. They act only during `run`.

    The pass under way is kept per thread, so that threads can share a model.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(names)
        self.revise: Revision | None = None
        self.values: list[Tensor] = []
        self.order: list[int] = []
        self.depth: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Taps, (self.names,)

    def attach(self, model: nn.Module) -> None:
        """Hook the layers of `model`, refusing names that cannot be used."""
        for index, layer in enumerate(named_layers(model, self.names)):
            layer.register_forward_hook(_Tap(self, index))

    def run(
        self,
        model: nn.Module,
        x: Tensor,
        options: dict[str, Any],
        revise: Revision,
        depth: int | None = None,
    ) -> tuple[Any, tuple[Tensor, ...]]:
        """Run `model` with each layer's output replaced by `revise(index, output)`.

        Returns:
            The model's output, and the replacements. With a `depth`, the pass ends after that many
            named layers, and the output is None.
        """
        self.revise, self.values, self.order, self.depth = revise, [], [], depth
        try:
            output = model(x.clone(), **options)  # The model may work in place.
            values, order = tuple(self.values), self.order
        except _EnoughError:
            return None, tuple(self.values)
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
        if len(taps.values) == taps.depth:
            raise _EnoughError
        # The model gets a copy, which its next in-place operation is free to overwrite.
        passed = value.to(drive.dtype, copy=True)
        leaves, rebuild = flatten(output)
        return rebuild([passed if leaf is drive else leaf for leaf in leaves])
