"""Two conditions in one window: what changed, which account explains it, and how surely."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchpc.analysis.verdict import noise, rivals
from torchpc.analysis.verdict.changes import Band, Circuit, Window
from torchpc.analysis.verdict.fan import Fan
from torchpc.analysis.verdict.rivals import RIVALS

FEWEST = 4  # Participants, or blocks of trials.

_RELIABLE, _PRESENT = 0.01, 0.05  # The levels at which a difference, and a response, is not zero.
_PRECISIONS_TRIED = 12  # From its interval, for what precision can explain.
_ROUNDING = (0.01, 0.001)  # No size is surer than this, and no delay than this share of the window.


class Estimate(NamedTuple):
    """A `value` with its 95% interval, whose ends are NaN where the noise is unknown."""

    value: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        value, low, high = (format(number, spec or ".3g") for number in self)
        return value if np.isnan(self.low) else f"{value} [{low}, {high}]"


class Comparison:
    """The change from the `first` condition to the `second`, and the verdict on it.

    Args:
        first: (participants, time), over the whole epoch.
        second: The same participants in the other condition.
        window: Where to compare them.
        circuit: The model whose precision is a rival.
        band: The edges of the recording's filter, in Hz.
        smallest: The smallest scale, and delay in ms, that are of interest.
        comparisons: How many are made in all.

    Attributes:
        verdict: "precision", "scaling", "latency", "no_difference", "unexplained" or "undecided".
        reason: Why, in a sentence.
        effects: The "scale" and the "delay" in ms, measured together and by no account, and the
            "mean_difference" in the window.
        values: Each account's precision, scale or delay. A negative precision is the
            first condition's.
        nearest: The account nearest to the effects, whether or not it deserves the verdict.
        stretch: How many times slower than the circuit the recorded response is.
    """

    def __init__(
        self,
        first: np.ndarray,
        second: np.ndarray,
        window: Window,
        circuit: Circuit,
        *,
        band: Band,
        smallest: tuple[float, float],
        comparisons: int,
    ) -> None:
        self.first, self.second, self.window, self.count = first, second, window, len(first)
        self.knows_noise = self.count >= FEWEST
        self._floor = np.diag(np.square(np.multiply(_ROUNDING, (1, window.duration))))
        self.point, self._sampling = self._measure()
        self.covariance = self._sampling + self._floor
        self._reach = noise.critical_t(self.count) if self.knows_noise else np.nan
        self.effects = self._effects()

        # An account must make the stronger response from the weaker: the reverse is too easy.
        self._sign = 1 if self.point[0] >= 0 else -1
        self._weak = first if self._sign > 0 else second
        # Noise that a shape shared with its changed copy would hold the two in line.
        shape = noise.denoised_mean(self._weak)
        self.stretch = window.stretch(shape, circuit, band)
        self.fan = Fan(window, shape, circuit, self.stretch)
        limits = np.array([np.log(smallest[0]), smallest[1]])
        self._plane = rivals.Plane(self.fan.points, limits, comparisons)
        self._choice = self._plane.choose(self.point, self.covariance, max(self.count, FEWEST))
        self.nearest = RIVALS[self._choice.nearest]
        self.values, self._transfers = self._fit()
        self._leftovers = {name: list(self._leftover(name)) for name in RIVALS}
        self.verdict, self.reason = self._decide()

    def fitted_differences(self, account: str) -> np.ndarray:
        """Return second minus first as an account has it at best, (participants, time)."""
        made = self._made_by(account)
        misses = self.window.weighted(self.second - self.first - made)
        return made[np.argmin([noise.energy(rows) for rows in misses])]

    def explained(self, account: str) -> float:
        """Return the share of the difference, net of noise, that an account can explain, 0 to 1.

        It is the most that any value in the account's interval explains of the weighted waveform,
        or of the recorded one, if that share is smaller and the difference is reliable there.
        """
        return min(share for share, _ in self._leftovers[account])

    @cached_property
    def needed(self) -> dict[str, int | None]:
        """How many participants would name each account in 80% of studies with this noise.

        The effects are the smallest of interest, and the precision that enlarges as much. None
        stands for more than 1,000, or for unknown noise.
        """
        if not self.knows_noise:
            return dict.fromkeys(RIVALS)
        size, delay = self._plane.smallest
        effects = self.fan.enlarging(size), (size, 0), (0, delay)
        spread = self.count * self._sampling
        return {
            name: self._plane.participants_needed(name, np.array(effect), spread, self._floor)
            for name, effect in zip(RIVALS, effects, strict=True)
        }

    def _measure(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the point of the grand averages, and its covariance by the jackknife."""
        window, both = self.window, (self.first, self.second)
        if not self.knows_noise:
            first, second = (rows.mean(0)[None] for rows in both)
            return window.size_and_delay(first, second)[0], np.zeros((2, 2))
        first, second = map(noise.means_for_jackknife, both)
        added = [noise.noise_for_jackknife(window.weighted(rows)) for rows in both]
        points, longest = window.size_and_delay(first, second, added), window.longest_delay
        unbounded = np.diag([0, longest**2]) * (abs(points[0, 1]) >= longest)
        return points[0], noise.jackknife_covariance(points) + unbounded

    def _around(self, value: float, variance: float) -> Estimate:
        margin = self._reach * np.sqrt(variance)
        return Estimate(float(value), float(value - margin), float(value + margin))

    def _effects(self) -> dict[str, Estimate]:
        size, delay = map(self._around, self.point, self.covariance.diagonal())
        means = (self.second - self.first)[:, self.window.inside].mean(-1)
        difference = self._around(means.mean(), means.var() / max(self.count - 1, 1))
        return {"scale": _as_ratio(size), "delay": delay, "mean_difference": difference}

    def _fit(self) -> tuple[dict[str, Estimate], dict[str, np.ndarray]]:
        """Return each account's value, and filters from all over its interval."""
        size, delay = map(self._around, self.point, self.covariance.diagonal())
        sizes, delays = (
            self._sign * np.r_[x.value, np.linspace(x.low, x.high, 7 * self.knows_noise)]
            for x in (size, delay)
        )
        precision, filters = self._fit_precision()
        values = precision, _as_ratio(size), delay
        transfers = filters, np.exp(sizes.clip(-50, 50))[:, None], self.window.delay(delays)
        return dict(zip(RIVALS, values, strict=True)), dict(zip(RIVALS, transfers, strict=True))

    def _fit_precision(self) -> tuple[Estimate, np.ndarray]:
        # The fan is the weaker condition's, so the point is taken from there too.
        distance = rivals.squared_distances(
            self._sign * self.point, self.covariance, self.fan.points
        )
        near = distance.argsort()[: max(1, (distance <= distance.min() + self._reach**2).sum())]
        found = self._sign * self.fan.precisions[near]
        ends = (found.min(), found.max()) if self.knows_noise else (np.nan, np.nan)
        some = near[:: math.ceil(len(near) / _PRECISIONS_TRIED)]
        return Estimate(*map(float, (found[0], *ends))), self.fan.transfers(some)

    def _made_by(self, account: str) -> np.ndarray:
        """Return second minus first under each filter, (filters, participants, time)."""
        changed = self.window.changed(self._weak, self._transfers[account][:, None])
        return self._sign * (changed - self._weak)

    def _views(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weighting shows a fast difference in slow noise, but would hide a sustained one."""
        return self.window.weighted(rows), rows[..., self.window.inside]

    def _reliable(self, rows: np.ndarray) -> bool:
        return self.knows_noise and noise.p_of_zero(rows) < _RELIABLE / self._plane.comparisons

    def _leftover(self, account: str) -> Iterator[tuple[float, bool]]:
        """Yield the share explained in each view that counts, and whether the rest is reliable."""
        differences = self.second - self.first
        residuals = self._views(differences - self._made_by(account))
        for plain, whole in enumerate(self._views(differences)):
            reliable = self._reliable(whole)
            if reliable or not plain:
                total, rest = noise.energy(whole), min(residuals[plain], key=noise.energy)
                share = 1 - noise.energy(rest) / total if total > 0 else 0.0
                yield float(np.clip(share, 0, 1)), reliable and self._reliable(rest)

    def _decide(self) -> tuple[str, str]:
        if not self.knows_noise:
            return "undecided", (
                f"The noise is unknown: that takes at least {FEWEST} participants, or single "
                "trials."
            )
        differ = any(map(self._reliable, self._views(self.second - self.first)))
        if all(any(s < 0.5 and left for s, left in views) for views in self._leftovers.values()):
            return "unexplained", "Every account leaves most of a reliable difference."
        if any(
            noise.p_of_zero(self.window.weighted(x)) > _PRESENT for x in (self.first, self.second)
        ):
            return "undecided", "A condition has no reliable response here that could be changed."
        _, detected, apart, fits, timed, distances = self._choice
        if not detected:
            if differ:
                return "undecided", "The conditions differ, but not reliably in size or delay."
            if self._negligible():
                return "no_difference", "The intervals exclude the smallest effects of interest."
            return "undecided", "No change is reliable, but one of interest is not excluded."
        if not apart:
            nearest, second = (RIVALS[index] for index in distances.argsort()[:2])
            return "undecided", f"There is a change, but {nearest} and {second} fit about equally."
        if not fits:
            return "undecided", "Size and delay both change, in a way that no one account gives."
        if not timed:
            return "undecided", "The size changes, but a delay of interest is not excluded."
        if self.explained(self.nearest) < 0.5:
            return "undecided", f"The nearest account, {self.nearest}, explains less than half."
        return self.nearest, f"Only {self.nearest} fits the change in size and delay."

    def _negligible(self) -> bool:
        farthest = abs(self.point) + self._reach * np.sqrt(self.covariance.diagonal())
        return bool((farthest < self._plane.smallest).all())


def _as_ratio(logarithm: Estimate) -> Estimate:
    return Estimate(*np.exp(np.clip(logarithm, -50, 50)).tolist())
