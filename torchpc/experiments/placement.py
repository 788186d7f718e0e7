"""Where an experiment's models run. Its stimuli, measures and figures stay on the CPU."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Result = TypeVar("Result")

_CPU = torch.device("cpu")
_device = ContextVar("device", default=_CPU)


@contextmanager
def simulating_on(device: torch.device | str) -> Iterator[None]:
    """Make the experiments that run inside simulate on `device`."""
    token = _device.set(torch.device(device))
    try:
        yield
    finally:
        _device.reset(token)


def on_device(simulate: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
    """Call a model, a method of one or a function of one on the device, and bring all back."""
    device = _device.get()
    if device == _CPU:
        return simulate(*args, **kwargs)
    if (generator := kwargs.get("generator")) is not None:
        seed = int(torch.randint(2**62, (), generator=generator))
        kwargs["generator"] = torch.Generator(device).manual_seed(seed)
    owner = getattr(simulate, "__self__", simulate)
    models = [part.to(device) for part in (owner, *args) if isinstance(part, nn.Module)]
    try:
        return _moved(simulate(*_moved(args, device), **_moved(kwargs, device)), _CPU)
    finally:
        for model in models:
            model.cpu()


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, dict):
        return {key: _moved(part, device) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(_moved(part, device) for part in value)
    if dataclasses.is_dataclass(value):
        value = copy.copy(value)
        vars(value).update(_moved(vars(value), device))
    return value
