"""Gepperth's hierarchy written down directly: the yardstick for benchmarks and tests.

One trial at a time, one conv2d per field, and one full outer-product update per step.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional as F

GAINS = {"F": 1.0, "L": 0.95, "H": 1.3}
RESETS = {"L": 200, "F": 300}
UPWARD = [(f"F{i}", f"L{i}") for i in (1, 2, 3)] + [(f"L{i}", "H") for i in (1, 2, 3)]
DOWNWARD = [(target, source) for source, target in UPWARD]


class PlainHierarchy:
    """Seven fields of `rows` x 60 sites. The kernel is cut off `reach` columns from its center."""

    def __init__(
        self,
        *,
        rows: int = 10,
        reach: int = 18,
        noise: float = 0.11,
        learning_rate: float = 0.05 / 60,
        resets: Mapping[str, int] = RESETS,
        printed_rule: bool = False,
    ) -> None:
        self.rows, self.noise, self.learning_rate = rows, noise, learning_rate
        self.resets, self.printed_rule = resets, printed_rule
        square = torch.arange(1.0 - rows, rows)[:, None] ** 2 + torch.arange(-reach, reach + 1) ** 2
        on, off = (torch.exp(-square / (2 * s**2)) / (math.sqrt(2 * math.pi) * s) for s in (3, 6))
        self.kernel = (on - off)[None, None]
        self.weights = {edge: torch.zeros(rows * 60, rows * 60) for edge in UPWARD + DOWNWARD}

    def present(self, stimuli: Tensor, steps: int, label: int | None = None) -> dict[str, Tensor]:
        """Return the potentials after `steps` with stimuli (3, rows, 60); learn from a label."""
        names = ["F1", "F2", "F3", "L1", "L2", "L3", "H"]
        u = {name: torch.full((self.rows * 60,), -1.0) for name in names}
        if label is not None:
            truth = torch.exp(-((torch.arange(60.0) - 15 * (label + 1)) ** 2) / 2).repeat(self.rows)
        for step in range(1, steps + 1):
            f = {name: torch.sigmoid(5 * u[name]) for name in names}
            sent = dict(u) if self.printed_rule else f
            for index, name in enumerate(names):
                drive = stimuli[index].flatten() if index < 3 else torch.zeros_like(u[name])
                for edges in (UPWARD, DOWNWARD):
                    arriving = [edge for edge in edges if edge[1] == name]
                    if not arriving:
                        continue
                    products = [self.weights[edge] @ sent[edge[0]] for edge in arriving]
                    y = torch.sigmoid(sum(products[1:], products[0]) - 3.5)
                    drive = drive + y
                    if label is not None:
                        error = (truth if edges is UPWARD else f[name]) - y
                        if self.printed_rule:
                            error = 2 * error * y * (1 - y)
                        for edge in arriving:
                            self.weights[edge].addr_(error, sent[edge[0]], alpha=self.learning_rate)
                local = F.conv2d(f[name].view(1, 1, self.rows, 60), self.kernel, padding="same")
                lateral = local.flatten() - 0.0145 * f[name].sum()
                rate = -u[name] + (GAINS[name[0]] * drive).clamp(max=1) + 4 * lateral - 1
                if self.noise:
                    rate += self.noise * torch.randn_like(rate)
                u[name] = (u[name] + rate / 15).clamp(-2, 3)
                if step == self.resets.get(name[0]):
                    u[name].fill_(-1.0)
        return u
