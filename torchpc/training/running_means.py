"""Means over an epoch that cost a step one addition; `self.log` would cost a tenth of the step."""

from collections import Counter

import torch
from lightning import Trainer
from torch import Tensor


class RunningMeans:
    """Sums by name, which stay on their device."""

    def __init__(self) -> None:
        self._totals: dict[str, Tensor] = {}
        self._counts: Counter[str] = Counter()

    def __contains__(self, name: str) -> bool:
        return name in self._totals

    def add(self, name: str, total: Tensor, count: int) -> None:
        """Add the sum of `count` samples' values, of any shape."""
        self._totals[name] = self._totals.get(name, 0) + total.detach()
        self._counts[name] += count

    def pop(self, name: str, trainer: Trainer) -> Tensor:
        """Return the mean over all samples and processes, and start anew."""
        total = self._totals.pop(name)
        count = torch.tensor(self._counts.pop(name), device=total.device)
        total, count = (trainer.strategy.reduce(part, reduce_op="sum") for part in (total, count))
        return total / count
