"""Ready-made bidirectional and temporal networks."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpc._checks import require_count, require_memory
from torchpc.energy.fast.residual import Scale
from torchpc.models.architectures import _activation, _require_room, _sizes
from torchpc.nn.generative import BidirectionalPC, TemporalPC

_MOST_DENSE = 3 * 32 * 32  # The dense lateral weights grow with the square of the input's size.
# Adam moves every weight alike, so these gains set how fast the layers that read pixels learn.
_INPUT_GAIN, _LOCAL_GAIN, _DENSE_GAIN = 0.35, 3.0, 0.5
_DELAY_LINE = 64


class Lateral(nn.Module):
    """Predicts each pixel from those before it in reading order.

    The prediction is a linear map of all of them, if the image has at most 3,072 values, plus a
    small network on the nearest twelve. Beyond `bounds` it rises at a twentieth of the rate.

    Args:
        shape: (channels, height, width). Other shapes count as one row of one channel.
        width: The hidden units of the small network.
        bounds: The lowest and highest value of a pixel.
    """

    before: Tensor

    def __init__(
        self, shape: Sequence[int], width: int = 12, bounds: Sequence[float] = (-math.inf, math.inf)
    ) -> None:
        super().__init__()
        require_count("lateral_width", width)
        self.shape = tuple(shape) if len(shape) == 3 else (1, 1, math.prod(shape))
        self.bounds, size = (bounds[0], bounds[1]), math.prod(shape)
        self.near, self.out = (
            nn.Conv2d(self.shape[0], width, (3, 5)),
            nn.Linear(width, self.shape[0]),
        )
        self.dense = nn.Parameter(torch.zeros(size, size)) if size <= _MOST_DENSE else None
        self.register_buffer("before", torch.arange(15).view(3, 5) < 12, persistent=False)
        nn.init.zeros_(self.out.weight)

    def forward(self, x: Tensor) -> Tensor:
        """Return the prediction, in the shape of x."""
        images = x.reshape(-1, *self.shape)
        padded = functional.pad(images, (2, 2, 2, 0))
        kernel = (self.near.weight * self.before).to(memory_format=torch.channels_last)
        hidden = functional.conv2d(padded, kernel, self.near.bias).relu_()
        mean = _LOCAL_GAIN * self.out(hidden.permute(0, 2, 3, 1))
        if self.dense is not None:
            pixels = images.permute(0, 2, 3, 1).flatten(1)
            mean = mean + _DENSE_GAIN * functional.linear(pixels, self.dense.tril(-1)).view_as(mean)
        mean = mean.permute(0, 3, 1, 2).reshape(x.shape)
        return 0.95 * functional.hardtanh(mean, *self.bounds) + 0.05 * mean


def bidirectional_mlp(
    input_shape: Sequence[int],
    outputs: int,
    *,
    widths: Sequence[int] = (256, 256),
    activation: str = "relu",
    lateral_width: int | None = 12,
    bounds: Sequence[float] = (-math.inf, math.inf),
    **options: Any,
) -> BidirectionalPC:
    """A `BidirectionalPC` whose edges are `W activation(z) + b`, with a `Lateral` edge on x.

    Args:
        input_shape: The shape of one sample, whose values should have mean 0 and variance 1.
        outputs: The number of outputs.
        widths: The number of units in each hidden layer.
        activation: As for `mlp`. It is not applied to x or y.
        lateral_width: The `width` of the lateral edge. None leaves that edge out.
        bounds: The lowest and highest value of x.
        **options: Those of `BidirectionalPC`.
    """
    require_count("outputs", outputs)
    shape = _sizes("input_shape", input_shape)
    sizes = [math.prod(shape), *_sizes("widths", widths), outputs]
    _require_room(sizes + sizes[-2::-1])
    nonlinearity = _activation(activation)
    up = [nn.Sequential(nonlinearity(), nn.Linear(a, b)) for a, b in pairwise(sizes)]
    down = [nn.Sequential(nonlinearity(), nn.Linear(b, a)) for a, b in pairwise(sizes)]
    up[0][0], down[-1][0] = nn.Flatten(), nn.Identity()
    up[0].insert(1, Scale(_INPUT_GAIN))
    down[0].append(nn.Unflatten(1, tuple(shape)))
    lateral = None if lateral_width is None else Lateral(shape, lateral_width, bounds)
    return BidirectionalPC(up, down, lateral, bounds=bounds, **options)


class _Transition(nn.Module):
    def __init__(self, linear: nn.Linear, width: int) -> None:
        super().__init__()
        size = linear.in_features
        self.linear, self.hidden, self.out = linear, nn.Linear(size, width), nn.Linear(width, size)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, z: Tensor) -> Tensor:
        return self.linear(z) + self.out(self.hidden(z).relu())


def temporal_mlp(
    channels: int, *, state_size: int | None = None, width: int | None = None, **options: Any
) -> TemporalPC:
    """A `TemporalPC` with a linear observation, and a transition A z + b + V relu(W z + c).

    Local learning sends no error back in time, so it does not discover what to remember. The state
    therefore starts as a delay line that holds the latest `state_size / channels` samples.
    The observation reads the newest, and is fixed: learning would raise its gain until nothing
    was filtered. Only that of a state smaller than a sample is learned.

    Args:
        channels: Of the signal.
        state_size: By default 64, or `channels` if that is more.
        width: The rows of W. None makes the transition linear.
        **options: Those of `TemporalPC`.
    """
    require_count("channels", channels)
    size = max(channels, _DELAY_LINE) if state_size is None else state_size
    require_count("state_size", size)
    require_count("width", 1 if width is None else width)
    weights = size * (size + channels + 2 * (width or 0))
    require_memory("this network", 16 * weights, "lower state_size or width")
    linear, observation = nn.Linear(size, size), nn.Linear(size, channels)
    with torch.no_grad():
        linear.weight.copy_(torch.eye(size + channels)[:size, channels:])
        if size >= channels:
            nn.init.eye_(observation.weight)
            observation.requires_grad_(False)
        linear.bias.zero_()
        observation.bias.zero_()
    transition = linear if width is None else _Transition(linear, width)
    return TemporalPC(transition, observation, state_size=size, **options)
