"""Bayesian learning of parameters and log-precisions: pass by pass, or online."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpc._checks import require_count, require_memory, require_positive
from torchpc.dynamics.local_linearization import linear_response
from torchpc.errors import DivergenceError
from torchpc.filtering.generalized.coordinates import Evidence
from torchpc.filtering.generalized.equations import Equations
from torchpc.filtering.generalized.scheme import track
from torchpc.filtering.generalized.sensitivity import Sensitivity, sensitivity
from torchpc.filtering.generalized_filter import GeneralizedFilter
from torchpc.filtering.level import Values
from torchpc.filtering.posterior import Posterior, blocks, read_out
from torchpc.filtering.records import as_record, embed, result_dtype
from torchpc.filtering.unknowns import Unknowns

# A quadratic describes the free energy over about this change in a log-precision.
_LARGEST_PRECISION_STEP = 2.0
_M_STEPS = 32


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
    y = as_record(y)
    equations, unknowns = _prepare(model, y, prior_variances)
    evidence, state = embed(equations, y, cause_prior)
    prior = unknowns.prior_precision
    groups, overlap = 1 if shared else len(y), 1 if mean_field else equations.order + 1

    def assess(offsets: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the energy at `offsets`, its curvature, the step to take and the gain promised."""
        each = offsets.expand(len(y), -1)
        path, _ = track(
            equations, state.mean, evidence, system=partial(equations.system, parameters=each)
        )
        terms = _over_bins(
            equations, path, evidence, each[:, None].expand(-1, path.shape[1], -1), mean_field
        )
        terms = Sensitivity(*(part.unflatten(0, (groups, -1)) for part in terms))
        energy = terms.free_energy.sum(1) / overlap + (prior * offsets**2).sum(-1) / 2
        gradient = terms.total_gradient().sum(1) / overlap + prior * offsets
        curvature = (terms.curvature + terms.precision_curvature).sum(1) / overlap + prior.diag()
        if mean_field:
            step = _expectation_maximization(terms, offsets, prior)
        else:
            step = _trusted_step(terms, gradient, curvature, overlap)
        return energy, curvature, step, -(gradient * step).sum(-1) / 2

    offsets = prior.new_zeros(groups, len(prior))
    energy, curvature, step, gain = assess(offsets)
    history = [energy + (curvature.logdet() - prior.log().sum()) / 2]
    while len(history) < passes and (moving := gain >= tolerance).any():
        try:
            new = assess(offsets + step)
            accept = moving & (new[0].isfinite() if mean_field else new[0] < energy)
        except DivergenceError:
            new, accept = (energy, curvature, step, gain), torch.zeros_like(moving)
        shorter = torch.where(moving, 0.5, 1.0)
        offsets = offsets + step * accept[:, None]
        kept = (energy, curvature, step * shorter[:, None], gain * shorter)
        energy, curvature, step, gain = (
            torch.where(accept.view(-1, *[1] * (old.ndim - 1)), fresh, old)
            for fresh, old in zip(new, kept, strict=True)
        )
        history.append(energy + (curvature.logdet() - prior.log().sum()) / 2)

    pick = 0 if shared else slice(None)
    offsets, covariance = (offsets + step)[pick], torch.linalg.inv(curvature)[pick]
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
        free_energy=torch.stack(history, -1)[pick] * overlap / (equations.order + 1),
        converged=(gain < tolerance)[pick],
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
    y = as_record(y)
    equations, unknowns = _prepare(model, y, prior_variances)
    evidence, state = embed(equations, y, cause_prior)
    bins, prior = y.shape[1], unknowns.prior_precision
    kappa = bins if damping is None else damping
    require_positive("damping", kappa)
    sizes = [equations.coordinates, len(prior), len(prior)]
    identity = torch.eye(len(prior), dtype=prior.dtype, device=prior.device)
    damped = pad(torch.cat([identity, -kappa * identity]), (len(prior), 0))

    def system(mean: Tensor, now: Evidence) -> tuple[Tensor, ...]:
        u, offsets, tags = mean.split(sizes, -1)
        terms, errors = sensitivity(equations, u, now, offsets, mean_field=False)
        gradient = terms.total_gradient() + prior * offsets / bins
        # The observed curvature of a log-precision keeps one large error from throwing it far.
        observed = terms.slopes.mT @ (terms.squares[..., None] * terms.slopes) / 2
        curvature = terms.curvature + observed + prior.diag() / bins
        velocity = torch.cat([tags, -gradient - kappa * tags], -1)
        jacobian = damped - pad(curvature, (0, len(prior), len(prior), 0))
        learned = mean[:, sizes[0] :] + linear_response(jacobian, velocity[..., None])
        return *equations.linearize(u, now, errors), learned

    path, last = track(equations, pad(state.mean, (0, 2 * len(prior))), evidence, system=system)
    path, offsets, _ = path.split(sizes, -1)
    terms = _over_bins(equations, path, evidence, offsets, mean_field=False)
    terms = Sensitivity(*(part.unflatten(0, path.shape[:2]) for part in terms))
    # Each bin's quadratic around the value then in use is a Gaussian likelihood; multiply them.
    information = (terms.curvature + terms.precision_curvature) / (equations.order + 1)
    pull = information @ offsets[..., None] - terms.total_gradient()[..., None] / (
        equations.order + 1
    )
    covariance = torch.linalg.inv(information.cumsum(1) + prior.diag())
    state = state._replace(mean=last[:, : sizes[0]])
    return OnlineEstimate(
        values=unknowns.values(offsets),
        means=unknowns.values((covariance @ pull.cumsum(1))[..., 0]),
        variances=unknowns.spread(covariance.diagonal(0, -2, -1)),
        posterior=read_out(
            equations, path, evidence, state, dtype=result_dtype(y), parameters=offsets
        ),
    )


