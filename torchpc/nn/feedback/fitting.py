"""The small Adam loop behind `fit_decoders` and `fit_mixing`, and the data that they take."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import torch
from torch import Tensor, nn

from torchpc._checks import require_count, require_positive
from torchpc.errors import DivergenceError, InputError
from torchpc.nn.feedback.taps import first_tensor

_BATCH_SIZE = 32  # For data given as one tensor.


def listed(batches: Iterable[Any]) -> Iterable[Any]:
    """Return batches that can be gone through more than once."""
    if isinstance(batches, Tensor):
        return batches.split(_BATCH_SIZE)
    return list(batches) if isinstance(batches, Iterator) else batches


def inputs_of(batch: Any) -> Tensor:
    """Return the inputs of a batch, which may come with labels."""
    if isinstance(batch, Mapping):
        raise InputError(
            "batches must be tensors or tuples, not mappings; to pass further arguments to the "
            "model, minimize loss(x, **options) yourself"
        )
    return first_tensor(batch, "an item of batches")


def add_noise(x: Tensor, most: float) -> Tensor:
    """Add Gaussian noise to each sample, from none up to `most` times the spread of the batch."""
    if not most or not x.is_floating_point():
        return x
    level = torch.rand(len(x), *[1] * (x.ndim - 1), dtype=x.dtype, device=x.device)
    return x + most * x.std() * level * torch.randn_like(x)


def minimize(
    loss_of: Callable[[Any], Tensor],
    parameters: Iterable[nn.Parameter],
    batches: Iterable[Any],
    *,
    epochs: int,
    learning_rate: float,
) -> list[float]:
    """Descend on `loss_of(batch)`, and return the mean loss of each epoch.

    The learning rate falls linearly to zero if `batches` has a length.
    """
    require_count("epochs", epochs)
    require_positive("learning_rate", learning_rate)
    if epochs > 1 and isinstance(batches, Iterator):
        raise InputError("an iterator lasts one epoch; pass a list or a DataLoader")
    learned = [parameter for parameter in parameters if parameter.requires_grad]
    if not learned:
        raise InputError("there is nothing to fit: every parameter concerned is frozen")
    if isinstance(batches, Tensor):
        batches = listed(batches)
    optimizer = torch.optim.Adam(learned, lr=learning_rate)
    updates = epochs * _length(batches)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda done: 1 - done / updates)
    history = []
    for epoch in range(epochs):
        losses: list[float] = []
        for batch in batches:
            with torch.enable_grad():
                loss = loss_of(batch)
                if not loss.isfinite():
                    raise DivergenceError(
                        f"the loss is {loss.item()} at batch {len(losses) + 1} of epoch "
                        f"{epoch + 1}; lower learning_rate"
                    )
                optimizer.zero_grad()
                loss.backward(inputs=learned)
            optimizer.step()
            torch.clear_autocast_cache()  # An enclosing autocast would keep the old weights.
            schedule.step()
            losses.append(loss.item())
        if not losses:
            raise InputError("batches is empty")
        history.append(sum(losses) / len(losses))
    optimizer.zero_grad()
    return history


def _length(batches: Iterable[Any]) -> float:
    try:
        return (isinstance(batches, Sized) and len(batches)) or float("inf")
    except TypeError:  # A DataLoader over a stream has the method but no answer.
        return float("inf")
