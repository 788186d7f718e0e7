"""Build the decoder that predicts one layer's output from the output of the next."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpc._checks import require_memory
from torchpc._torch_internals import CONVOLUTIONS

_TRANSPOSED: dict[int, Any] = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}
_MOST_TRIMMED = 8  # How many positions unpadded convolutions may take off an axis.
_WIDE = 256  # Channels beyond which a nonlinear decoder's kernels are too costly to overlap.


class Layout(NamedTuple):
    """The shape of one sample, and whether its channels come last, as they do in tokens."""

    shape: tuple[int, ...]
    channels_last: bool

    @property
    def channels(self) -> int:
        """The number of features at each position."""
        return self.shape[-1 if self.channels_last else 0]

    @property
    def grid(self) -> tuple[int, ...]:
        """The size of each remaining axis; empty for a vector."""
        return self.shape[:-1] if self.channels_last else self.shape[1:]

    @property
    def is_tokens(self) -> bool:
        """Whether the sample is (tokens, features)."""
        return self.channels_last and len(self.shape) == 2


class LayoutFinder:
    """Tell channels first from channels last, by which kind of module handles each shape."""

    def __init__(self) -> None:
        self.channels_last: dict[tuple[int, ...], bool] = {}
        self.convolved: set[tuple[int, int]] = set()  # (axes, channels)

    @contextmanager
    def watching(self, model: nn.Module) -> Iterator[None]:
        """Take note of the shapes that pass through `model` within the block."""
        with ExitStack() as hooks:
            for module in model.modules():
                if isinstance(module, (*CONVOLUTIONS, nn.Linear, nn.LayerNorm, nn.Embedding)):
                    hooks.enter_context(module.register_forward_hook(self._note))
            yield

    def _note(self, module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        for tensor in (*inputs[:1], output):
            if isinstance(tensor, Tensor) and tensor.ndim > 1:
                shape = tuple(tensor.shape[1:])
                self.channels_last.setdefault(shape, not isinstance(module, CONVOLUTIONS))
                if isinstance(module, CONVOLUTIONS):
                    self.convolved.add((len(shape), shape[0]))

    def layout(self, tensor: Tensor) -> Layout:
        """Return the layout of a batch."""
        shape = tuple(tensor.shape[1:])
        likely = len(shape) == 2 and (2, shape[0]) not in self.convolved
        return Layout(shape, self.channels_last.get(shape, likely))


class Decoder(nn.Module):
    """A transposed convolution from `source` to `target`, with the reshaping it needs.

    Between feature maps the stride undoes the downsampling, and neighboring kernels overlap by
    two. Between token sequences each token is decoded alone. Tokens that tile an image or a map
    are folded into their grid, without the leading class tokens. A vector is a map of one position.
    """

    def __init__(self, source: Layout, target: Layout, *, overlap: int = 2) -> None:
        super().__init__()
        self.source_last, self.target_last = source.channels_last, target.channels_last
        self.patch = _patch_size(source.grid[0], target.grid) if source.is_tokens else None
        coarse, fine = source.grid, target.grid
        if self.patch:
            coarse = tuple(size // self.patch for size in fine)
        self.flat = len(coarse) != len(fine) or len(fine) not in _TRANSPOSED
        if self.flat:
            coarse, fine = (math.prod(coarse),), (math.prod(fine),)
        overlap = 0 if source.is_tokens and target.is_tokens else overlap
        axes = [_stride_and_kernel(*sizes, overlap) for sizes in zip(coarse, fine, strict=True)]
        stride, kernel = zip(*axes, strict=True)
        require_memory(
            f"a decoder from shape {source.shape} to {target.shape}",
            4 * source.channels * target.channels * math.prod(kernel),
            "add a layer between the two, or pass your own in `decoders`",
        )
        self.map = _TRANSPOSED[len(axes)](source.channels, target.channels, kernel, stride)
        # torch sizes these weights by the target's channels, far too large if those are few.
        excess = source.channels / (target.channels * math.prod(stride))
        self.map.weight.data /= max(1.0, excess) ** 0.5

    def forward(self, source: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Predict a batch whose samples have `shape`, which may differ from the example's."""
        grid = Layout(shape, self.target_last).grid
        decoded = self.map(self.features(source, shape))
        if self.flat:
            decoded = self._fit(decoded, (math.prod(grid),)).reshape(*decoded.shape[:2], *grid)
        else:
            decoded = self._fit(decoded, grid)
        return decoded.movedim(1, -1) if self.target_last else decoded

    def features(self, source: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return what the convolution takes, (batch, channels, ...), to predict `shape`."""
        return self.arrange(source, shape)

    def arrange(self, source: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Put the channels of `source` first, and its positions on the convolution's axes."""
        if self.source_last:
            source = source.movedim(-1, 1)
        if self.patch:
            patches = [size // self.patch for size in Layout(shape, self.target_last).grid]
            source = source[..., -math.prod(patches) :].unflatten(2, patches)
        return source.unsqueeze(-1).flatten(2) if self.flat else source

    def margins(self, full: Sequence[int], grid: Sequence[int]) -> list[int] | None:
        """Return where `grid` starts in the convolution's output; None if it is no crop of it."""
        spare = [have - want for have, want in zip(full, grid, strict=True)]
        fits = all(0 <= n <= size for n, size in zip(spare, self.map.kernel_size, strict=True))
        return [n // 2 for n in spare] if fits else None

    def _fit(self, decoded: Tensor, grid: tuple[int, ...]) -> Tensor:
        """Crop the overhang of the kernels, or resample if the sizes are too far apart."""
        margins = self.margins(decoded.shape[2:], grid)
        if margins is None:
            return F.interpolate(decoded, grid, mode="area")
        return decoded[:, :, *(slice(n, n + size) for n, size in zip(margins, grid, strict=True))]


class NonlinearDecoder(Decoder):
    """A `Decoder` of z and tanh(z), where z is the source standardized channel by channel.

    With both it can drop weak responses, which are mostly noise, and keep strong ones. It is still
    linear in its weights, so they can be solved for.
    """

    mean: Tensor
    spread: Tensor

    def __init__(self, source: Layout, target: Layout) -> None:
        channels = source.channels
        shape = (
            (*source.grid, 2 * channels) if source.channels_last else (2 * channels, *source.grid)
        )
        doubled = source._replace(shape=shape)
        super().__init__(doubled, target, overlap=0 if channels > _WIDE else 2)
        per_channel = (channels, *[1] * len(self.map.stride))
        self.register_buffer("mean", torch.zeros(per_channel))
        self.register_buffer("spread", torch.ones(per_channel))

    def features(self, source: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return z and tanh(z), side by side in the channels."""
        z = (self.arrange(source, shape) - self.mean) / self.spread
        return torch.cat([z, z.tanh()], 1)

    def damp(self, gradient: Tensor) -> Tensor:
        """Undo the gain that standardizing gives weak channels, which would make steps unstable."""
        scale = (self.spread / self.spread.mean()).clamp(max=1).square().flatten()
        return gradient * (
            scale if self.source_last else scale.view(-1, *[1] * (gradient.ndim - 2))
        )


def _stride_and_kernel(coarse: int, fine: int, overlap: int) -> tuple[int, int]:
    """Choose both for one axis, so that `coarse` kernels cover `fine` positions."""
    if coarse == 1:
        return fine, fine
    stride = max(1, round(fine / coarse))
    uncovered = fine - stride * coarse
    return stride, stride + (uncovered if overlap < uncovered <= _MOST_TRIMMED else overlap)


def _patch_size(tokens: int, grid: tuple[int, ...]) -> int | None:
    """Find the square patch that tiles `grid` into `tokens`, give or take a few class tokens."""
    if len(grid) < 2:
        return None
    sizes = range(1, min(grid) + 1)
    extra = {size: tokens - math.prod(side // size for side in grid) for size in sizes}
    fitting = [size for size in sizes if 0 <= extra[size] <= tokens // 2]
    # Of the patches that give as many tokens, the largest leaves the least of the grid over.
    return min(fitting, key=lambda size: (extra[size], -size), default=None)
