"""Ranking models that were fitted to the same trials."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchpc.behavior.fitting import Fit
from torchpc.errors import InputError

# A lead counts from two standard errors, and never below two nats (a likelihood ratio of 7).
_STANDARD_ERRORS, _LEAST_LEAD = 2.0, 2.0


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Models in order of held-out likelihood, best first.

    Attributes:
        ranking: Per model: `model`, `held_out_negative_log_likelihood`, how far it is `behind`
            the first, that gap's `standard_error`, `negative_log_likelihood`, `bic`, `bic_rank`.
        winner: The first model, or None if the data cannot tell it from another.
        verdict: The same in a sentence.
    """

    ranking: list[dict[str, Any]]
    winner: str | None
    verdict: str


def compare(fits: Iterable[Fit]) -> Comparison:
    """Rank fitted models by held-out likelihood and by BIC.

    A gap's standard error combines the spread of the trials' paired differences with both
    models' simulation errors.

    Args:
        fits: One per model; or one per model and participant, with participants in the same
            order for every model. Fits of one name are added up.
    """
    models: dict[str, list[Fit]] = {}
    for fit in fits:
        models.setdefault(fit.name, []).append(fit)
    held_out = _held_out(models)
    order = sorted(models, key=lambda name: -held_out[name].sum())
    best = order[0]
    # Participants share simulations, so their errors may all point one way.
    error = {name: sum(fit.simulation_error for fit in own) for name, own in models.items()}
    bic = {name: sum(fit.bic for fit in own) for name, own in models.items()}
    ranking: list[dict[str, Any]] = []
    for name in order:
        gap = held_out[best] - held_out[name]
        variance = len(gap) * gap.var(ddof=1) + error[best] ** 2 + error[name] ** 2
        ranking.append(
            {
                "model": name,
                "held_out_negative_log_likelihood": -float(held_out[name].sum()),
                "behind": float(gap.sum()),
                "standard_error": 0.0 if name == best else math.sqrt(variance),
                "negative_log_likelihood": sum(fit.negative_log_likelihood for fit in models[name]),
                "bic": bic[name],
                "bic_rank": 1 + sum(other < bic[name] for other in bic.values()),
            }
        )
    close = [
        row["model"]
        for row in ranking[1:]
        if row["behind"] < max(_STANDARD_ERRORS * row["standard_error"], _LEAST_LEAD)
    ]
    if close:
        verdict = f"These data cannot tell {best} from {' or '.join(close)}."
    else:
        verdict = f"{best} predicts held-out trials best, by more than two standard errors."
    lowest = min(bic, key=bic.__getitem__)
    return Comparison(ranking, None if close else best, f"{verdict} BIC favors {lowest}.")


def _held_out(models: dict[str, list[Fit]]) -> dict[str, np.ndarray]:
    if len(models) < 2:
        raise InputError(f"compare needs models of two names or more, got {list(models)}")
    times = [np.concatenate([fit.observed.reaction_time for fit in own]) for own in models.values()]
    if not all(np.array_equal(times[0], other) for other in times[1:]):
        raise InputError("the models were fitted to different trials, so they cannot be compared")
    joined = {}
    for name, own in models.items():
        parts = [fit.held_out for fit in own if fit.held_out is not None]
        if len(parts) < len(own):
            raise InputError(f"{name} was fitted without cross-validation; set folds to 2 or more")
        joined[name] = np.concatenate(parts)
    return joined
