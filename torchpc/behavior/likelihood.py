"""The likelihood of observed trials under simulated decisions.

A model's decision after a time T, in its own unit, is observed as

    reaction_time = time_scale * T + non_decision_time + non_decision_spread * N(0, 1)

except on a share `lapse` of trials, which are guesses at a uniformly random time. The normal term
is also the kernel that makes a density of the simulated times, so no bandwidth has to be chosen.

Simulated times are binned as z-scores. The histograms then change slowly with the model's
parameters, which lets them be interpolated, and the three timing parameters only shift, stretch
and blur them, which needs no new simulation.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpc.behavior.trials import Trials
from torchpc.errors import InputError

TIMING = ("time_scale", "non_decision_time", "non_decision_spread")

_BINS, _BIN_WIDTH, _LOWEST = 640, 0.04, -9.0
# Decisions are clamped to this range, which leaves room at both ends to blur without wrapping.
_OCCUPIED = (-5.0, 13.0)
_SHORTEST_SECONDS = 1e-3


class Distribution(NamedTuple):
    """The joint distribution of a model's correctness and decision time."""

    mass: Tensor
    """(conditions, 2, bins): the share of trials that end wrongly (0) or correctly (1) per bin."""
    log_mean: Tensor
    """Of the decision times of all conditions together."""
    log_variation: Tensor
    """Of their standard deviation over their mean."""

    @classmethod
    def of(cls, correct: Tensor, time: Tensor) -> "Distribution":
        """Bin simulated trials, both (conditions, trials). Undecided ones add no mass."""
        conditions, trials = time.shape
        decided = time.isfinite()
        mass = time.new_zeros(conditions * 2 * _BINS)
        if decided.sum() < 2:
            return cls(mass.view(conditions, 2, _BINS), time.new_zeros(()), time.new_zeros(()))
        cell = (2 * torch.arange(conditions)[:, None] + correct)[decided]
        time = time[decided]
        mean = time.mean().clamp_min(1e-12)
        deviation = time.std().clamp_min(1e-3 * mean)
        below, share = _bins(((time - mean) / deviation).clamp(*_OCCUPIED))
        below = below + cell * _BINS
        mass = mass.index_add(0, below, 1 - share).index_add(0, below + 1, share) / trials
        return cls(mass.view(conditions, 2, _BINS), mean.log(), (deviation / mean).log())

    def sample(self, trials: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Draw up to `trials` decisions per condition: its index, correctness and time."""
        mass = self.mass.clamp_min(0).flatten(1).numpy()
        # Evenly spaced quantiles add no sampling error of their own.
        quantiles = (np.arange(trials) + rng.random()) / trials
        drawn = np.stack([np.searchsorted(row.cumsum(), quantiles) for row in mass])
        decided = drawn < 2 * _BINS
        correct, index = np.divmod(drawn[decided], _BINS)
        relative = 1 + math.exp(self.log_variation) * (_LOWEST + _BIN_WIDTH * index)
        return decided.nonzero()[0], correct.astype(bool), math.exp(self.log_mean) * relative


class Likelihood:
    """The log-density, per second, of each observed trial.

    It takes the timing parameters as three coordinates that are nearly independent:

        log(mean reaction time),  the share of it spent deciding,  log(spread in z-scores)
    """

    def __init__(self, trials: Trials, lapse: float) -> None:
        require_lapse(lapse)
        self.condition = np.searchsorted(trials.conditions, trials.condition)
        self.lapse = lapse
        self.lapse_window = lapse_window(trials.reaction_time)
        self._cell = torch.from_numpy(2 * self.condition + trials.correct)
        self._time = torch.from_numpy(trials.reaction_time)
        self._frequency = torch.fft.rfftfreq(_BINS, _BIN_WIDTH, dtype=torch.float64)
        low, self._median, high = np.quantile(trials.reaction_time, [0.16, 0.5, 0.84])
        self._deviation = (high - low) / 2
        self.timing_limits = np.array(
            [np.log([self._median / 3, self._median * 3]), [0.01, 1.0], np.log([_BIN_WIDTH, 2.0])]
        )

    def __call__(self, distribution: Distribution, timing: Tensor) -> Tensor:
        """Return the log-density of every trial."""
        mean, share, spread = timing[0].exp(), timing[1], timing[2].exp()
        deviation = mean * share * distribution.log_variation.exp()
        kernel = torch.exp(-2 * (math.pi * spread * self._frequency) ** 2)
        mass = torch.fft.irfft(torch.fft.rfft(distribution.mass) * kernel).clamp_min(0)
        # An extrapolated histogram may dip below 0; cutting that off must not create mass.
        mass = (mass / mass.sum((1, 2), keepdim=True).clamp_min(1)).flatten()
        score = (self._time - mean) / deviation
        inside = (score > _LOWEST) & (score < _LOWEST + (_BINS - 2) * _BIN_WIDTH)
        below, above = _bins(score * inside)
        below = below + self._cell * _BINS
        found = torch.lerp(mass.index_select(0, below), mass.index_select(0, below + 1), above)
        density = inside * found / (deviation * _BIN_WIDTH)
        guess = self.lapse / (2 * self.lapse_window)
        # The last term bounds what one outlier can cost when there are no lapses.
        return torch.log((1 - self.lapse) * density + (guess + 1e-10))

    def first_timing(self, distribution: Distribution) -> np.ndarray:
        """Return timing coordinates that roughly match the observed center and width."""
        share = self._deviation / (self._median * math.exp(distribution.log_variation))
        return np.array([math.log(self._median), share, math.log(0.4)]).clip(*self.timing_limits.T)


def timing_parameters(distribution: Distribution, timing: np.ndarray) -> dict[str, float]:
    """Return the `TIMING` parameters, in seconds, that `Likelihood`'s coordinates stand for."""
    mean = math.exp(timing[0])
    deciding = mean * float(timing[1])
    return {
        "time_scale": deciding / math.exp(distribution.log_mean),
        "non_decision_time": mean - deciding,
        "non_decision_spread": deciding * math.exp(distribution.log_variation + timing[2]),
    }


def observe(
    correct: np.ndarray,
    time: np.ndarray,
    parameters: Mapping[str, float],
    lapse: float,
    rng: np.random.Generator,
    window: float | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the correctness and reaction time (s) that decisions are observed with."""
    require_lapse(lapse)
    delay = rng.normal(
        parameters["non_decision_time"], parameters["non_decision_spread"], len(time)
    )
    seconds = parameters["time_scale"] * time + delay
    guessed = rng.random(len(time)) < lapse
    guess_time = rng.uniform(0, window or lapse_window(seconds), len(time))
    return (
        np.where(guessed, rng.random(len(time)) < 0.5, correct),
        np.where(guessed, guess_time, seconds).clip(_SHORTEST_SECONDS),
    )


def lapse_window(reaction_time: np.ndarray) -> float:
    """Return the span over which guesses fall: the longest time, rounded up to whole seconds."""
    return float(math.ceil(reaction_time.max()))


def require_lapse(lapse: float) -> None:
    """Refuse a lapse rate that is no small probability."""
    if not isinstance(lapse, int | float) or not 0 <= lapse < 0.5:
        raise InputError(f"lapse must be a share of trials from 0 to below 0.5, got {lapse!r}")


def _bins(score: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bin below each z-score, and how far the score lies toward the next."""
    place = (score - _LOWEST) / _BIN_WIDTH
    below = place.detach().floor()
    return below.long(), place - below
