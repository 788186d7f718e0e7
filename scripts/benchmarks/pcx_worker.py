"""The pcx side of pc_network.py, which starts it in an environment that has pcx but not torch.

It reads one JSON request per line and answers each with one line.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
import pcx
import pcx.functional as pxf
import pcx.nn as pxnn
import pcx.predictive_coding as pxc
import pcx.utils as pxu


class Network(pxc.EnergyModule):
    """The blocks of torchpc's `mlp` or `convnet`, with tanh, on the given weights."""

    def __init__(self, weights: list[np.ndarray], biases: list[np.ndarray]) -> None:
        super().__init__()
        self.layers = []
        for weight, bias in zip(weights, biases, strict=True):
            outputs, inputs = weight.shape[:2]
            if weight.ndim == 4:
                layer = pxnn.Conv2d(inputs, outputs, 3, padding=1)
            else:
                layer = pxnn.Linear(inputs, outputs)
            layer.nn.weight.set(jax.numpy.asarray(weight))
            layer.nn.bias.set(jax.numpy.asarray(bias).reshape(layer.nn.bias.shape))
            self.layers.append(layer)
        self.pool = pxnn.MaxPool2d(2, 2)
        self.is_convolution = pcx.static(tuple(weight.ndim == 4 for weight in weights))
        self.nodes = [pxc.Vode() for _ in weights]
        self.nodes[-1].h.frozen = True

    def __call__(self, z: jax.Array, target: jax.Array | None) -> jax.Array:
        for index, (layer, node) in enumerate(zip(self.layers, self.nodes, strict=True)):
            z = self.pool(layer(z)) if self.is_convolution.get()[index] else layer(z.ravel())
            z = node(z if node is self.nodes[-1] else jax.numpy.tanh(z))
        if target is not None:
            self.nodes[-1].set("h", target)
        return z


PER_SAMPLE = pxu.M(pxc.VodeParam | pxc.VodeParam.Cache).to((None, 0))
HIDDEN = pxu.M_hasnot(pxc.VodeParam, frozen=True)


@pxf.vmap(PER_SAMPLE, in_axes=(0, 0), out_axes=0)
def clamp(x: jax.Array, y: jax.Array, *, net: Network) -> jax.Array:
    return net(x, y)


@pxf.vmap(PER_SAMPLE, in_axes=(0,), out_axes=None, axis_name="batch")
def energy(x: jax.Array, *, net: Network) -> jax.Array:
    net(x, None)
    return jax.lax.psum(net.energy(), "batch")


def slope(mask: Any, x: jax.Array, net: Network) -> Any:
    with pxu.step(net, clear_params=pxc.VodeParam.Cache):
        return pxf.value_and_grad(mask.to([False, True]))(energy)(x, net=net)[1]["net"]


@pxf.jit(static_argnums=(0, 1))
def train_step(
    steps: int, step_size: float, x: jax.Array, y: jax.Array, *, net: Network, adam: pxu.Optim
) -> None:
    with pxu.step(net, pxc.STATUS.INIT, clear_params=pxc.VodeParam.Cache):
        clamp(x, y, net=net)
    descent = pxu.Optim(lambda: optax.sgd(step_size), HIDDEN(net))
    for _ in range(steps):
        descent.step(net, slope(pxu.M_hasnot(pxc.VodeParam, frozen=True), x, net))
    adam.step(net, slope(pxu.M(pxnn.LayerParam), x, net), scale_by=1 / len(x))
    net.clear_params(pxc.VodeParam)


def load(request: dict[str, Any]) -> tuple[Callable[[int], None], dict[str, float]]:
    """Take one step, save its gradients, and return a function that takes more."""
    arrays = np.load(request["file"])
    x, y, *parameters = (arrays[f"arr_{index}"] for index in range(len(arrays)))
    x, y = jax.numpy.asarray(x), jax.numpy.asarray(y)
    net = Network(parameters[::2], parameters[1::2])
    adam = pxu.Optim(lambda: optax.adam(request["learning_rate"]), pxu.M(pxnn.LayerParam)(net))

    def train(repeats: int) -> None:
        for _ in range(repeats):
            train_step(request["steps"], request["step_size"], x, y, net=net, adam=adam)
        jax.block_until_ready(net.layers[0].nn.weight.get())

    start = time.perf_counter()
    train(1)
    first_step = time.perf_counter() - start
    # After one step, Adam's first moment is a tenth of the gradient.
    moments = adam.state.get()[0].mu.layers
    gradients = [10 * part.get() for layer in moments for part in (layer.nn.weight, layer.nn.bias)]
    np.savez(request["file"], *gradients)
    return train, {"first_step": first_step}


def main() -> None:
    train: Callable[[int], None] | None = None
    for line in sys.stdin:
        request = json.loads(line)
        if "file" in request:
            train, answer = load(request)
        else:
            assert train is not None
            clock = getattr(time, request["clock"])
            start = clock()
            train(request["repeats"])
            answer = {"seconds": (clock() - start) / request["repeats"]}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
