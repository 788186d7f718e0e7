"""Bayesian learning of parameters and log-precisions: pass by pass, or online."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpc._checks import require_count, require_positive
from torchpc.errors import DivergenceError, InputError
from torchpc.filtering.generalized import learning as generalized
from torchpc.filtering.generalized_filter import GeneralizedFilter
from torchpc.filtering.hierarchy import Hierarchy
from torchpc.filtering.kalman import learning as kalman
from torchpc.filtering.level import Values
from torchpc.filtering.passes import descend
from torchpc.filtering.posterior import Posterior, by_level
from torchpc.filtering.records import Chunk, take_chunk, unmasked
from torchpc.filtering.unknowns import Unknowns


@dataclass(frozen=True)
class Estimate:
    """A Gaussian posterior over the unknowns. With `shared=False`, the batch comes first.

    Attributes:
        means: The estimates by name, each in its tensor's shape.
        variances: Their variances; 0 for fixed entries.
        covariance: The covariance of the free entries, flattened in the order of the names.
        free_energy: About -ln p(y | model) with the unknowns integrated out, at the start of
            each pass, (passes,). The last one compares models.
        converged: Whether one more step promised less than `tolerance`.
    """

    means: dict[str, Tensor]
    variances: dict[str, Tensor]
    covariance: Tensor
    free_energy: Tensor
    converged: Tensor


@dataclass(frozen=True)
class OnlineEstimate:
    """The course of online learning in each record.

    Attributes:
        values: The unknowns as the rule moves them, by name, (batch, time, *shape). They forget,
            so they follow a change and never quite settle.
        means: The posterior means given every bin so far, if the unknowns are constant.
        variances: The variances of that posterior.
        posterior: The states and causes under `values`.
    """

    values: dict[str, Tensor]
    means: dict[str, Tensor]
    variances: dict[str, Tensor]
    posterior: Posterior


@torch.no_grad()
def learn_by_passes(
    model: GeneralizedFilter,
    y: Tensor,
    prior_variances: Mapping[str, Values],
    *,
    cause_prior: Tensor | None = None,
    passes: int = 16,
    tolerance: float = 0.01,
    shared: bool = True,
    mean_field: bool = False,
) -> Estimate:
    """Filter the records, take a Gauss-Newton step on the unknowns, and repeat.

    Args:
        model: The model. Its present values are the prior means.
        y: The data, (batch, time, channels).
        prior_variances: The unknowns by their name in the model, such as "levels.0.f.weight" or
            "levels.0.output_log_precision", each with one prior variance or one per entry. An
            entry whose variance is 0 stays fixed.
        cause_prior: As for `GeneralizedFilter.infer`.
        passes: The most passes over the data.
        tolerance: Stop once a step promises to lower the free energy by less, in nats.
        shared: True for one estimate from all records, which is written into the model. False
            for one per record, which leaves the model as it is.
        mean_field: True for the E and M steps of DEM, which hold the states fixed and count
            every window in full; they converge slowly and are overconfident. By default the
            states are integrated out, and a step that raises the free energy is halved.
    """
    require_count("passes", passes)
    require_positive("tolerance", tolerance, or_zero=True)
    y = torch.as_tensor(unmasked(y))
    hierarchy, chunk, unknowns = _prepare(model, y, cause_prior, prior_variances)
    count, groups = len(unknowns.prior_precision), 1 if shared else len(y)
    if model.scheme == "generalized":
        equations, prior = model._equations(hierarchy), unknowns.prior_precision
        assess = generalized.one_pass(
            equations, chunk, unknowns, groups=groups, mean_field=mean_field
        )
    elif mean_field:
        raise InputError('mean_field=True takes the steps of DEM, which need scheme="generalized"')
    else:
        settings = (model.smoothness, model.x0_variance)
        assess, prior = kalman.one_pass(hierarchy, chunk, unknowns, *settings, groups=groups)
    found = descend(
        assess, prior, groups=groups, passes=passes, tolerance=tolerance, monotone=not mean_field
    )
    offsets, curvature, history, converged = (part[0] if shared else part for part in found)
    offsets, covariance = offsets[..., :count], torch.linalg.inv(curvature)[..., :count, :count]
    if not offsets.isfinite().all():
        raise DivergenceError(
            f"learning {', '.join(prior_variances)} gave no finite step; start from values at "
            "which f and g have finite second derivatives, or lower the log-precisions"
        )
    if shared:
        unknowns.store(offsets)
    return Estimate(
        means=unknowns.values(offsets),
        variances=unknowns.spread(covariance.diagonal(0, -2, -1)),
        covariance=covariance,
        free_energy=history / (model.order + 1 if mean_field else 1),
        converged=converged,
    )


@torch.no_grad()
def learn_online(
    model: GeneralizedFilter,
    y: Tensor,
    prior_variances: Mapping[str, Values],
    *,
    cause_prior: Tensor | None = None,
    damping: float | None = None,
) -> OnlineEstimate:
    """Learn while filtering, by eqs 8, 18 and 19 of Feldman & Friston (2010):

        d theta / dt = tag,    d tag / dt = -dF/d theta - damping * tag

    F is the free energy of the present bin, with its share of the prior. Each record learns on
    its own, and the model is left as it is.

    Args:
        model: The model. Its present values are the prior means and the starting point.
        y: The data, (batch, time, channels).
        prior_variances: As for `learn_by_passes`.
        cause_prior: As for `GeneralizedFilter.infer`.
        damping: The paper's kappa: more makes learning slower and steadier. By default the
            number of bins, as in the paper.
    """
    if model.scheme != "generalized":
        raise InputError('learn_online needs scheme="generalized"; or use learn_by_passes')
    y = torch.as_tensor(unmasked(y))
    hierarchy, chunk, unknowns = _prepare(model, y, cause_prior, prior_variances)
    damping = len(chunk.bins) if damping is None else damping
    require_positive("damping", damping)
    offsets, means, covariance, beliefs, last = generalized.online(
        model._equations(hierarchy), chunk, unknowns, damping
    )
    return OnlineEstimate(
        values=unknowns.values(offsets),
        means=unknowns.values(means),
        variances=unknowns.spread(covariance.diagonal(0, -2, -1)),
        posterior=by_level(hierarchy, beliefs, chunk.state(last, model.order), y),
    )


def _prepare(
    model: GeneralizedFilter, y: Tensor, cause_prior: Tensor | None, variances: Mapping[str, Values]
) -> tuple[Hierarchy, Chunk, Unknowns]:
    hierarchy = model._hierarchy(y.device)
    return (
        hierarchy,
        take_chunk(hierarchy, model.order, y, cause_prior),
        Unknowns(hierarchy, variances),
    )
