"""Feedback through the transpose of a linear or convolutional layer."""

import torch.nn.functional as F
from torch import Tensor, nn

from torchpc.errors import InputError

Affine = nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d
_CONVOLUTIONS = {
    1: (F.conv1d, F.conv_transpose1d),
    2: (F.conv2d, F.conv_transpose2d),
    3: (F.conv3d, F.conv_transpose3d),
}


class Transposed(nn.Module):
    """Predict the input of `layer` from its output, with `layer`'s own weight and no bias."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        if not isinstance(layer, Affine):
            raise InputError(
                f"only nn.Linear and nn.Conv1d, 2d or 3d can be tied, not {type(layer).__name__}; "
                "pass a feedback module"
            )
        self.layer = layer
        if not isinstance(layer, nn.Linear):
            self.padding = _padding(layer)

    @property
    def weight(self) -> Tensor:
        """(units, ...) what each unit predicts, in the layout of the feedforward weight."""
        return self.layer.weight

    def forward(self, state: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return the prediction, of the given `shape`: a stride leaves that open."""
        layer = self.layer
        if isinstance(layer, nn.Linear):
            return state @ layer.weight
        axes = zip(
            state.shape[2:], layer.stride, self.padding, layer.dilation, layer.kernel_size,
            strict=True,
        )  # fmt: skip
        least = [(n - 1) * s - 2 * p + d * (k - 1) + 1 for n, s, p, d, k in axes]
        extra = [want - have for want, have in zip(shape[2:] or least, least, strict=True)]
        transposed = _CONVOLUTIONS[len(least)][1]
        return transposed(
            state,
            layer.weight,
            None,
            layer.stride,
            self.padding,
            extra,
            layer.groups,
            layer.dilation,
        )

    def transpose(self, error: Tensor) -> Tensor:
        """Multiply by the transposed Jacobian of `forward`, with no need for autograd."""
        layer = self.layer
        if isinstance(layer, nn.Linear):
            return F.linear(error, layer.weight)
        convolve = _CONVOLUTIONS[len(layer.stride)][0]
        return convolve(
            error, layer.weight, None, layer.stride, self.padding, layer.dilation, layer.groups
        )


def require_fits(layer: nn.Module, x: Tensor) -> None:
    """Refuse a batch of the wrong shape for a linear or convolutional layer. Others pass."""
    if isinstance(layer, nn.Linear) and layer.in_features not in (0, x.shape[-1]):  # 0 is lazy.
        wanted = f"(batch, ..., {layer.in_features})"
    elif isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d) and (
        x.ndim != 2 + len(layer.stride) or layer.in_channels not in (0, x.shape[1])
    ):
        wanted = f"(batch, {layer.in_channels}{', any' * len(layer.stride)})"
    else:
        return
    raise InputError(f"PredictiveCoding cannot take shape {tuple(x.shape)}; it needs {wanted}")


def _padding(layer: nn.Conv1d | nn.Conv2d | nn.Conv3d) -> tuple[int, ...]:
    spans = [d * (k - 1) for d, k in zip(layer.dilation, layer.kernel_size, strict=True)]
    if layer.padding_mode != "zeros" or (layer.padding == "same" and any(n % 2 for n in spans)):
        raise InputError("a tied convolution needs zero padding that is equal on both sides")
    if isinstance(layer.padding, str):
        return tuple(n // 2 if layer.padding == "same" else 0 for n in spans)
    return layer.padding
