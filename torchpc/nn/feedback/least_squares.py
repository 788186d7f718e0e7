"""Solve for the weights of the built-in decoders, in one pass over the data.

An output of a transposed convolution at position stride * cell + phase is the sum over taps of
weight[phase + stride * tap] * source[cell - tap]. So each phase is a ridge regression of its own,
but for the bias that all share, and phases with the same taps and cells share a Gram matrix.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpc._checks import require_memory
from torchpc.errors import InputError
from torchpc.nn.feedback.decoders import Decoder, NonlinearDecoder

Lesson = tuple[Sequence[Tensor], Sequence[Tensor]]  # Per decoder, its source and its target.

_MOST_CELLS = 512  # Per sample. Neighboring cells of a larger map add time and little else.
_RIDGE = 0.01  # The prior's weight, in rows per unknown.
_LEAST_RIDGE = 1e-6  # Relative to the Gram matrix, whose products are rounded to float32.


@torch.no_grad()
def standardize(decoders: nn.ModuleList, lessons: Iterable[Lesson]) -> None:
    """Give each nonlinear decoder the mean and the spread of its source's channels."""
    chosen = {n: d for n, d in enumerate(decoders) if isinstance(d, NonlinearDecoder)}
    moments: dict[int, list[Tensor]] = {n: [] for n in chosen}
    for sources, targets in lessons:
        for n, decoder in chosen.items():
            source = decoder.arrange(sources[n], tuple(targets[n].shape[1:])).flatten(2)
            moments[n].append(torch.stack(torch.var_mean(source, 2, correction=0)))
    for n, decoder in chosen.items():
        if not moments[n]:
            raise InputError("batches is empty")
        variances, means = torch.cat(moments[n], 1)
        spread = (variances.mean(0) + means.var(0, correction=0)).sqrt()
        spread = spread + 1e-3 * spread.mean()  # Pretrained networks have dead channels.
        decoder.mean.copy_(means.mean(0).view_as(decoder.mean))
        decoder.spread.copy_(torch.where(spread > 0, spread, 1).view_as(decoder.spread))


@torch.no_grad()
def solve(decoders: nn.ModuleList, lessons: Iterable[Lesson]) -> None:
    """Set each built-in decoder to the weights with the least squared error."""
    problems = {n: _Problem(d) for n, d in enumerate(decoders) if isinstance(d, Decoder)}
    for sources, targets in lessons:
        for n, problem in problems.items():
            with torch.autocast(sources[n].device.type, enabled=False):
                problem.add(sources[n], targets[n].to(sources[n].dtype))
    for problem in problems.values():
        problem.solve()