def _prepare(
    model: GeneralizedFilter, y: Tensor, prior_variances: Mapping[str, Values]
) -> tuple[Equations, Unknowns]:
    equations = model._equations(y.device)
    unknowns = Unknowns(equations.hierarchy, prior_variances)
    equations.parameterized = unknowns.channels
    count = len(unknowns.prior_precision)
    require_memory(
        f"learning {count:,} unknowns from {len(y):,} records of {y.shape[1]:,} bins",
        32.0
        * len(y)
        * count
        * (y.shape[1] * (count + len(equations.counts)) + equations.target.numel()),
        "learn fewer, or minimize the posterior's free_energy with an optimizer",
        y.device,
    )
    return equations, unknowns


def _over_bins(
    equations: Equations, path: Tensor, evidence: Evidence, offsets: Tensor, mean_field: bool
) -> Sensitivity:
    """Return the sensitivity of every bin of every record, along one axis."""
    flat = offsets.flatten(0, 1)
    results = [
        sensitivity(equations, u, given, flat[rows], mean_field=mean_field)[0]
        for rows, u, given in blocks(equations, path, evidence, copies=1 + flat.shape[1] // 4)
    ]
    return Sensitivity(*(torch.cat(parts) for parts in zip(*results, strict=True)))


def _trusted_step(terms: Sensitivity, gradient: Tensor, curvature: Tensor, overlap: int) -> Tensor:
    """Return the Gauss-Newton step, held to where a quadratic describes the free energy."""
    step = -torch.linalg.solve(curvature, gradient)
    # At low precisions the errors hardly curve, and ln|H| alone would throw the unknowns far out.
    stretch = torch.einsum("gp,gpq,gq->g", step, terms.volume_curvature.mean(1), step)
    damped = -torch.linalg.solve(curvature + terms.volume_curvature.sum(1) / overlap, gradient)
    step = torch.where(stretch[:, None] > 1, damped, step)
    reach = torch.einsum("gbkp,gp->gbk", terms.slopes, step).abs().amax((1, 2))
    return step * (_LARGEST_PRECISION_STEP / reach).clamp(max=1)[:, None]


def _expectation_maximization(terms: Sensitivity, offsets: Tensor, prior: Tensor) -> Tensor:
    """Return DEM's step: Gauss-Newton on parameters, and log-precisions solved for the errors."""
    gradient = terms.gradient.sum(1) + prior * offsets
    curvature = terms.curvature.sum(1) + prior.diag()
    slopes, squares, counts = (
        part.flatten(1, 2) for part in (terms.slopes, terms.squares, terms.counts)
    )
    step = torch.zeros_like(offsets)[..., None]
    for _ in range(_M_STEPS):
        expected = squares[..., None] * (slopes @ step).exp()
        force = (
            gradient[..., None] + curvature @ step + slopes.mT @ (expected - counts[..., None]) / 2
        )
        stiffness = curvature + slopes.mT @ (expected.maximum(counts[..., None]) * slopes) / 2
        step = step - torch.linalg.solve_ex(stiffness, force).result
    return step[..., 0]
