"""A synthetic recognition task: outline shapes amid clutter, noise and occlusion."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor

from torchpc._checks import require_count, require_memory, require_positive
from torchpc.errors import InputError

SIZE = 28
"""Height and width of the images, in pixels."""

_Stroke = list[tuple[float, float]]


def _polygon(corners: int, turn: float = 0.0, radius: float = 1.0, skip: int = 1) -> _Stroke:
    angles = [2 * math.pi * (skip * corner + turn) / corners for corner in range(corners + 1)]
    return [(radius * math.sin(angle), -radius * math.cos(angle)) for angle in angles]


# Strokes through points (x, y), with y downwards, that reach about 1 from the center.
_OUTLINES: dict[str, list[_Stroke]] = {
    "circle": [_polygon(16, radius=0.9)],
    "square": [_polygon(4, turn=0.5, radius=1.1)],
    "triangle": [_polygon(3, radius=1.1)],
    "diamond": [_polygon(4)],
    "star": [_polygon(5, radius=1.1, skip=2)],
    "plus": [[(-1, 0), (1, 0)], [(0, -1), (0, 1)]],
    "cross": [[(-0.8, -0.8), (0.8, 0.8)], [(-0.8, 0.8), (0.8, -0.8)]],
    "arrow": [[(-1, 0), (1, 0)], [(0.2, -0.7), (1, 0), (0.2, 0.7)]],
    "hourglass": [[(-0.7, -0.8), (0.7, -0.8), (-0.7, 0.8), (0.7, 0.8), (-0.7, -0.8)]],
    "zigzag": [[(-1, -0.7), (-0.5, 0.7), (0, -0.7), (0.5, 0.7), (1, -0.7)]],
}
CLASS_NAMES = tuple(_OUTLINES)
"""The name of each label."""

_RADII = (6.5, 7.0, 7.5, 8.0, 8.5)  # Pixels.
_TILTS = (-12, -8, -4, 0, 4, 8, 12)  # Degrees.
_LARGEST_SHIFT = 6
_CLUTTER_REACH = 12


def make_shapes(
    count: int,
    *,
    noise: float | Sequence[float] = (0.0, 0.5),
    occlusion: float | Sequence[float] = (0.0, 0.5),
    clutter: int = 2,
    shift: int = 4,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Draw bright shapes of ten classes on black, at random positions, sizes and tilts.

    `noise` and `occlusion` are each one level, or a range (low, high) from which every image draws
    its own. The same seed gives the same scenes at all levels.

    Args:
        count: Number of images.
        noise: Standard deviation of the Gaussian noise on each pixel, before clipping to 0 to 1.
        occlusion: Width of a gray bar across the shape, as a share of the shape's width (0 to 1).
        clutter: Number of short strokes strewn over each image.
        shift: Largest distance of the shape from the center along each axis, in pixels (0 to 6).
        generator: Source of randomness, on the CPU.

    Returns:
        Float32 images (count, 1, 28, 28) in 0 to 1, and int64 labels: circle, square, triangle,
        diamond, star, plus, cross, arrow, hourglass and zigzag, from 0.
    """
    require_count("count", count)
    require_count("clutter", clutter, least=0)
    require_count("shift", shift, least=0)
    noises, occlusions = level_range("noise", noise), level_range("occlusion", occlusion)
    if occlusions[1] > 1:
        raise InputError(f"occlusion is a share from 0 to 1, got {occlusion}")
    if shift > _LARGEST_SHIFT:
        raise InputError(f"shift must be at most {_LARGEST_SHIFT} pixels, got {shift}")
    require_memory(f"making {count:,} shapes", 4 * count * SIZE**2, "ask for fewer")

    labels = torch.randint(len(CLASS_NAMES), (count,), generator=generator)
    images = torch.empty(count, 1, SIZE, SIZE, dtype=torch.float32)
    # Small blocks stay in the cache.
    for block, classes in zip(images.split(512), labels.split(512), strict=True):
        block[:, 0] = _scenes(classes, noises, occlusions, clutter, shift, generator)
    return images, labels


