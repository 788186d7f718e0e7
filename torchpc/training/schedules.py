"""Learning-rate schedules that span a run, however its Trainer says when to end."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from lightning import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

# The factor on the learning rate, from the step and the number of steps.
Shape = Callable[[int, int], float]


def linear(warmup: float = 0.0) -> Shape:
    """Rise during the share `warmup` of the run, then fall in a line to zero."""

    def factor(step: int, total: int) -> float:
        rising = warmup * total
        return max(0.0, min((step + 1) / max(rising, 1), (total - step) / (total - rising)))

    return factor


def cosine(step: int, total: int) -> float:
    """Fall to zero along half a cosine."""
    return (1 + math.cos(math.pi * min(step / total, 1))) / 2


def scheduled(optimizer: Optimizer, trainer: Trainer, shape: Shape) -> Any:
    """Return what `configure_optimizers` does, with a constant rate if the run has no known end."""
    total = trainer.estimated_stepping_batches  # -1 or infinite if it is unknown.
    known = 0 < total < math.inf
    if total and not known:
        warnings.warn(
            "the length of this run is unknown, so the learning rate stays constant; "
            "give the Trainer max_steps to let it follow its schedule",
            stacklevel=2,
        )
    schedule = LambdaLR(optimizer, lambda step: shape(step, int(total)) if known else 1.0)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
