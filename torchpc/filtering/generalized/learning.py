"""What the papers' scheme learns from a record: in one pass, or bin by bin."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpc.dynamics.local_linearization import linear_response
from torchpc.filtering.generalized.coordinates import Evidence, embed
from torchpc.filtering.generalized.equations import Equations
from torchpc.filtering.generalized.scheme import blocks, read_out, track
from torchpc.filtering.generalized.sensitivity import Sensitivity, sensitivity
from torchpc.filtering.passes import LARGEST_PRECISION_STEP, Assessment
from torchpc.filtering.posterior import Beliefs
from torchpc.filtering.records import Chunk
from torchpc.filtering.unknowns import Unknowns

_M_STEPS = 32


def one_pass(
    equations: Equations, chunk: Chunk, unknowns: Unknowns, *, groups: int, mean_field: bool
) -> Callable[[Tensor], Assessment]:
    """Return the function that filters the records under offsets of shape (groups, unknowns)."""
    start, evidence = _prepare(equations, chunk, unknowns)
    prior, overlap = unknowns.prior_precision, 1 if mean_field else equations.order + 1

    def assess(offsets: Tensor) -> Assessment:
        each = offsets.expand(len(start), -1)
        path, _ = track(
            equations, start, evidence, system=partial(equations.system, parameters=each)
        )
        each = each[:, None].expand(-1, path.shape[1], -1)
        terms = _over_bins(equations, path, evidence, each, mean_field=mean_field, volume=True)
        terms = Sensitivity(*(part.unflatten(0, (groups, -1)) for part in terms))
        energy = terms.free_energy.sum(1) / overlap + (prior * offsets**2).sum(-1) / 2
        gradient = terms.total_gradient().sum(1) / overlap + prior * offsets
        curvature = (terms.curvature + terms.precision_curvature).sum(1) / overlap + prior.diag()
        if mean_field:
            step = _expectation_maximization(terms, offsets, prior)
        else:
            step = _trusted_step(terms, gradient, curvature, overlap)
        return Assessment(energy, curvature, step, -(gradient * step).sum(-1) / 2)

    return assess


def online(
    equations: Equations, chunk: Chunk, unknowns: Unknowns, damping: float
) -> tuple[Tensor, Tensor, Tensor, Beliefs, Tensor]:
    """Learn while filtering.

    Returns:
        At each bin the offsets in use, their posterior mean and covariance, and the beliefs; then
        the mean of the states and causes after the last bin.
    """
    start, evidence = _prepare(equations, chunk, unknowns)
    bins, prior = len(chunk.bins), unknowns.prior_precision
    sizes = [equations.coordinates, len(prior), len(prior)]
    identity = torch.eye(len(prior), dtype=prior.dtype, device=prior.device)
    damped = pad(torch.cat([identity, -damping * identity]), (len(prior), 0))

    def system(mean: Tensor, now: Evidence) -> tuple[Tensor, ...]:
        u, offsets, tags = mean.split(sizes, -1)
        terms, errors = sensitivity(equations, u, now, offsets)
        gradient = terms.total_gradient() + prior * offsets / bins
        # The observed curvature of a log-precision keeps one large error from throwing it far.
        observed = terms.slopes.mT @ (terms.squares[..., None] * terms.slopes) / 2
        curvature = terms.curvature + observed + prior.diag() / bins
        velocity = torch.cat([tags, -gradient - damping * tags], -1)
        jacobian = damped - pad(curvature, (0, len(prior), len(prior), 0))
        learned = mean[:, sizes[0] :] + linear_response(jacobian, velocity[..., None])
        return *equations.linearize(u, now, errors), learned

    path, last = track(equations, pad(start, (0, 2 * len(prior))), evidence, system=system)
    path, offsets, _ = path.split(sizes, -1)
    terms = _over_bins(equations, path, evidence, offsets)
    terms = Sensitivity(*(part.unflatten(0, path.shape[:2]) for part in terms))
    # Each bin's quadratic around the value then in use is a Gaussian likelihood; multiply them.
    information = (terms.curvature + terms.precision_curvature) / (equations.order + 1)
    pull = information @ offsets[..., None] - terms.total_gradient()[..., None] / (
        equations.order + 1
    )
    covariance = torch.linalg.inv(information.cumsum(1) + prior.diag())
    beliefs = read_out(equations, chunk, path, evidence, parameters=offsets)
    return offsets, (covariance @ pull.cumsum(1))[..., 0], covariance, beliefs, last[:, : sizes[0]]


def _prepare(equations: Equations, chunk: Chunk, unknowns: Unknowns) -> tuple[Tensor, Evidence]:
    equations.parameterized = lambda u, offsets: unknowns.call("channels", offsets, u)
    count = len(unknowns.prior_precision)
    per_record = len(chunk.bins) * (count + len(equations.counts)) + equations.target.numel()
    unknowns.require_room(chunk, 4 * per_record)
    return equations.initial_mean(len(chunk.data)), embed(equations, chunk)


def _over_bins(
    equations: Equations, path: Tensor, evidence: Evidence, offsets: Tensor, **options: bool
) -> Sensitivity:
    """Return the sensitivity of every bin of every record, along one axis."""
    flat = offsets.flatten(0, 1)
    results = [
        sensitivity(equations, u, given, flat[rows], **options)[0]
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
    return step * (LARGEST_PRECISION_STEP / reach).clamp(max=1)[:, None]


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
