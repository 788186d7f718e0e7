"""Chooses, layer by layer, between a hand-written rule and autograd."""

from collections.abc import Iterable, Iterator
from functools import partial

from torch import Tensor, nn

from torchpc.energy.fast import layers as explicit
from torchpc.energy.fast.residual import Residual
from torchpc.energy.modules import Replay
from torchpc.errors import InputError


class Plan:
    """The rules of a network's blocks for one batch.

    It is made afresh for each batch, so it follows any change to the modules.

    Args:
        blocks: The network's blocks.
        feedback: One tensor for each of `forward_weights(blocks)`, or none to use those again.

    Attributes:
        rules: One per block.
        parameters: The parameter that each gradient slot stands for. A shared one may repeat.
        replays: The layers that need autograd.
    """

    def __init__(self, blocks: Iterable[nn.Module], feedback: Iterable[Tensor] = ()) -> None:
        self.parameters: list[Tensor] = []
        self.replays: list[Replay] = []
        self._feedback = iter(feedback)
        self.rules = [self._chain(block) for block in blocks]

    def slot_of(self, parameter: Tensor) -> int:
        """Reserve a slot for a parameter's gradient."""
        self.parameters.append(parameter)
        return len(self.parameters) - 1

    def obstacle_to_compiling(self) -> str | None:
        """After a forward pass, make the autograd layers ready to be traced, or say why not."""
        for replay in self.replays:
            name = type(replay.module).__name__
            if not all(map(_is_plain, replay.module.modules())):
                return f"{name} has hooks"
            if not replay.prepare_to_compile():
                return f"{name} draws random numbers"
        return None

    def _chain(self, module: nn.Module) -> explicit.Rule:
        return partial(explicit.chain, [self._rule(layer) for layer in _layers(module)])

    def _rule(self, layer: nn.Module) -> explicit.Rule:
        if _is_plain(layer):
            if type(layer) in explicit.WEIGHTLESS:
                return partial(explicit.WEIGHTLESS[type(layer)], layer)
            if type(layer) is Residual:
                return partial(explicit.residual, self._chain(layer.branch))
            if type(layer) is nn.Linear:
                return partial(explicit.linear, self._weights(layer))
            if type(layer) is nn.Conv2d and (padding := _padding(layer)) is not None:
                geometry = layer.stride, padding, layer.dilation, layer.groups
                return partial(explicit.convolution, self._weights(layer), geometry)
        self.replays.append(Replay(layer, self.slot_of))
        return self.replays[-1]

    def _weights(self, layer: nn.Linear | nn.Conv2d) -> explicit.Weights:
        weight, bias, feedback = layer.weight, layer.bias, next(self._feedback, None)
        # Detached, so that autocast keeps no copy that an optimizer step would leave stale.
        forward = weight.detach()
        return explicit.Weights(
            forward,
            forward if feedback is None else feedback.detach(),
            None if bias is None else bias.detach(),
            self._slots(weight, feedback),
            self._slots(bias),
        )

    def _slots(self, *tensors: Tensor | None) -> tuple[int, ...]:
        return tuple(self.slot_of(t) for t in tensors if t is not None and t.requires_grad)


def forward_weights(blocks: Iterable[nn.Module]) -> Iterator[Tensor]:
    """The weights whose transposes learned feedback weights replace, in the order of a `Plan`."""
    for layer in (layer for block in blocks for layer in _layers(block)):
        if _is_plain(layer) and type(layer) is Residual:
            yield from forward_weights([layer.branch])
        elif _is_plain(layer) and (
            type(layer) is nn.Linear or (type(layer) is nn.Conv2d and _padding(layer) is not None)
        ):
            yield layer.weight
        elif any(weight.ndim > 1 for weight in layer.parameters()):
            raise InputError(
                f"cannot learn feedback weights for {type(layer).__name__}; they need plain Linear "
                "or zero-padded Conv2d layers, alone or inside nn.Sequential or Residual"
            )


def _layers(module: nn.Module) -> list[nn.Module]:
    if type(module) is nn.Sequential and _is_plain(module):
        return [layer for child in module for layer in _layers(child)]
    return [module]


def _is_plain(module: nn.Module) -> bool:
    """Whether the module does what its class says. Hooks (pruning, for one) may change that."""
    return not (
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or "forward" in module.__dict__
        or module.__dict__.get("return_indices")
    )


def _padding(layer: nn.Conv2d) -> tuple[int, ...] | None:
    """The zeros added on each side, or None if the padding is of another kind or uneven."""
    if layer.padding_mode != "zeros":
        return None
    if not isinstance(layer.padding, str):
        return layer.padding
    if layer.padding == "valid":
        return 0, 0
    spans = [gap * (size - 1) for gap, size in zip(layer.dilation, layer.kernel_size, strict=True)]
    return None if any(span % 2 for span in spans) else tuple(span // 2 for span in spans)
