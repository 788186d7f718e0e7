"""Hand-written derivatives of the common layers, which spare a relaxation the autograd graph."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpc.energy.edges import Gradients, Pass, Rule
from torchpc.energy.fast.increments import around, around_smooth
from torchpc.energy.fast.residual import Scale

aten = torch.ops.aten
# A Python number would be made into a tensor at every call.
_MINUS_ONE = torch.tensor(-1, dtype=torch.float32, device="cpu")


class Weights(NamedTuple):
    """The tensors of a Linear or Conv2d layer."""

    forward: Tensor
    backward: Tensor  # The forward weights again, unless the feedback weights are learned.
    bias: Tensor | None
    taught: tuple[Tensor, ...]  # Those of the first two that learn, both by the same gradient.
    taught_bias: tuple[Tensor, ...]


def linear(weights: Weights, x: Tensor) -> Pass:
    """The rule for `nn.Linear`."""

    def back(delta: Tensor) -> Tensor:
        return delta @ weights.backward

    def learn(delta: Tensor, x: Tensor = x) -> Gradients:
        rows = delta.reshape(-1, delta.shape[-1])
        gradients = [(bias, rows.sum(0)) for bias in weights.taught_bias]
        if weights.taught:
            gradient = rows.T @ x.reshape(-1, x.shape[-1])
            gradients += [(weight, gradient) for weight in weights.taught]
        return gradients

    def moved(shift: Tensor) -> Pass:
        return Pass(functional.linear(shift, weights.forward), back, lambda d: learn(d, x + shift))

    if torch.compiler.is_compiling() and weights.bias is not None and x.is_cpu:
        # The next fused kernel adds the bias for free, where `addmm` would first copy it out.
        product = functional.linear(x, weights.forward)
        output = product + weights.bias.to(product.dtype)
    else:
        output = functional.linear(x, weights.forward, weights.bias)
    return Pass(output, back, learn, lambda: moved)


def convolution(weights: Weights, geometry: tuple[Any, Any, Any, int], x: Tensor) -> Pass:
    """The rule for `nn.Conv2d`; `geometry` is its stride, padding, dilation and groups."""
    stride, padding, dilation, groups = geometry

    def derivatives(delta: Tensor, x: Tensor, wanted: list[bool]) -> Sequence[Tensor]:
        operands = delta, x.to(delta.dtype), weights.backward.to(delta.dtype)
        return aten.convolution_backward(
            *operands, [delta.shape[1]], stride, padding, dilation, False, [0, 0], groups, wanted
        )

    def back(delta: Tensor) -> Tensor:
        return derivatives(delta, x, [True, False, False])[0]

    def learn(delta: Tensor, x: Tensor = x) -> Gradients:
        _, kernel, bias = derivatives(delta, x, [False, True, weights.bias is not None])
        return [(b, bias) for b in weights.taught_bias] + [(w, kernel) for w in weights.taught]

    def moved(shift: Tensor) -> Pass:
        change = functional.conv2d(shift, weights.forward, None, *geometry)
        return Pass(change, back, lambda delta: learn(delta, x + shift))

    output = functional.conv2d(x, weights.forward, weights.bias, *geometry)
    return Pass(output, back, learn, lambda: moved)


def _linear_map(back: Callable[..., Tensor], layer: Any, x: Tensor) -> Pass:
    """A weightless linear layer, which treats a shift as it treats any input."""
    rule = partial(_linear_map, back, layer)
    return Pass(layer.forward(x), lambda delta: back(layer, delta, x), None, lambda: rule)


def _smooth(function: Any, derivative: Any, layer: Any, x: Tensor) -> Pass:
    """A smooth activation."""
    y = function(layer, x)

    def back(delta: Tensor) -> Tensor:
        return derivative(layer, delta, x, y)

    def prepare() -> Rule:
        return around_smooth(partial(_smooth, function, derivative, layer), x, y, back)

    return Pass(y, back, None, prepare)


def _tanh(layer: nn.Tanh, x: Tensor) -> Tensor:
    if not x.is_cpu or x.dtype != torch.float32 or torch.is_grad_enabled():
        return x.tanh()
    # torch's CPU tanh can take as long as the matrix product before it; this is within 2e-7.
    y = (x + x).sigmoid_()
    return 2 * y - 1 if torch.compiler.is_compiling() else torch.add(_MINUS_ONE, y, alpha=2, out=y)


def _rectifier(layer: nn.ReLU | nn.LeakyReLU, x: Tensor) -> Pass:
    leak = layer.negative_slope if isinstance(layer, nn.LeakyReLU) else 0

    def back(x: Tensor, delta: Tensor) -> Tensor:
        if leak:
            return aten.leaky_relu_backward.default(delta, x, leak, False)
        return aten.threshold_backward.default(delta, x, 0)

    def prepare() -> Rule:
        below, floor = x.clamp_max(0), -x.relu()

        def moved(shift: Tensor) -> Pass:
            change = torch.maximum(below + shift, floor)
            return Pass(change.lerp_(shift, leak) if leak else change, lambda d: back(x + shift, d))

        return moved

    y = functional.leaky_relu(x, leak) if leak else x.relu()
    return Pass(y, partial(back, x), None, prepare)


def _pair(size: Any) -> list[int]:
    return [size, size] if isinstance(size, int) else list(size)


def _max_pool(layer: nn.MaxPool2d, x: Tensor) -> Pass:
    sizes = layer.kernel_size, layer.stride, layer.padding, layer.dilation
    kernel, stride, padding, dilation = (_pair(size) for size in sizes)
    adjacent = stride == kernel and padding == [0, 0] and dilation == [1, 1]
    whole = x.shape[-2] % kernel[0] == 0 and x.shape[-1] % kernel[1] == 0
    if adjacent and whole and torch.compiler.is_compiling():
        y, back = _max_of_tiles(x, *kernel)
    else:
        window = kernel, stride, padding, dilation, layer.ceil_mode
        y, winners = aten.max_pool2d_with_indices(x, *window)

        def back(delta: Tensor) -> Tensor:
            return aten.max_pool2d_with_indices_backward(delta, x, *window, winners)

    def prepare() -> Rule:
        # Measured from its window's maximum, the winner is exactly 0 and keeps any shift.
        tops = functional.interpolate(y, scale_factor=tuple(kernel))
        spare = [0, x.shape[-1] - tops.shape[-1], 0, x.shape[-2] - tops.shape[-2]]
        behind = x - (tops if whole else functional.pad(tops, spare))
        return lambda shift: _max_pool(layer, behind + shift)

    return Pass(y, back, None, prepare if adjacent and x.ndim == 4 else None)


def _max_of_tiles(x: Tensor, height: int, width: int) -> tuple[Tensor, Any]:
    """Max pooling in a form that the compiler can vectorize. The first of equal values wins."""
    # Channels go last, as in the compiler's convolutions.
    tiles = x.movedim(-3, -1).unflatten(-2, (-1, width)).unflatten(-4, (-1, height))
    places = torch.arange(height * width, device=x.device).float().view(height, 1, width, 1)
    y = tiles.amax((-4, -2), keepdim=True)
    winners = places.where(tiles == y, torch.inf).amin((-4, -2), keepdim=True)

    def back(delta: Tensor) -> Tensor:
        spread = delta.movedim(-3, -1).reshape(y.shape).where(places == winners, 0)
        return spread.flatten(-5, -4).flatten(-3, -2).movedim(-1, -3)

    return y.squeeze((-4, -2)).movedim(-1, -3), back


def _average_pool_back(layer: nn.AvgPool2d, delta: Tensor, x: Tensor) -> Tensor:
    sizes = [_pair(size) for size in (layer.kernel_size, layer.stride, layer.padding)]
    window = *sizes, layer.ceil_mode, layer.count_include_pad, layer.divisor_override
    return aten.avg_pool2d_backward(delta, x, *window)


# A layer's derivative takes the layer, the vector d, the input x and, if smooth, the output y.
WEIGHTLESS: dict[type[nn.Module], Callable[[Any, Tensor], Pass]] = {
    nn.Identity: partial(_linear_map, lambda _, d, x: d),
    Scale: partial(_linear_map, lambda layer, d, x: d * layer.factor),
    nn.Flatten: partial(_linear_map, lambda _, d, x: d.reshape(x.shape)),
    nn.Unflatten: partial(_linear_map, lambda _, d, x: d.reshape(x.shape)),
    nn.AvgPool2d: partial(_linear_map, _average_pool_back),
    nn.AdaptiveAvgPool2d: partial(
        _linear_map, lambda _, d, x: aten._adaptive_avg_pool2d_backward(d, x)
    ),
    nn.MaxPool2d: _max_pool,
    nn.ReLU: _rectifier,
    nn.LeakyReLU: _rectifier,
    nn.Tanh: partial(_smooth, _tanh, lambda _, d, x, y: aten.tanh_backward.default(d, y)),
    nn.Sigmoid: partial(
        _smooth, nn.Sigmoid.forward, lambda _, d, x, y: aten.sigmoid_backward.default(d, y)
    ),
    nn.GELU: partial(
        _smooth,
        nn.GELU.forward,
        lambda layer, d, x, y: aten.gelu_backward.default(d, x, approximate=layer.approximate),
    ),
    nn.SiLU: partial(
        _smooth,
        lambda _, x: functional.silu(x),
        lambda _, d, x, y: aten.silu_backward.default(d, x),
    ),
}


def chain(rules: Sequence[Rule], x: Tensor) -> Pass:
    """The rule for layers in sequence."""
    output, passes = x, []
    for rule in rules:
        passes.append(rule(output))
        output = passes[-1][0]

    def back(delta: Tensor) -> Tensor:
        for output, back, _, _ in reversed(passes):
            # Autocast gives each layer its own dtype, and derivative kernels do not mix dtypes.
            delta = back(delta if delta.dtype == output.dtype else delta.to(output.dtype))
        return delta

    def learn(delta: Tensor) -> Gradients:
        gradients = []
        weighted = [index for index, layer in enumerate(passes) if layer.learn is not None]
        for index in reversed(range(weighted[0] if weighted else len(passes), len(passes))):
            layer = passes[index]
            delta = delta if delta.dtype == layer.output.dtype else delta.to(layer.output.dtype)
            if layer.learn is not None:
                gradients += layer.learn(delta)
            if index > weighted[0]:
                delta = layer.back(delta)
        return gradients

    def prepare() -> Rule:
        inputs = [x, *[layer.output for layer in passes]]
        return partial(chain, [around(r, [inputs[n]], passes[n]) for n, r in enumerate(rules)])

    return Pass(output, back, learn, prepare)


def residual(branch: Rule, x: Tensor) -> Pass:
    """The rule for `Residual`."""
    inner = branch(x)
    return Pass(
        x + inner.output,
        lambda delta: delta + inner.back(delta),
        inner.learn,
        lambda: partial(residual, around(branch, [x], inner)),
    )
