"""Fitting one model to one set of trials."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchpc._checks import require_count
from torchpc.analysis.reaction_times import summarize_conditions
from torchpc.behavior import search
from torchpc.behavior.likelihood import (
    TIMING,
    Distribution,
    Likelihood,
    observe,
    timing_parameters,
)
from torchpc.behavior.observer import Observer
from torchpc.behavior.surfaces import Grid, Simulate
from torchpc.behavior.trials import Trials
from torchpc.errors import InputError

_MOST_CONDITIONS = 64
_TRIALS_PER_PARAMETER = 5
_PREDICTED_TRIALS = 50_000
# Multiples of `simulated_trials`: exploring can be rough, and the reported likelihood must not be.
_EXPLORING, _CHECKING = 0.25, 4
_COMMON_NOISE, _FRESH_NOISE = 0, 1


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model. Times are in seconds and densities per second.

    Attributes:
        name: The observer's.
        parameters: The free parameters, `time_scale` (seconds per unit of model time),
            `non_decision_time` and `non_decision_spread`.
        intervals: The 95% bootstrap interval of each; empty without a bootstrap.
        negative_log_likelihood: Of all trials, at the fitted parameters.
        simulation_error: Its standard error from simulating only so many trials.
        bic: The Bayesian information criterion; lower is better.
        held_out: Each trial's log-density when its fold was left out of the fit, or None.
        conditions: Per condition, the observed and fitted accuracy, mean and quantiles.
        warnings: Reasons to be careful with this fit.
        observed: The trials that were fitted.
        predicted: Many trials drawn from the fitted model, lapses included.
    """

    name: str
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    negative_log_likelihood: float
    simulation_error: float
    bic: float
    held_out: np.ndarray | None = dataclasses.field(repr=False)
    conditions: list[dict[str, Any]] = dataclasses.field(repr=False)
    warnings: list[str]
    observed: Trials = dataclasses.field(repr=False)
    predicted: Trials = dataclasses.field(repr=False)


@torch.inference_mode(False)
@torch.enable_grad()
def fit(
    observer: Observer,
    trials: Trials,
    *,
    lapse: float = 0.02,
    bootstrap: int = 200,
    folds: int = 5,
    fresh_noise: bool = True,
    seed: int = 0,
    progress: bool = False,
) -> Fit:
    """Fit a model to the reaction-time distributions of correct and wrong responses.

    Maximizes a simulated likelihood on common random numbers, in which

        reaction_time = time_scale * decision time + N(non_decision_time, non_decision_spread^2)

    Args:
        observer: The model, its inputs and its free parameters.
        trials: The data.
        lapse: The share of trials taken to be guesses at a uniformly random time.
        bootstrap: Resamples for the intervals, drawn within conditions; 0 for none.
        folds: Of the cross-validation that `compare` needs; 0 for none.
        fresh_noise: Report the likelihood and predictions of a new, larger simulation at the
            fitted parameters. If false they are interpolated, which saves that simulation.
        seed: Of the simulations and the resampling.
        progress: Show progress bars.
    """
    _check(observer, trials, bootstrap, folds, seed)
    likelihood = Likelihood(trials, lapse)
    bar = tqdm(desc=f"fitting {observer.name}", unit=" simulations", disable=not progress)

    def simulator(multiple: float, noise: int) -> Simulate:
        def simulate(position: np.ndarray) -> Distribution:
            bar.update()
            count = math.ceil(multiple * observer.simulated_trials)
            return observer._distribution(trials.conditions, position, count, (seed, noise))

        return simulate

    with bar:
        size = len(observer.free)
        if observer.grid or not size:
            grid = Grid(simulator(1, _COMMON_NOISE), size, observer.grid or 2)
            optimum = search.on_grid(likelihood, grid)
        else:
            near = search.explore(likelihood, simulator(_EXPLORING, _COMMON_NOISE), size)
            optimum = search.refine(likelihood, simulator(1, _COMMON_NOISE), near)
        objective, point = optimum.objective, optimum.point
        position = point[:-3]
        if fresh_noise:
            final = simulator(_CHECKING, _FRESH_NOISE)(position)
        else:
            final = objective.surface(torch.from_numpy(position))
    if not final.mass.sum() > 1e-6:
        raise InputError(f"{observer.name} makes no decisions; give it more steps, noise or input")

    def parameters_at(point: np.ndarray) -> dict[str, float]:
        distribution = objective.surface(torch.from_numpy(point[:-3]))
        return observer._values(point[:-3]) | timing_parameters(distribution, point[-3:])

    parameters = parameters_at(point)
    simulated = observer.simulated_trials * (_CHECKING if fresh_noise else 1)
    log_density, error = _evaluate(likelihood, final, _timing_for(final, parameters), simulated)
    rng = np.random.default_rng(seed)
    predicted = _predict(trials, likelihood, final, parameters, rng)
    held_out = log_density - _optimism(objective, point, folds, rng) if folds else None
    refits = tqdm(
        _refit_resamples(objective, point, bootstrap, rng),
        desc="bootstrap",
        total=bootstrap,
        disable=not (progress and bootstrap),
    )
    return Fit(
        name=observer.name,
        parameters=parameters,
        intervals=_intervals([parameters_at(refit) for refit in refits]),
        negative_log_likelihood=-float(log_density.sum()),
        simulation_error=error,
        bic=len(point) * math.log(len(trials)) - 2 * float(log_density.sum()),
        held_out=held_out,
        conditions=summarize_conditions(trials, predicted),
        warnings=_warnings(observer, trials, optimum, final),
        observed=trials,
        predicted=predicted,
    )


