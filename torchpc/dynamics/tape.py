"""Repeats a function's tensor operations without the Python that chose them.

A Jacobian from `torch.func` spends most of its time in bookkeeping, and the filter takes the same
one at every bin. Under `vmap` the operations cannot depend on values, so one record serves all.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpc._torch_internals import DispatchMode

Function = Callable[..., Sequence[Tensor]]

_ARITHMETIC = {getattr(torch.ops.aten, name).Tensor for name in ("add", "sub", "mul", "div")}
_STAND_INS = {
    # A literal may be written to later, so each replay needs its own.
    "aten.lift_fresh.default": torch.ops.aten.clone.default,
    # Forward-mode derivatives make zeros that have no memory, and reading those would crash.
    "aten._efficientzerotensor.default": torch.ops.aten.zeros.default,
}


class _Slot(int):
    """The place of a tensor among those that a replay has made so far."""


def _fill(arguments: list[Any], tensors: list[Tensor]) -> list[Any]:
    return [
        tensors[item]
        if type(item) is _Slot
        else _fill(item, tensors)
        if type(item) is list
        else item
        for item in arguments
    ]


class _Tape(DispatchMode or object):  # type: ignore[misc]
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.alive = list(inputs)  # So that no id is used twice.
        self.slots = {id(tensor): _Slot(place) for place, tensor in enumerate(inputs)}
        self.calls: list[tuple[Any, list[Any], dict[str, Any]]] = []

    def refer(self, argument: Any) -> Any:
        if isinstance(argument, list | tuple):
            if not any(isinstance(item, Tensor | list) for item in argument):
                return tuple(argument)  # Sizes and the like, with nothing to fill in.
            return [self.refer(item) for item in argument]
        return self.slots.get(id(argument), argument)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        func = _STAND_INS.get(str(func), func)
        result = func(*args, **(kwargs or {}))
        made = result if isinstance(result, list | tuple) else [result]
        if func in _ARITHMETIC and isinstance(args[1], int | float) and result.is_floating_point():
            args = (args[0], result.new_tensor(args[1]), *args[2:])  # Convert the number only once.
        self.calls.append((getattr(func, "op", func), list(self.refer(args)), kwargs or {}))
        for item in made:
            if isinstance(item, Tensor):
                self.slots[id(item)] = _Slot(len(self.alive))
            self.alive.append(item)
        return result


def _record(function: Function, inputs: Sequence[Tensor]) -> tuple[Sequence[Tensor], Function]:
    with _Tape(inputs) as tape:
        result = function(*inputs)
    calls, outputs = tape.calls, tape.refer(result)

    @torch.inference_mode()
    def replay(*inputs: Tensor) -> Sequence[Tensor]:
        tensors = list(inputs)
        for operation, arguments, keywords in calls:
            made = operation(*_fill(arguments, tensors), **keywords)
            if type(made) in (list, tuple):
                tensors += made
            else:
                tensors.append(made)
        return _fill(outputs, tensors)

    return result, replay


class Replayed:
    """Calls `function` on tensors of unchanging layout, without gradients, and faster.

    The first call is recorded. The second checks the record against the function, which stays in
    use if they differ. Later calls replay the record.
    """

    def __init__(self, function: Function) -> None:
        self.function = function
        self.candidate: Function | None = None
        self.chosen: Function | None = None if DispatchMode else function

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        """Return `function(*inputs)`."""
        if self.chosen is not None:
            return self.chosen(*inputs)
        if self.candidate is None:
            result, self.candidate = _record(self.function, inputs)
            return result
        result = self.function(*inputs)
        same = all(map(torch.allclose, self.candidate(*inputs), result))
        self.chosen = self.candidate if same else self.function
        return result
