"""How the free energy of each bin depends on the unknown parameters and log-precisions."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpc._torch_internals import differentiably
from torchpc.filtering.generalized.coordinates import Evidence
from torchpc.filtering.generalized.equations import Equations, Errors


class Sensitivity(NamedTuple):
    """Derivatives of the free energy F of each window. Every tensor starts with the batch.

    With C the covariance of u, and subscripts for derivatives in the unknowns:

        dF = e' P e_i + tr(C J' P J_i) + sum_k p_ki (S_k - count_k) / 2
        S_k = e_k' P_k e_k + tr(C J_k' P_k J_k)

    Attributes:
        free_energy: F.
        gradient: The first two terms of dF, through f and g, (unknowns,).
        curvature: Their Gauss-Newton curvature, (unknowns, unknowns).
        slopes: p_ki, how each unknown moves each log-precision, (channels, unknowns).
        squares: S_k, the expected squared error of each channel, (channels,).
        counts: count_k, (channels,).
        precision_curvature: The curvature through the log-precisions, (unknowns, unknowns).
        volume_curvature: The convex part of that of ln|H| / 2, (unknowns, unknowns); empty
            unless `volume` or `mean_field` asks for it.
    """

    free_energy: Tensor
    gradient: Tensor
    curvature: Tensor
    slopes: Tensor
    squares: Tensor
    counts: Tensor
    precision_curvature: Tensor
    volume_curvature: Tensor

    def total_gradient(self) -> Tensor:
        """Return dF."""
        return self.gradient + ((self.squares - self.counts)[..., None] * self.slopes).sum(-2) / 2


def sensitivity(
    equations: Equations,
    u: Tensor,
    evidence: Evidence,
    offsets: Tensor,
    *,
    mean_field: bool = False,
    volume: bool = False,
) -> tuple[Sensitivity, Errors]:
    """Differentiate the free energy at the means `u` and the unknowns `offsets`, (batch, unknowns).

    With `mean_field`, beliefs about states are held where they are, as in DEM. Otherwise they
    follow the unknowns to each window's mode, and what they can absorb is not counted as evidence.

    Returns:
        The derivatives, and the errors at `u`.
    """

    def tangent(change: Tensor) -> tuple[tuple[Tensor, ...], Errors]:
        errors = equations.errors(u, evidence, offsets + change)
        return equations.seen(errors, evidence)[:3], errors

    derivatives, errors = differentiably(torch.func.jacfwd(tangent, has_aux=True))(
        torch.zeros_like(offsets[0])
    )
    value_slope, jacobian_slope, slopes = derivatives
    seen = equations.seen(errors, evidence)
    curvature, pull = equations.curvature(seen)
    factor = equations.factor(curvature)
    if not mean_field:
        step = equations.to_mode(u, seen, pull, factor)
        u, seen = u + step, seen.moved(step)
        value_slope = value_slope + torch.einsum("bkjnp,bn->bkjp", jacobian_slope, step)

    # In units where P and C are both the identity, every trace is a sum of squares.
    root = (seen.log_precision / 2).exp()[..., None, None] * equations.precision_root
    identity = torch.eye(equations.coordinates, dtype=u.dtype, device=u.device)
    spread = torch.linalg.solve_triangular(factor.mT, identity, upper=True)
    error = root @ seen.value[..., None]
    error_slope = (root @ value_slope).flatten(1, 2)
    jacobian = (root @ seen.jacobian).flatten(1, 2) @ spread
    jacobian_slope = torch.einsum("bkij,bkjnp,bnm->bkimp", root, jacobian_slope, spread).flatten(
        1, 3
    )

    by_channel = jacobian.view(*seen.value.shape[:2], -1)
    absorbed = jacobian.square().sum(-1).view_as(seen.value).sum(-1)
    if equations.hierarchy.mixing is not None:
        unmixing = equations.hierarchy.unmixing
        absorbed = (by_channel * (unmixing.T @ unmixing @ by_channel)).sum(-1)
        error, error_slope, jacobian, jacobian_slope = (
            (unmixing @ part.reshape(*by_channel.shape[:2], -1)).view_as(part)
            for part in (error, error_slope, jacobian, jacobian_slope)
        )

    gradient = error.flatten(1, 2).mT @ error_slope + jacobian.flatten(1)[:, None] @ jacobian_slope
    squares = equations.energies(seen) + absorbed
    counts = equations.observed_counts(evidence).expand_as(squares)
    if mean_field:
        volume_curvature = jacobian_slope.mT @ jacobian_slope
        curvature = error_slope.mT @ error_slope + volume_curvature
        precision_curvature = slopes.mT @ (counts[..., None] * slopes) / 2
    else:
        rows = torch.eye(jacobian.shape[1], dtype=u.dtype, device=u.device)
        residual = rows - jacobian @ jacobian.mT  # Projects out what the states can absorb.
        curvature = error_slope.mT @ residual @ error_slope
        volume_curvature = curvature[:, :0]
        if volume:
            unabsorbed = residual @ jacobian_slope.reshape(*residual.shape[:2], -1)
            volume_curvature = jacobian_slope.mT @ unabsorbed.view_as(jacobian_slope)
        by_row = slopes.repeat_interleave(equations.order + 1, 1)
        if evidence.unseen is not None:
            residual = residual - _missing_rows(equations, evidence.unseen)
        precision_curvature = by_row.mT @ residual.square() @ by_row / 2
    free_energy = equations.free_energy(u, evidence, seen, factor)
    result = Sensitivity(
        free_energy,
        gradient[:, 0],
        curvature,
        slopes,
        squares,
        counts,
        precision_curvature,
        volume_curvature,
    )
    return result, errors


def _missing_rows(equations: Equations, unseen: Tensor) -> Tensor:
    """Return the projection onto whitened errors that missing samples account for."""
    root = equations.precision_root[0]  # That of the data.
    whitened = root @ unseen @ torch.linalg.inv_ex(root).inverse
    channels = torch.eye(
        unseen.shape[1], len(equations.counts), dtype=root.dtype, device=root.device
    )
    blocks = torch.einsum("bcij,ck,cl->bkilj", whitened, channels, channels)
    return blocks.flatten(3).flatten(1, 2)
