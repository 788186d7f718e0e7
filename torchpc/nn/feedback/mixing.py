"""The per-layer weights with which feedforward drive, feedback and memory are mixed."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from torchpc._checks import require_positive
from torchpc._quantity import Quantity, require_learnable
from torchpc.errors import InputError

PerLayer = float | Sequence[float] | Tensor


class Mixing(nn.Module):
    """The weights b, c and a of `add_feedback`.

    Learning scales b and c, and the three shares b, c and 1 - b - c are then divided by their
    sum. So they stay a weighted average, and a share that starts at zero stays there.
    """

    def __init__(
        self,
        layers: int,
        feedforward: PerLayer,
        feedback: PerLayer,
        correction: PerLayer,
        *,
        learn: Collection[str],
    ) -> None:
        super().__init__()
        require_learnable(learn, ("feedforward", "feedback", "correction"))
        b = _per_layer("feedforward", feedforward, layers)
        c = _per_layer("feedback", feedback, layers)
        a = _per_layer("correction", correction, layers)
        c[-1] = 0  # Nothing lies above the top layer.
        if (b + c).max() > 1 + 1e-6:
            raise InputError(f"feedforward + feedback must be at most 1, got {(b + c).max():.4g}")
        self.feedforward = Quantity("feedforward", b, learn=learn, sign="nonnegative")
        self.feedback = Quantity(
            "feedback", c, learn=learn if layers > 1 else (), sign="nonnegative"
        )
        self.memory = Quantity("memory", (1 - b - c).clamp(min=0), sign="nonnegative")
        self.correction = Quantity("correction", a, learn=learn, sign="nonnegative")

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the feedforward, feedback and correction weights, each of shape (layers,)."""
        feedforward, feedback = self.feedforward(), self.feedback()
        total = feedforward + feedback + self.memory()
        return feedforward / total, feedback / total, self.correction()


def _per_layer(name: str, value: PerLayer, layers: int) -> Tensor:
    values = torch.as_tensor(value, dtype=torch.get_default_dtype(), device="cpu").detach()
    if values.shape not in ((), (layers,)):
        raise InputError(f"{name} must be one number or one per layer ({layers}), got {value!r}")
    require_positive(name, values, or_zero=True)
    return values.expand(layers).clone()
