"""Choose the layers of `add_feedback` for a user who names none."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpc.errors import InputError
from torchpc.nn.cutting import evaluating, propose_layers, tensors_in


def early_layers(model: nn.Module, example: Tensor) -> list[str]:
    """Name the first layer with weights, and the first block that ends after it.

    The first layer, before its activation, still holds nearly all of the input. Predictions from
    higher up are too coarse to correct anything.
    """
    batch = torch.cat([example[:1]] * 2)  # With one sample, a shared table looks like a batch.
    ended: list[str] = []
    usable: set[str] = set()

    def note(name: str, module: nn.Module, inputs: Any, output: Any) -> None:
        ended.append(name)
        for tensor in tensors_in(output)[:1]:
            if tensor.is_floating_point() and tensor.ndim > 1 and len(tensor) == len(batch):
                usable.add(name)

    modules = {name: module for name, module in model.named_modules() if name}
    with ExitStack() as hooks, evaluating(model), torch.no_grad():
        for name, module in modules.items():
            if not isinstance(module, torch.jit.ScriptModule):
                hooks.enter_context(module.register_forward_hook(partial(note, name)))
        model(batch.clone())
    once = [name for name in ended if name in usable and ended.count(name) == 1]
    weighted = [name for name in once if any(w.ndim > 1 for w in modules[name].parameters())]
    if not weighted:
        raise InputError(
            "no layer with weights runs exactly once and returns (batch, ...) floats; "
            "name the layers yourself, as in model.named_modules()"
        )
    first = weighted[0]
    # A block must add weights of its own: the first layer's activation alone is no second stage.
    later = once[once.index(weighted[1]) :] if len(weighted) > 1 else []
    blocks = [n for n in propose_layers(model, [batch], {}) if not first.startswith(f"{n}.")]
    return [first, *[name for name in blocks if name in later][:1]]
