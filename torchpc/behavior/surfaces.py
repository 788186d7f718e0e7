"""A model's predictions as a cheap, differentiable function of its parameters.

A surface blends simulations made at a few positions in the unit cube of the free parameters. The
many refits of a bootstrap or a cross-validation run on it, and so need no simulations of their own.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchpc.behavior.likelihood import Distribution

Simulate = Callable[[np.ndarray], Distribution]


class Surface(ABC):
    """A weighted sum of distributions, whose weights depend on the position."""

    limits: np.ndarray
    """(parameters, 2): the box in which the surface may be used."""

    def __init__(self, simulate: Simulate, positions: np.ndarray) -> None:
        self.positions = positions
        simulated = [simulate(position) for position in positions]
        self._shape = simulated[0].mass.shape
        self._terms = torch.stack(
            [torch.cat([part.flatten() for part in one]) for one in simulated]
        )

    def __call__(self, position: Tensor) -> Distribution:
        """Return the distribution at `position`."""
        mass, log_mean, log_variation = (self._weights(position) @ self._terms).split(
            [self._shape.numel(), 1, 1]
        )
        return Distribution(mass.view(self._shape), log_mean[0], log_variation[0])

    @abstractmethod
    def _weights(self, position: Tensor) -> Tensor: ...


class Grid(Surface):
    """Multilinear interpolation over the whole cube, with `levels` values per parameter."""

    def __init__(self, simulate: Simulate, parameters: int, levels: int) -> None:
        nodes = np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=parameters)))
        super().__init__(simulate, nodes)
        self.limits = np.tile([0.0, 1.0], (parameters, 1))
        self._nodes = torch.from_numpy(nodes)
        self._spacing = 1 / (levels - 1)

    def _weights(self, position: Tensor) -> Tensor:
        # Off the nodes by a hair, because on them the tents have no slope to follow.
        distance = (position * (1 - 3e-9) + 1e-9 - self._nodes).abs() / self._spacing
        return (1 - distance).clamp_min(0).prod(1)


class Quadratic(Surface):
    """A least-squares quadratic through simulations in the box `center + axes @ [-1, 1]`.

    It makes twice as many simulations as it has terms, and also uses those `earlier` positions that
    lie in the box, so it averages away much of their noise.
    """

    def __init__(
        self, simulate: Simulate, center: np.ndarray, axes: np.ndarray, earlier: list[np.ndarray]
    ) -> None:
        size = len(center)
        self._center = torch.from_numpy(center)
        self._to_box = torch.from_numpy(np.linalg.inv(axes))
        self._pairs = torch.triu_indices(size + 1, size + 1)
        even = qmc.Halton(size, rng=len(earlier)).random(2 * self._pairs.shape[1])
        # Crowding the faces, as Chebyshev nodes do, keeps the noise low out there.
        self.added = list((center + np.cos(np.pi * even) @ axes.T).clip(0, 1))
        positions = np.array(self.added + [old for old in earlier if self.offset(old) < 1.1])
        super().__init__(simulate, positions)
        design = torch.stack([self._weights(position) for position in torch.from_numpy(positions)])
        self._terms = torch.linalg.pinv(design, rtol=1e-4) @ self._terms
        reach = 1.2 * np.linalg.norm(axes, axis=1)
        self.limits = np.stack([center - reach, center + reach], axis=1).clip(0, 1)

    def offset(self, position: np.ndarray) -> float:
        """Return how far out `position` lies: 0 at the center, 1 on a face of the box."""
        return float((self._to_box @ (torch.from_numpy(position) - self._center)).abs().max())

    def _weights(self, position: Tensor) -> Tensor:
        linear = torch.cat([position.new_ones(1), self._to_box @ (position - self._center)])
        return linear[self._pairs[0]] * linear[self._pairs[1]]
