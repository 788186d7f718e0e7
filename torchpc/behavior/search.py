"""Maximum likelihood: a derivative-free search on simulations, then gradients on a surface.

A *position* holds the model's free parameters, scaled to the unit cube. A *point* is a position
followed by `Likelihood`'s three timing coordinates.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from scipy.stats import qmc
from torch import Tensor

from torchpc.behavior.likelihood import Distribution, Likelihood
from torchpc.behavior.surfaces import Grid, Quadratic, Simulate, Surface

_FEWEST_SURFACES, _MOST_SURFACES = 3, 7
_NEGLIGIBLE_NATS = 2.0
# A surface spans this many standard errors each way, within these shares of a parameter's range.
_STANDARD_ERRORS, _NARROWEST, _WIDEST = 4.0, 0.015, 0.3


class Objective:
    """The likelihood on a surface, as a function of a point."""

    def __init__(self, likelihood: Likelihood, surface: Surface) -> None:
        self.likelihood = likelihood
        self.surface = surface
        self.limits = np.concatenate([surface.limits, likelihood.timing_limits])

    def __call__(self, point: Tensor) -> Tensor:
        """Return the log-density of every trial."""
        return self.likelihood(self.surface(point[:-3]), point[-3:])

    def information(self, point: np.ndarray) -> np.ndarray:
        """Return the Fisher information, as the summed outer products of the trials' scores."""
        steps = 1e-3 * torch.eye(len(point), dtype=torch.float64)
        center = torch.from_numpy(point)
        scores = torch.stack([self(center + step) - self(center - step) for step in steps]) / 2e-3
        # The identity keeps a parameter without any effect from making it singular.
        return (scores @ scores.T).numpy() + np.eye(len(point))

    def maximize(
        self, start: np.ndarray, information: np.ndarray, counts: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the best point, if each trial is taken `counts` times."""
        weights = 1.0 if counts is None else torch.from_numpy(counts).double()
        axes = np.linalg.cholesky(np.linalg.inv(information))
        return _maximize(lambda point: (weights * self(point)).sum(), start, axes, self.limits)[0]


class Optimum(NamedTuple):
    """The best point of an objective, and the reasons to doubt it."""

    objective: Objective
    point: np.ndarray
    settled: bool = True
    loose: tuple[int, ...] = ()
    """The parameters whose confidence region is wider than a surface can be."""


def best_timing(likelihood: Likelihood, distribution: Distribution) -> tuple[np.ndarray, float]:
    """Return the best timing coordinates for one distribution, and their log-likelihood."""
    return _maximize(
        lambda timing: likelihood(distribution, timing).sum(),
        likelihood.first_timing(distribution),
        np.diag([0.3, 0.5, 4.0]) / math.sqrt(len(likelihood.condition)),
        likelihood.timing_limits,
    )


def on_grid(likelihood: Likelihood, grid: Grid) -> Optimum:
    """Climb from the best node of a grid."""
    fits = [best_timing(likelihood, grid(node)) for node in torch.from_numpy(grid.positions)]
    best = max(range(len(fits)), key=lambda node: fits[node][1])
    objective = Objective(likelihood, grid)
    start = np.concatenate([grid.positions[best], fits[best][0]])
    return Optimum(objective, objective.maximize(start, objective.information(start)))


def explore(likelihood: Likelihood, simulate: Simulate, size: int) -> np.ndarray:
    """Return a position near the optimum: COBYQA from the best of a spread of starts."""

    def cost(position: np.ndarray) -> float:
        return -best_timing(likelihood, simulate(position))[1]

    return optimize.minimize(
        cost,
        min(qmc.Halton(size, rng=0).random(8 * size), key=cost),
        method="COBYQA",
        bounds=[(0, 1)] * size,
        options={"initial_tr_radius": 0.15, "final_tr_radius": 0.01, "maxfev": 25 * size},
    ).x.clip(0, 1)


def refine(likelihood: Likelihood, simulate: Simulate, position: np.ndarray) -> Optimum:
    """Move a quadratic surface until it covers the optimum and its confidence region."""
    axes = 0.1 * np.eye(len(position))
    simulated: list[np.ndarray] = []
    for count in range(1, _MOST_SURFACES + 1):
        surface = Quadratic(simulate, position, axes, simulated)
        simulated += surface.added
        objective = Objective(likelihood, surface)
        timing, _ = best_timing(likelihood, surface(torch.from_numpy(position)))
        start = np.concatenate([position, timing])
        # Taken at the center: toward the faces, simulation noise would pass for information.
        information = objective.information(start)
        point = objective.maximize(start, information)
        position = point[:-3]
        gain = (objective(torch.from_numpy(point)) - objective(torch.from_numpy(start))).sum()
        # Along a flat ridge the optimum wanders with the noise, and following it gains nothing.
        reach = 0.9 if gain < _NEGLIGIBLE_NATS else 0.5
        covariance = np.linalg.inv(information)[:-3, :-3]
        if count >= _FEWEST_SURFACES and surface.offset(position) < reach:
            break
        variances, directions = np.linalg.eigh(covariance)
        axes = directions * (_STANDARD_ERRORS * np.sqrt(variances)).clip(_NARROWEST, _WIDEST)
    settled = surface.offset(position) <= 1 or bool(gain < _NEGLIGIBLE_NATS)
    loose = np.flatnonzero(_STANDARD_ERRORS * np.sqrt(covariance.diagonal()) > _WIDEST)
    return Optimum(objective, point, settled, tuple(loose.tolist()))


def _maximize(
    function: Callable[[Tensor], Tensor], start: np.ndarray, axes: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, float]:
    """Run SLSQP over `start + axes @ step`; axes of one standard error make that quick."""

    def point_at(step: np.ndarray) -> np.ndarray:
        return (start + axes @ step).clip(*limits.T)

    def cost(step: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.from_numpy(point_at(step)).requires_grad_()
        value = -function(point)
        (gradient,) = torch.autograd.grad(value, point)
        return value.item(), axes.T @ gradient.numpy()

    origin = np.zeros(len(start))
    found = optimize.minimize(
        cost,
        origin,
        jac=True,
        method="SLSQP",
        constraints=optimize.LinearConstraint(axes, *(limits.T - start)),
        options={"ftol": 1e-3, "maxiter": 60},
    )
    return point_at(found.x), -found.fun