def level_range(name: str, level: float | Sequence[float]) -> tuple[float, float]:
    """(low, high) from one level or a range."""
    ends = tuple(level) if isinstance(level, Sequence) else (level, level)
    for end in ends:
        require_positive(name, end, or_zero=True)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"{name} must be one number or [low, high], got {level!r}")
    return ends[0], ends[1]


def _scenes(
    labels: Tensor,
    noises: tuple[float, float],
    occlusions: tuple[float, float],
    clutter: int,
    shift: int,
    generator: torch.Generator | None,
) -> Tensor:
    def whole(limit: int) -> Tensor:
        return torch.randint(limit, labels.shape, generator=generator)

    def uniform(low: float, high: float) -> Tensor:
        return torch.empty(len(labels), 1, 1).uniform_(low, high, generator=generator)

    shapes, strokes = _sprites()
    noise, occlusion = uniform(*noises), uniform(*occlusions)
    radius, tilt = whole(len(_RADII)), whole(len(_TILTS))
    down, right = whole(2 * shift + 1) - shift, whole(2 * shift + 1) - shift
    images = shapes[labels, radius, tilt, _LARGEST_SHIFT - down, _LARGEST_SHIFT - right]
    images *= uniform(0.7, 1.0)
    for _ in range(clutter):
        stroke = strokes[tuple(whole(limit) for limit in strokes.shape[:3])]
        images = torch.maximum(images, stroke.mul_(uniform(0.5, 1.0)))

    # The bar is upright or level, and lies anywhere within the shape's extent.
    upright = whole(2).bool().view(-1, 1, 1)
    reach = torch.tensor(_RADII)[radius].view(-1, 1, 1) + 1
    middle = torch.where(upright, right.view(-1, 1, 1), down.view(-1, 1, 1))
    middle = middle + uniform(-1, 1) * reach * (1 - occlusion)
    half, pixels = occlusion * reach, torch.arange(SIZE) - (SIZE - 1) / 2
    cover = (pixels + 0.5 - middle).clamp(-half, half) - (pixels - 0.5 - middle).clamp(-half, half)
    images.lerp_(images.new_tensor(0.3), torch.where(upright, cover, cover.mT).to(images.dtype))
    return images.addcmul_(torch.randn(images.shape, generator=generator), noise).clamp_(0, 1)


@cache
def _sprites() -> tuple[Tensor, Tensor]:
    """Every shape and clutter stroke, drawn once, with two axes that slide a window over it."""
    poses = [[_draw(s, r, _TILTS, _LARGEST_SHIFT) for r in _RADII] for s in _OUTLINES.values()]
    shapes = torch.stack([torch.stack(radii) for radii in poses])
    strokes = _draw([[(-1, 0), (1, 0)]], 2.5, tuple(range(0, 180, 15)), _CLUTTER_REACH)
    return (
        shapes.unfold(3, SIZE, 1).unfold(4, SIZE, 1),
        strokes.unfold(1, SIZE, 1).unfold(2, SIZE, 1),
    )


def _draw(strokes: list[_Stroke], radius: float, tilts: tuple[int, ...], margin: int) -> Tensor:
    """Smooth lines, two pixels wide, on a canvas with a margin: (tilts, side, side)."""
    axis = torch.arange(SIZE + 2 * margin) - (SIZE + 2 * margin - 1) / 2
    # Points are complex numbers x + iy, so a tilt is a product.
    turns = torch.exp(-1j * torch.deg2rad(torch.tensor(tilts) * 1.0))
    pixels = ((axis + 1j * axis[:, None]) * turns.view(-1, 1, 1))[..., None]
    ends = [(complex(*a), complex(*b)) for stroke in strokes for a, b in pairwise(stroke)]
    start, end = (radius * torch.tensor(ends)).unbind(1)
    along = ((pixels - start) / (end - start)).real.clamp(0, 1)
    distance = (pixels - start - along * (end - start)).abs().amin(-1)
    return (1.5 - distance).clamp(0, 1)