def _check(observer: Observer, trials: Trials, bootstrap: int, folds: int, seed: int) -> None:
    require_count("seed", seed, least=0)
    require_count("bootstrap", bootstrap, least=20 if bootstrap else 0)
    require_count("folds", folds, least=2 if folds else 0)
    if len(trials.conditions) > _MOST_CONDITIONS:
        raise InputError(
            f"there are {len(trials.conditions)} different conditions, and each is simulated; "
            f"check the condition column, or bin it into at most {_MOST_CONDITIONS} levels"
        )
    size = len(observer.free) + len(TIMING)
    if len(trials) < (least := max(_TRIALS_PER_PARAMETER * size, folds)):
        raise InputError(
            f"fitting {size} parameters takes {least} trials or more, got {len(trials)}"
        )
    if np.ptp(trials.reaction_time) == 0:
        raise InputError("all reaction times are equal; check the reaction-time column")


def _timing_for(distribution: Distribution, parameters: dict[str, float]) -> torch.Tensor:
    """Invert `timing_parameters`, so that a new simulation is judged without being refitted."""
    deciding = parameters["time_scale"] * math.exp(distribution.log_mean)
    mean = deciding + parameters["non_decision_time"]
    spread = math.log(parameters["non_decision_spread"] / deciding) - distribution.log_variation
    return torch.tensor([math.log(mean), deciding / mean, spread], dtype=torch.float64)


def _evaluate(
    likelihood: Likelihood, distribution: Distribution, timing: torch.Tensor, simulated: int
) -> tuple[np.ndarray, float]:
    """Return the trials' log-densities, and the delta-method simulation error of their sum."""
    mass = distribution.mass.clamp_min(0).requires_grad_()
    log_density = likelihood(distribution._replace(mass=mass), timing)
    (effect,) = torch.autograd.grad(log_density.sum(), mass)
    variance = (mass * effect**2).sum((1, 2)) - (mass * effect).sum((1, 2)) ** 2
    return log_density.detach().numpy(), math.sqrt(max(0, variance.sum().item()) / simulated)


def _predict(
    trials: Trials,
    likelihood: Likelihood,
    distribution: Distribution,
    parameters: dict[str, float],
    rng: np.random.Generator,
) -> Trials:
    index, correct, time = distribution.sample(_PREDICTED_TRIALS, rng)
    responses = observe(correct, time, parameters, likelihood.lapse, rng, likelihood.lapse_window)
    return Trials(np.array(trials.conditions)[index], *responses, conditions=trials.conditions)


def _optimism(
    objective: search.Objective, point: np.ndarray, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Return how much each trial's log-density falls when its fold is left out of the fit."""
    condition = objective.likelihood.condition
    # Dealing out each condition's shuffled trials in turn balances the folds.
    fold = np.lexsort((rng.random(len(condition)), condition)).argsort() % folds
    information = objective.information(point)
    optimism = objective(torch.from_numpy(point)).numpy()
    for left_out in (fold == index for index in range(folds)):
        refit = objective.maximize(point, information, ~left_out)
        optimism[left_out] -= objective(torch.from_numpy(refit)).numpy()[left_out]
    return optimism


def _refit_resamples(
    objective: search.Objective, point: np.ndarray, resamples: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    condition = objective.likelihood.condition
    groups = [np.flatnonzero(condition == index) for index in np.unique(condition)]
    information = objective.information(point)
    for _ in range(resamples):
        drawn = np.concatenate([rng.choice(group, len(group)) for group in groups])
        yield objective.maximize(point, information, np.bincount(drawn, minlength=len(condition)))


def _intervals(refits: list[dict[str, float]]) -> dict[str, tuple[float, float]]:
    return {
        name: tuple(np.quantile([refit[name] for refit in refits], [0.025, 0.975]).tolist())
        for name in (refits[0] if refits else ())
    }


def _warnings(
    observer: Observer,
    trials: Trials,
    optimum: search.Optimum,
    distribution: Distribution,
) -> list[str]:
    point = optimum.point
    found = [
        f"{name} lies at an end of its range {list(limits)}; widen the range or fix the parameter"
        for (name, limits), share in zip(observer.free.items(), point, strict=False)
        if not 0.005 < share < 0.995
    ]
    if point[-2] > 0.999:
        found.append("non_decision_time is 0: the model's times vary too little for these data")
    if loose := [list(observer.free)[index] for index in optimum.loose]:
        found.append(
            f"the data hardly constrain {' and '.join(loose)}, so the intervals may be too narrow; "
            f"fix {loose[-1]} before interpreting the other parameters"
        )
    if not optimum.settled:
        found.append("the search did not settle; raise simulated_trials or free fewer parameters")
    if (undecided := 1 - distribution.mass.sum((1, 2)).min().item()) > 0.02:
        found.append(f"the model leaves up to {undecided:.0%} of trials undecided; raise its steps")
    if len(trials) > len(trials.conditions) * observer.simulated_trials / 2:
        found.append("the intervals are too narrow with so few simulations; raise simulated_trials")
    if trials.correct.mean() < 0.4:
        found.append("most responses are wrong; check how correctness is coded")
    return found
