"""Cutting into a model that we did not write: where to cut it, and how to rerun only a part."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpc._checks import has_values, require_choice
from torchpc._torch_internals import flatten
from torchpc.energy.modules import random_state, set_random_state
from torchpc.errors import InputError


def tensors_in(tree: Any) -> list[Tensor]:
    """The tensors of nested tuples, lists and mappings, in order."""
    return [leaf for leaf in flatten(tree)[0] if isinstance(leaf, Tensor)]


def map_leaves(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """The same containers with `function` applied to each tensor."""
    leaves, rebuild = flatten(tree)
    return rebuild([function(leaf) if isinstance(leaf, Tensor) else leaf for leaf in leaves])


def named_layers(model: nn.Module, names: Sequence[str]) -> list[nn.Module]:
    """Look up layers that are to be hooked, refusing names that cannot be used."""
    modules = dict(model.named_modules(remove_duplicate=False))
    del modules[""]
    for index, name in enumerate(names):
        require_choice("layer", name, modules)
        if any(modules[name] is modules[other] for other in names[:index]):
            raise InputError(f"layer {name!r} is listed twice; list each layer once")
        if isinstance(modules[name], torch.jit.ScriptModule):
            raise InputError(f"layer {name!r} is TorchScript; pass the model unscripted")
    return [modules[name] for name in names]


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Try a model out without a trace: in eval mode, and with the random numbers put back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        for module, _ in modes:
            module.training = False
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        for module, mode in modes:
            module.training = mode


def propose_layers(
    model: nn.Module, inputs: Sequence[Any], keywords: Mapping[str, Any], *, trainable: bool = False
) -> list[str]:
    """Name the model's blocks or stages in the order they run, but for the one that ends it.

    A module that holds most of the weights is opened, unless it is one of several alike. A bare
    linear or convolutional layer is followed on through its normalization and activation.

    Args:
        model: Any module.
        inputs: Its positional arguments.
        keywords: Its other arguments.
        trainable: Whether to leave out what runs before the first weight that learns.
    """
    names = {module: name for name, module in model.named_modules()}
    calls: list[tuple[nn.Module, Any, Any]] = []

    def note(module: nn.Module, given: Any, output: Any) -> None:
        given, output = (next(iter(tensors_in(tree)), None) for tree in (given, output))
        calls.append((module, given, output))

    with ExitStack() as stack, evaluating(model), torch.no_grad():
        for module in names:
            if not isinstance(module, torch.jit.ScriptModule):
                stack.enter_context(module.register_forward_hook(note))
        model(*map_leaves(torch.clone, list(inputs)), **keywords)
    runs = Counter(module for module, _, _ in calls)
    pieces = set(_pieces(model, runs, _size(model)))
    chosen: list[nn.Module] = []
    learning, bare = not trainable, None
    for module, given, output in (call for call in calls if call[0] in pieces):
        learning = learning or any(weight.requires_grad for weight in module.parameters())
        if not learning or output is None or not output.is_floating_point():
            continue
        if any(weight.ndim > 1 for weight in module.parameters()):
            chosen.append(module)
            bare = None if any(module.children()) else output
        elif given is bare is not None and runs[module] == 1:
            chosen[-1], bare = module, output
    once = [m for m in chosen[:-1] if runs[m] == 1 and not isinstance(m, nn.Embedding)]
    return [names[module] for module in once]


def _size(module: nn.Module) -> int:
    return sum(weight.numel() for weight in module.parameters())


def _pieces(module: nn.Module, runs: Counter[nn.Module], total: int) -> Iterator[nn.Module]:
    children = list(module.children())
    # What a module is made of tells a stack of blocks from a body and a head of one class.
    makes = [(type(child), *{type(part): 0 for part in child.children()}) for child in children]
    for child, make in zip(children, makes, strict=True):
        main = 2 * _size(child) > total and makes.count(make) == 1 and any(child.children())
        if main or not runs[child]:  # A ModuleList never runs.
            yield from _pieces(child, runs, total)
        else:
            yield child


@dataclass
class _Call:
    module: nn.Module
    stored: bool = False
    output: Any = None
    random_state: Tensor | None = None


class Memo:
    """Spares repeated passes of one input the part of the model that cannot change.

    Run each pass inside `with memo.active():`. In the first, call `close` at the point up to which
    every pass will be the same. The submodules that had ended by then give copies of their outputs
    in later passes, without running. Their own hooks still run. It replaces the submodules'
    `forward` while it is active, so two threads cannot use it on one model.

    Args:
        model: Any module.
        graphs: Whether to keep outputs that carry a gradient, which suits fixed weights only.
    """

    def __init__(self, model: nn.Module, *, graphs: bool = True) -> None:
        self.model, self.graphs, self.closed = model, graphs, False
        self.calls: list[_Call] = []

    def close(self) -> None:
        """Store nothing more."""
        self.closed = True

    @contextmanager
    def active(self) -> Iterator[None]:
        """Record if this is the first pass, else replay."""
        wrapper: Any = partial(self._replay, self.calls[::-1]) if self.closed else self._record
        modules = {call.module for call in self.calls} if self.closed else self.model.modules()
        own = {
            m: vars(m).get("forward") for m in modules if not isinstance(m, torch.jit.ScriptModule)
        }
        own.pop(self.model, None)
        try:
            for module in own:
                vars(module)["forward"] = partial(wrapper, module, module.forward)
            yield
        finally:
            for module, forward in own.items():
                vars(module).pop("forward", None)
                if forward is not None:
                    vars(module)["forward"] = forward
            if not self.closed:
                self.calls, self.closed = [], True

    def _record(self, module: nn.Module, forward: Any, /, *inputs: Any, **keywords: Any) -> Any:
        if self.closed:
            return forward(*inputs, **keywords)
        place, given = len(self.calls), (inputs, *keywords.values())
        self.calls.append(_Call(module))
        tensors = tensors_in(given)
        # A module that changes what it is given, be it a tensor, a list or a cache, must run.
        if not tensors or not _is_plain_data(given) or not has_values(tensors[0]):
            return forward(*inputs, **keywords)
        device, sums = tensors[0].device, _checksums(tensors)
        before = random_state(device)
        output = forward(*inputs, **keywords)
        found = flatten(output)[0]
        if self.closed or not _is_plain_data(tuple(found)) or not sums.equal(_checksums(tensors)):
            return output
        if self.graphs or not any(tensor.requires_grad for tensor in tensors_in(found)):
            after = random_state(device)
            drawn = None if after.equal(before) else after
            self.calls[place:] = [_Call(module, True, map_leaves(torch.clone, output), drawn)]
        return output

    def _replay(
        self, rest: list[_Call], module: nn.Module, forward: Any, /, *inputs: Any, **keywords: Any
    ) -> Any:
        call = rest.pop() if rest and rest[-1].module is module else None
        if call is None or not call.stored:
            return forward(*inputs, **keywords)
        if call.random_state is not None:
            set_random_state(call.random_state, tensors_in((inputs, keywords))[0].device)
        return map_leaves(torch.clone, call.output)


def _is_plain_data(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain_data, value))
    if isinstance(value, Tensor):
        return value.layout == torch.strided and not value.is_nested
    return value is None or isinstance(value, bool | int | float | str)


def _checksums(tensors: list[Tensor]) -> Tensor:
    sums = [tensor.detach().sum().float().to(tensors[0].device) for tensor in tensors]
    return torch.stack(sums).nan_to_num()
