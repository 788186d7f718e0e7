"""Hand-written derivatives of the common layers, which spare the relaxation an autograd graph.

A rule maps a layer's input to a `Pass`. Rules never change a tensor that they were given.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpc.energy.fast.residual import Scale

aten = torch.ops.aten
# A Python number would be made into a tensor at every call.
_MINUS_ONE = torch.tensor(-1, dtype=torch.float32, device="cpu")


class Pass(NamedTuple):
    """One evaluation of a layer, and the way back through it.

    Attributes:
        output: The layer's output.
        back: Maps a vector at the output to the transposed Jacobian times that vector.
        learn: Maps a vector at the output to `(slot, gradient)` for each of the layer's weights.
            None if the layer has no weights.
    """

    output: Tensor
    back: Callable[[Tensor], Tensor]
    learn: Callable[[Tensor], list[tuple[int, Tensor]]] | None = None


Rule = Callable[[Tensor], Pass]


class Weights(NamedTuple):
    """The tensors of a Linear or Conv2d layer, and the slots that their gradients go to."""

    forward: Tensor
    backward: Tensor  # The forward weights again, unless the feedback weights are learned.
    bias: Tensor | None
    weight_slots: tuple[int, ...]
    bias_slots: tuple[int, ...]


def linear(weights: Weights, x: Tensor) -> Pass:
    """The rule for `nn.Linear`."""

    def learn(delta: Tensor) -> list[tuple[int, Tensor]]:
        rows = delta.reshape(-1, delta.shape[-1])
        gradients = [(slot, rows.sum(0)) for slot in weights.bias_slots]
        if weights.weight_slots:
            gradient = rows.T @ x.reshape(-1, x.shape[-1])
            gradients += [(slot, gradient) for slot in weights.weight_slots]
        return gradients

    if torch.compiler.is_compiling() and weights.bias is not None and x.is_cpu:
        # The next fused kernel adds the bias for free, where `addmm` would first copy it out.
        product = functional.linear(x, weights.forward)
        output = product + weights.bias.to(product.dtype)
    else:
        output = functional.linear(x, weights.forward, weights.bias)
    return Pass(output, lambda delta: delta @ weights.backward, learn)


def convolution(weights: Weights, geometry: tuple[Any, Any, Any, int], x: Tensor) -> Pass:
    """The rule for `nn.Conv2d`; `geometry` is its stride, padding, dilation and groups."""
    stride, padding, dilation, groups = geometry
    output = functional.conv2d(x, weights.forward, weights.bias, *geometry)

    def derivatives(delta: Tensor, wanted: list[bool]) -> Sequence[Tensor]:
        operands = delta, x.to(delta.dtype), weights.backward.to(delta.dtype)
        return aten.convolution_backward(
            *operands, [delta.shape[1]], stride, padding, dilation, False, [0, 0], groups, wanted
        )

    def learn(delta: Tensor) -> list[tuple[int, Tensor]]:
        _, kernel, bias = derivatives(delta, [False, True, weights.bias is not None])
        gradients = [(slot, bias) for slot in weights.bias_slots]
        return gradients + [(slot, kernel) for slot in weights.weight_slots]

    return Pass(output, lambda delta: derivatives(delta, [True, False, False])[0], learn)


def _identity(layer: nn.Identity, x: Tensor) -> Pass:
    return Pass(x, lambda delta: delta)


def _scale(layer: Scale, x: Tensor) -> Pass:
    return Pass(x * layer.factor, lambda delta: delta * layer.factor)


def _reshape(layer: nn.Flatten | nn.Unflatten, x: Tensor) -> Pass:
    return Pass(layer.forward(x), lambda delta: delta.reshape(x.shape))


def _tanh(layer: nn.Tanh, x: Tensor) -> Pass:
    if x.is_cpu and x.dtype == torch.float32:
        # torch's CPU tanh can take as long as the matrix product before it; this is within 2e-7.
        y = (x + x).sigmoid_()
        y = 2 * y - 1 if torch.compiler.is_compiling() else torch.add(_MINUS_ONE, y, alpha=2, out=y)
    else:
        y = x.tanh()
    return Pass(y, lambda delta: aten.tanh_backward.default(delta, y))


def _sigmoid(layer: nn.Sigmoid, x: Tensor) -> Pass:
    y = x.sigmoid()
    return Pass(y, lambda delta: aten.sigmoid_backward.default(delta, y))


def _relu(layer: nn.ReLU, x: Tensor) -> Pass:
    y = x.relu()
    return Pass(y, lambda delta: aten.threshold_backward.default(delta, y, 0))


def _leaky_relu(layer: nn.LeakyReLU, x: Tensor) -> Pass:
    slope = layer.negative_slope
    y = functional.leaky_relu(x, slope)
    return Pass(y, lambda delta: aten.leaky_relu_backward.default(delta, x, slope, False))


def _gelu(layer: nn.GELU, x: Tensor) -> Pass:
    form = layer.approximate
    y = functional.gelu(x, approximate=form)
    return Pass(y, lambda delta: aten.gelu_backward.default(delta, x, approximate=form))


def _silu(layer: nn.SiLU, x: Tensor) -> Pass:
    return Pass(functional.silu(x), lambda delta: aten.silu_backward.default(delta, x))


def _pair(size: Any) -> list[int]:
    return [size, size] if isinstance(size, int) else list(size)


def _max_pool(layer: nn.MaxPool2d, x: Tensor) -> Pass:
    sizes = layer.kernel_size, layer.stride, layer.padding, layer.dilation
    kernel, stride, padding, dilation = (_pair(size) for size in sizes)
    adjacent = stride == kernel and padding == [0, 0] and dilation == [1, 1]
    whole = x.shape[-2] % kernel[0] == 0 and x.shape[-1] % kernel[1] == 0
    if adjacent and whole and torch.compiler.is_compiling():
        return _max_of_tiles(x, *kernel)
    window = kernel, stride, padding, dilation, layer.ceil_mode
    y, winners = aten.max_pool2d_with_indices(x, *window)
    return Pass(y, lambda delta: aten.max_pool2d_with_indices_backward(delta, x, *window, winners))


def _max_of_tiles(x: Tensor, height: int, width: int) -> Pass:
    """Max pooling in a form that the compiler can vectorize. The first of equal values wins."""
    # Channels go last, as in the compiler's convolutions.
    tiles = x.movedim(-3, -1).unflatten(-2, (-1, width)).unflatten(-4, (-1, height))
    places = torch.arange(height * width, device=x.device).float().view(height, 1, width, 1)
    y = tiles.amax((-4, -2), keepdim=True)
    winners = places.where(tiles == y, torch.inf).amin((-4, -2), keepdim=True)

    def back(delta: Tensor) -> Tensor:
        spread = delta.movedim(-3, -1).reshape(y.shape).where(places == winners, 0)
        return spread.flatten(-5, -4).flatten(-3, -2).movedim(-1, -3)

    return Pass(y.squeeze((-4, -2)).movedim(-1, -3), back)


def _average_pool(layer: nn.AvgPool2d, x: Tensor) -> Pass:
    sizes = [_pair(size) for size in (layer.kernel_size, layer.stride, layer.padding)]
    window = *sizes, layer.ceil_mode, layer.count_include_pad, layer.divisor_override
    return Pass(layer.forward(x), lambda delta: aten.avg_pool2d_backward(delta, x, *window))


def _adaptive_average_pool(layer: nn.AdaptiveAvgPool2d, x: Tensor) -> Pass:
    return Pass(layer.forward(x), lambda delta: aten._adaptive_avg_pool2d_backward(delta, x))


WEIGHTLESS: dict[type[nn.Module], Callable[[Any, Tensor], Pass]] = {
    nn.Identity: _identity,
    Scale: _scale,
    nn.Flatten: _reshape,
    nn.Unflatten: _reshape,
    nn.Tanh: _tanh,
    nn.Sigmoid: _sigmoid,
    nn.ReLU: _relu,
    nn.LeakyReLU: _leaky_relu,
    nn.GELU: _gelu,
    nn.SiLU: _silu,
    nn.MaxPool2d: _max_pool,
    nn.AvgPool2d: _average_pool,
    nn.AdaptiveAvgPool2d: _adaptive_average_pool,
}


def chain(rules: Sequence[Rule], x: Tensor) -> Pass:
    """The rule for layers in sequence."""
    passes: list[Pass] = []
    for rule in rules:
        passes.append(rule(x))
        x = passes[-1].output

    def back(delta: Tensor) -> Tensor:
        for layer in reversed(passes):
            delta = layer.back(_like(delta, layer.output))
        return delta

    def learn(delta: Tensor) -> list[tuple[int, Tensor]]:
        gradients = []
        weighted = [index for index, layer in enumerate(passes) if layer.learn is not None]
        for index in reversed(range(weighted[0] if weighted else len(passes), len(passes))):
            layer = passes[index]
            delta = _like(delta, layer.output)
            if layer.learn is not None:
                gradients += layer.learn(delta)
            if index > weighted[0]:
                delta = layer.back(delta)
        return gradients

    return Pass(x, back, learn)


def residual(branch: Rule, x: Tensor) -> Pass:
    """The rule for `Residual`."""
    inner = branch(x)
    return Pass(x + inner.output, lambda delta: delta + inner.back(delta), inner.learn)


def _like(delta: Tensor, output: Tensor) -> Tensor:
    """Autocast gives each layer its own dtype, and derivative kernels do not mix dtypes."""
    return delta if delta.dtype == output.dtype else delta.to(output.dtype)
