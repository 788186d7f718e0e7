"""A synthetic sequence task: small shapes that drift across a noisy screen."""

import torch
from torch import Tensor

from torchpc._checks import require_count, require_memory, require_positive

SIDE = 10
"""Height and width of the frames, in pixels."""

# Each shape's pixels, and how far it moves down and right in a frame.
_SHAPES = {
    "square": (("###", "#.#", "###"), (0, 1)),
    "plus": ((".#.", "###", ".#."), (1, 0)),
    "cross": (("#.#", ".#.", "#.#"), (-1, -1)),
}


def moving_shapes(
    count: int, length: int, *, noise: float = 0.2, generator: torch.Generator | None = None
) -> Tensor:
    """Draw films of one shape each, which starts anywhere and wraps around the edges.

    A square moves right, a plus down and a cross up and left, by a pixel a frame.

    Args:
        count: Number of films.
        length: Frames in each.
        noise: Standard deviation of the Gaussian noise on each pixel. A shape is 1 on 0.
        generator: Source of randomness, on the CPU. A seed gives the same films at any noise.

    Returns:
        Float32 frames, (count, length, 10, 10).
    """
    require_count("count", count)
    require_count("length", length)
    require_positive("noise", noise, or_zero=True)
    require_memory(f"making {count:,} films", 12 * count * length * SIDE**2, "ask for fewer")
    sprites = torch.zeros(len(_SHAPES), SIDE, SIDE, dtype=torch.float32)
    sprites[:, :3, :3] = torch.tensor(
        [[[pixel == "#" for pixel in row] for row in rows] for rows, _ in _SHAPES.values()]
    )
    kinds = torch.randint(len(_SHAPES), (count,), generator=generator)
    velocities = torch.tensor([velocity for _, velocity in _SHAPES.values()])[kinds, None]
    starts = torch.randint(SIDE, (count, 1, 2), generator=generator)
    corners = starts + velocities * torch.arange(length)[:, None]
    rows, columns = ((torch.arange(SIDE) - corners[..., None]) % SIDE).unbind(2)
    frames = sprites[kinds.view(-1, 1, 1, 1), rows[..., :, None], columns[..., None, :]]
    return frames + noise * torch.empty_like(frames).normal_(generator=generator)
