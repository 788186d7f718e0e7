"""The rival accounts as places in the plane of size and delay, and the choice among them.

A point is (logarithm of the size ratio, delay in ms). No difference is the origin, scaling is one
axis and latency the other. Precision is a fan of points that are larger and earlier, or smaller
and later. An account's distance is the least squared Mahalanobis distance to a measured point.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchpc.analysis.verdict.noise import critical_t

RIVALS = ("precision", "scaling", "latency")

# Two-sided levels. Size and delay can each raise a false alarm, and a rival lies on one side only.
_DETECTING, _TELLING_APART = 0.025, 0.1
_MISFIT = 0.1  # The share of the distance from the origin by which the model's precision may miss.
_POWER, _SIMULATIONS, _MOST_PARTICIPANTS = 0.8, 500, 1000


class Choice(NamedTuple):
    """The `nearest` of `RIVALS`, by its index, and the four tests that it must pass.

    Attributes:
        detected: It is reliably nearer than no difference.
        apart: It is reliably nearer than its rivals.
        fits: It is not itself reliably off the measured point.
        timed: If it is scaling, the delay's interval excludes one of interest. Without that, any
            enlargement beyond what the model's precision can make would count as scaling.
        distances: Of each account, on the last axis.
    """

    nearest: np.ndarray
    detected: np.ndarray
    apart: np.ndarray
    fits: np.ndarray
    timed: np.ndarray
    distances: np.ndarray


@dataclass(frozen=True)
class Plane:
    """Where the accounts lie for one recording.

    Attributes:
        fan: The points of precision, (points, 2).
        smallest: The smallest size and the smallest delay that are of interest, (2,).
        comparisons: How many are made in all. They share the risk of a false alarm.
    """

    fan: np.ndarray
    smallest: np.ndarray
    comparisons: int

    def choose(self, measured: np.ndarray, covariance: np.ndarray, count: int) -> Choice:
        """Test points (..., 2) with covariances (..., 2, 2), measured on `count` participants."""
        to_fan = squared_distances(measured, covariance, self.fan)
        to_axes = (measured**2 / np.diagonal(covariance, axis1=-2, axis2=-1))[..., ::-1]
        to_origin = squared_distances(measured, covariance, np.zeros((1, 2)))[..., 0]
        distances = np.concatenate([to_fan.min(-1, keepdims=True), to_axes], -1)
        nearest, least = distances.argmin(-1), distances.min(-1)

        # All accounts meet at the origin. A change that matters has only rivals that would matter.
        values = _on_axes(measured, covariance)
        ends = np.copysign(np.maximum(abs(values), self.smallest), values)[..., None] * np.eye(2)
        far = to_fan.min(-1, keepdims=True, where=self._matter(self.fan), initial=np.inf)
        far = np.concatenate([far, squared_distances(measured, covariance, ends)], -1)
        others = np.where(self._matter(measured)[..., None], far, distances)
        second = others.min(-1, where=np.arange(len(RIVALS)) != nearest[..., None], initial=np.inf)

        tolerance = _MISFIT * to_origin * (nearest == RIVALS.index("precision"))
        longest = abs(measured[..., 1]) + critical_t(count) * np.sqrt(covariance[..., 1, 1])
        return Choice(
            nearest,
            to_origin - least > critical_t(count, _DETECTING / self.comparisons) ** 2,
            second - least > critical_t(count, _TELLING_APART) ** 2,
            least < critical_t(count, _DETECTING) ** 2 + tolerance,
            (nearest != RIVALS.index("scaling")) | (longest < self.smallest[1]),
            distances,
        )

    def participants_needed(
        self, account: str, effect: np.ndarray, spread: np.ndarray, floor: np.ndarray | float = 0
    ) -> int | None:
        """Return how many participants name `account` in 80% of studies; None if 1,000 do not.

        Args:
            account: The true one.
            effect: Its point.
            spread: The covariance of one participant's point.
            floor: What is added to the covariance of their mean, however many they are.
        """
        size = _MOST_PARTICIPANTS, _SIMULATIONS
        people = np.random.default_rng(0).multivariate_normal(effect, spread, size)

        def suffice(count: int) -> bool:
            mean = people[:count].mean(0)
            misses = people[:count] - mean
            covariance = np.einsum("nsi,nsj->sij", misses, misses) / (count * (count - 1))
            nearest, *tests, _ = self.choose(mean, covariance + floor, count)
            return bool(np.all([nearest == RIVALS.index(account), *tests], 0).mean() >= _POWER)

        counts = np.unique(np.geomspace(4, _MOST_PARTICIPANTS, 100).round().astype(int)).tolist()
        place = bisect_left(counts, True, key=suffice)
        return counts[place] if place < len(counts) else None

    def _matter(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((abs(points) >= self.smallest).any(-1))


def squared_distances(measured: np.ndarray, covariance: np.ndarray, to: np.ndarray) -> np.ndarray:
    """Return those of (..., 2), with covariance (..., 2, 2), to (points, 2), as (..., points)."""
    misses = measured[..., None, :] - to
    return np.einsum("...i,...i", misses @ np.linalg.inv(covariance), misses)


def _on_axes(measured: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the nearest size without a delay, and the nearest delay without a change of size."""
    weights = np.linalg.inv(covariance)
    return (weights @ measured[..., None])[..., 0] / np.diagonal(weights, axis1=-2, axis2=-1)
