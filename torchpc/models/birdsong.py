"""The synthetic songbird of Friston & Kiebel (2009): Lorenz attractors that sing and listen."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from torchpc._checks import require_choice
from torchpc._quantity import Quantity, require_learnable
from torchpc.filtering.generalized_filter import GeneralizedFilter
from torchpc.filtering.level import Level

_VARIANTS = ("song", "no_top_level", "first_order", "category", "chirp")
_PRECISIONS = ("output_log_precision", "state_log_precision")


def _lorenz(x: Tensor, rayleigh: Tensor | float, damping: Tensor | float) -> Tensor:
    """Return the Lorenz flow at a Prandtl number of 10."""
    x1, x2, x3 = x.unbind()
    return torch.stack([10 * (x2 - x1), (rayleigh - x3) * x1 - x2, x1 * x2 - damping * x3])


def _fast_attractor(x: Tensor, v: Tensor) -> Tensor:
    return _lorenz(x, v[0] - 4, 8 / 3) / 16


def _category_attractor(x: Tensor, v: Tensor) -> Tensor:
    return _lorenz(x, v[0] - 4, v[1]) / 16


def _slow_attractor(x: Tensor, v: Tensor) -> Tensor:
    return _lorenz(x, 32, 8 / 3) / 128


def _syrinx(x: Tensor, v: Tensor) -> Tensor:
    return x[1:]


def _control(x: Tensor, v: Tensor) -> Tensor:
    return x[2:]


class _DampedOscillator(nn.Module):
    """Two states that drive each other through `coupling`; the cause drives the first."""

    def __init__(self, learn: Collection[str]) -> None:
        super().__init__()
        value = torch.tensor([4.0, -2.0], dtype=torch.float64)
        self.coupling = Quantity("coupling", value, learn=learn, sign="any")

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        (x1, x2), (a, b) = x.unbind(), self.coupling(x).unbind()
        return torch.stack([(a * x2 - x1) / 16 + v[0], (b * x1 - x2) / 16])


class _Glide(nn.Module):
    """The loudness and pitch of a chirp, whose pitch sweeps in proportion to `glide`."""

    def __init__(self, learn: Collection[str]) -> None:
        super().__init__()
        value = torch.tensor(4.0, dtype=torch.float64)
        self.glide = Quantity("glide", value, learn=learn, sign="any")

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        return torch.stack([x[1], self.glide(x) * x[0] + 16])


class Birdsong(GeneralizedFilter):
    """A bird that hears loudness and pitch. Time is in bins of `bin_duration` seconds.

    With L(x; r, b) = (10 (x2 - x1), (r - x3) x1 - x2, x1 x2 - b x3), the variants are:

        "song"           level 2   dx/dt = L(x; 32, 8/3) / 128      v = x3
                         level 1   dx/dt = L(x; v - 4, 8/3) / 16    y = (x2, x3)
        "no_top_level"   level 1 alone, with a standard normal prior on v
        "first_order"    "song" with first derivatives only
        "category"       dx/dt = L(x; v1 - 4, v2) / 16              y = (x2, x3)
        "chirp"          dx/dt = [[-1, 4], [-2, -1]] x / 16 + (v, 0)    y = (x2, glide x1 + 16)

    "no_top_level" and "first_order" are the paper's two lesions. "chirp" is the model of its
    oddball experiment, and expects its cause as `cause_prior`.

    Args:
        variant: One of the above.
        learn: Which of "output_log_precision", "state_log_precision" (at every level) and, for
            "chirp", "glide" and "coupling" (the 4 and the -2) are parameters.
        **options: Options of `GeneralizedFilter`, in place of the variant's own.
    """

    channel_names = ("loudness", "pitch")

    def __init__(
        self, *, variant: str = "song", learn: Collection[str] = (), **options: Any
    ) -> None:
        require_choice("variant", variant, _VARIANTS)
        of_chirp = ("glide", "coupling") if variant == "chirp" else ()
        require_learnable(learn, (*_PRECISIONS, *of_chirp))

        def level(f: Any, g: Any, x0: tuple[float, ...], output: float, state: float) -> Level:
            own = [name for name in _PRECISIONS if name in learn]
            return Level(
                f=f, g=g, x0=x0, output_log_precision=output, state_log_precision=state, learn=own
            )

        settings: dict[str, Any] = {"smoothness": 1.0}
        if variant == "chirp":
            levels = [level(_DampedOscillator(learn), _Glide(learn), (0, 0), 4, 16)]
            settings |= {"v0": [0], "cause_log_precision": 16}
        elif variant == "category":
            levels = [level(_category_attractor, _syrinx, (0.9, 0.8, 2), 4, 4)]
            settings |= {"v0": [0, 0], "cause_log_precision": -2, "order": 4}
        else:
            levels = [level(_fast_attractor, _syrinx, (1, 1, 8), 1, 8)]
            settings |= {"rate": math.exp(-2), "order": 1 if variant == "first_order" else 6}
            if variant == "no_top_level":
                settings["v0"] = [0]
            else:
                levels.append(level(_slow_attractor, _control, (1, 1, 8), 8, 8))
        super().__init__(levels, **(settings | options))
        self.variant = variant
        self.bin_duration = 0.005 if variant == "chirp" else 1 / 64