class _Problem:
    """The normal equations of one decoder."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self.groups: list[_Group] = []

    def add(self, source: Tensor, target: Tensor) -> None:
        decoder, conv = self.decoder, self.decoder.map
        features = decoder.features(source, tuple(target.shape[1:]))
        target = target.movedim(-1, 1) if decoder.target_last else target
        target = target.unsqueeze(-1).flatten(2) if decoder.flat else target
        axes = list(zip(conv.stride, conv.kernel_size, strict=True))
        full = [(n - 1) * s + k for n, (s, k) in zip(features.shape[2:], axes, strict=True)]
        margins = decoder.margins(full, target.shape[2:])
        if margins is None:  # The decoder resamples; the reverse is close, though not exact.
            target, margins = F.interpolate(target, full, mode="area"), [0] * len(full)
        if not self.groups:
            sizes = zip(axes, margins, target.shape[2:], strict=True)
            alike = [_alike_phases(*axis, margin, size) for axis, margin, size in sizes]
            self.groups = [_Group(conv, phases) for phases in itertools.product(*alike)]
            require_memory(
                f"solving for a decoder of {conv.in_channels} channels",
                32 * sum(group.unknowns**2 for group in self.groups),
                'name narrower layers, or pass method="adam"',
            )
        for group in self.groups:
            group.add(features, target, margins)

    def solve(self) -> None:
        if not self.groups:
            raise InputError("batches is empty")
        conv = self.decoder.map
        # Each group's weights are `free - bias * per_bias`, which leaves one equation for the bias.
        parts = [group.solve() for group in self.groups]
        excess: Any = 0
        slope: Any = 0
        for group, (free, per_bias) in zip(self.groups, parts, strict=True):
            sums, rows = group.gram[-1, :-1], group.gram[-1, -1]
            excess += (group.cross[-1] - sums @ free).view(-1, conv.out_channels).sum(0)
            slope += len(group.phases) * (rows - sums @ per_bias)
        bias = excess / slope
        conv.bias.copy_(bias)
        for group, (free, per_bias) in zip(self.groups, parts, strict=True):
            weights = free - per_bias[:, None] * bias.repeat(len(group.phases))
            weights = weights.view(len(group.taps), conv.in_channels, len(group.phases), -1)
            places = group.taps[:, None] * group.stride + group.phases
            conv.weight[:, :, *places.unbind(-1)] = weights.permute(1, 3, 0, 2).to(conv.weight)


class _Group:
    """Phases that are regressed on the same features. Its sums are float64, on the CPU."""

    def __init__(self, conv: Any, phases: Sequence[list[int]]) -> None:
        axes = zip(phases, conv.stride, conv.kernel_size, strict=True)
        self.taps = _grid(range(math.ceil((k - alike[0]) / s)) for alike, s, k in axes)
        self.phases, self.stride = _grid(phases), torch.tensor(conv.stride, device="cpu")
        self.unknowns = len(self.taps) * conv.in_channels
        self.generator = torch.Generator().manual_seed(0)
        self.gram: Any = 0
        self.cross: Any = 0

    def add(self, features: Tensor, target: Tensor, margins: list[int]) -> None:
        places = self.phases - torch.tensor(margins, device="cpu")
        first = -(places[0] // self.stride)
        last = (torch.tensor(target.shape[2:], device="cpu") - 1 - places[-1]) // self.stride
        cells = _grid(range(a, b + 1) for a, b in zip(first.tolist(), last.tolist(), strict=True))
        if len(cells) > _MOST_CELLS:
            cells = cells[torch.randperm(len(cells), generator=self.generator)[:_MOST_CELLS]]
        reach = int(self.taps.max())
        padded = F.pad(features, [reach] * 2 * len(margins))
        design = F.pad(_rows(padded, cells[:, None] - self.taps + reach), (0, 1), value=1.0)
        wanted = _rows(target, cells[:, None] * self.stride + places)
        self.gram += (design.T @ design).cpu().double()
        self.cross += (design.T @ wanted).cpu().double()

    def solve(self) -> tuple[Tensor, Tensor]:
        """Return the weights without a bias, and by how much a unit of bias lowers them."""
        gram, rows = self.gram[:-1, :-1].clone(), self.gram[-1, -1].clamp(min=1)
        variance = (gram.diagonal() - (self.gram[-1, :-1] ** 2) / rows).mean().clamp(min=0)
        ridge = _RIDGE * self.unknowns / rows * variance + _LEAST_RIDGE * gram.diagonal().mean()
        gram.diagonal().add_(ridge if ridge > 0 else 1)
        solved = torch.linalg.solve(gram, torch.cat([self.cross[:-1], self.gram[:-1, -1:]], 1))
        return solved[:, :-1], solved[:, -1]


def _alike_phases(stride: int, kernel: int, margin: int, size: int) -> list[list[int]]:
    """Split the phases of one axis into runs with the same taps, first cell and last cell."""

    def kind(phase: int) -> list[int]:
        return [math.ceil((edge - phase) / stride) for edge in (kernel, margin, margin + size)]

    return [list(run) for _, run in itertools.groupby(range(stride), kind)]


def _grid(axes: Iterable[Sequence[int]]) -> Tensor:
    """Return every combination of the axes' values, (points, axes)."""
    values = [torch.tensor(axis, dtype=torch.long, device="cpu") for axis in axes]
    return torch.cartesian_prod(*values).view(-1, len(values))


def _rows(maps: Tensor, places: Tensor) -> Tensor:
    """Read (batch, channels, ...) at (cells, n, axes), as (batch * cells, n * channels)."""
    index: Any = (slice(None), *places.unbind(-1))
    return maps.movedim(1, -1)[index].flatten(2).flatten(0, 1)
