"""The per-layer weights with which feedforward drive, feedback and memory are mixed."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpc._checks import has_values, require_positive
from torchpc._quantity import Quantity, require_learnable
from torchpc.errors import InputError

PerLayer = float | Sequence[float] | Tensor
_OPTIONAL = ("input_feedback", "tolerance", "usual_error")  # Zero in files that lack them.


class Terms(NamedTuple):
    """The terms of a step that are worth computing.

    Attributes:
        revises_input: Whether c_0 is above zero.
        gated: Whether g can be below one.
        feeds: Per layer, whether its c is above zero.
        corrects: Likewise for a.
        depth: How many layers, from the lowest, have a state that the next step reads.
    """

    revises_input: bool
    gated: bool
    feeds: tuple[bool, ...]
    corrects: tuple[bool, ...]
    depth: int


class Mixing(nn.Module):
    """The weights b, c and a of `add_feedback`, the input's c_0, and the gate on them.

    Learning scales b and c, and the three shares b, c and 1 - b - c are then divided by their
    sum. So they stay a weighted average, and a share that starts at zero stays there.
    """

    input_feedback: Tensor
    tolerance: Tensor
    usual_error: Tensor

    def __init__(
        self,
        layers: int,
        feedforward: PerLayer,
        feedback: PerLayer,
        correction: PerLayer,
        *,
        input_feedback: float = 0.0,
        tolerance: float = 0.0,
        learn: Collection[str] = (),
    ) -> None:
        super().__init__()
        require_learnable(learn, ("feedforward", "feedback", "correction"))
        b = _per_layer("feedforward", feedforward, layers)
        c = _per_layer("feedback", feedback, layers)
        a = _per_layer("correction", correction, layers)
        c[-1] = 0  # Nothing lies above the top layer.
        if (b + c).max() > 1 + 1e-6:
            raise InputError(f"feedforward + feedback must be at most 1, got {(b + c).max():.4g}")
        require_positive("input_feedback", input_feedback, or_zero=True)
        require_positive("tolerance", tolerance, or_zero=True)
        if input_feedback > 1:
            raise InputError(f"input_feedback must be at most 1, got {input_feedback!r}")
        self.feedforward = Quantity("feedforward", b, learn=learn, sign="nonnegative")
        self.feedback = Quantity(
            "feedback", c, learn=learn if layers > 1 else (), sign="nonnegative"
        )
        self.memory = Quantity("memory", (1 - b - c).clamp(min=0), sign="nonnegative")
        self.correction = Quantity("correction", a, learn=learn, sign="nonnegative")
        for name, value in zip(_OPTIONAL, (input_feedback, tolerance, 0.0), strict=True):
            self.register_buffer(name, torch.tensor(float(value)))
        self.register_load_state_dict_pre_hook(_fill_optional)

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the feedforward, feedback and correction weights, each of shape (layers,)."""
        feedforward, feedback = self.feedforward(), self.feedback()
        total = feedforward + feedback + self.memory()
        return feedforward / total, feedback / total, self.correction()

    def gate(self, error: Tensor) -> Tensor:
        """Return g, (batch,), from the error in predicting the input."""
        tolerated = self.tolerance * self.usual_error
        excess = error.square().flatten(1).mean(1) / torch.where(tolerated > 0, tolerated, 1) - 1
        return torch.where(tolerated > 0, excess.clamp(0, 1), 1)

    def require_fixed_input(self) -> None:
        """Refuse weights that need a prediction of the input."""
        if has_values(self.tolerance) and (self.input_feedback or self.tolerance):
            raise InputError("token ids are not predicted; leave input_feedback and tolerance at 0")

    def terms(self) -> Terms:
        """Return which terms of a step can be other than zero."""
        feedforward, feedback, correction = self()
        if not has_values(feedforward):
            return Terms(
                True, True, (True,) * len(feedback), (True,) * len(feedback), len(feedback)
            )
        feeds, corrects = tuple((feedback > 0).tolist()), tuple((correction > 0).tolist())
        remembers = (feedforward < 1).tolist()
        needed = [n + 1 + feeds[n] for n in range(len(feeds)) if remembers[n] or corrects[n]]
        gated = bool(self.tolerance * self.usual_error)
        return Terms(bool(self.input_feedback), gated, feeds, corrects, max(needed, default=1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, _OPTIONAL[0]):
            for name in _OPTIONAL:
                self.register_buffer(name, self.memory.initial.new_zeros(()))
            self.register_load_state_dict_pre_hook(_fill_optional)


def _fill_optional(mixing: Mixing, weights: dict[str, Any], prefix: str, *_: Any) -> None:
    """The first release's `state_dict`s lack the weights that are off by default."""
    if f"{prefix}memory.initial" in weights:
        for name in _OPTIONAL:
            weights.setdefault(prefix + name, torch.zeros(()))


def _per_layer(name: str, value: PerLayer, layers: int) -> Tensor:
    values = torch.as_tensor(value, dtype=torch.get_default_dtype(), device="cpu").detach()
    if values.shape not in ((), (layers,)):
        raise InputError(f"{name} must be one number or one per layer ({layers}), got {value!r}")
    require_positive(name, values, or_zero=True)
    return values.expand(layers).clone()
