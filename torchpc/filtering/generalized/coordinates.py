"""Generalized coordinates: a signal at one instant, with its derivatives. Time is in bins."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpc._checks import all_finite, has_values
from torchpc.errors import InputError
from torchpc.filtering.hierarchy import Hierarchy
from torchpc.filtering.records import Chunk, look_ahead, require_room


class Coordinates:
    """Where each derivative stands in the vector u, and the precision among derivatives.

    The coordinates of u run from the highest derivative to order 0, which therefore comes last.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        *,
        order: int,
        cause_order: int,
        smoothness: float,
        sampled_noise: bool,
        shrinkage: float,
        shrinkage_smoothness: float,
    ) -> None:
        self.hierarchy, self.order, self.cause_order = hierarchy, order, cause_order
        data, states = hierarchy.data_size, sum(hierarchy.state_sizes)
        self.variables = len(hierarchy.start)
        causes = self.variables - states
        degree, variable = np.array(
            [
                (j, i)
                for j in range(order, -1, -1)
                for i in range(self.variables if j <= cause_order else states)
            ]
        ).T
        self.coordinates = len(degree)
        of_degree = degree == np.arange(order + 1)[:, None]
        # place[i, j] picks derivative j of variable i out of u.
        place = (variable == np.arange(self.variables)[:, None, None]) & of_degree
        ahead = np.pad(place[:, 1:], ((0, 0), (0, 1), (0, 0)))
        # What each channel predicts: the data (not part of u), the causes, the states' motion.
        target = np.concatenate(
            [np.zeros((data, *place.shape[1:])), place[states:], ahead[:states]]
        )
        kept = np.ones(target.shape[:2])
        kept[data + causes :, order] = 0  # The motion of the highest derivative is not represented.

        precision = np.tile(derivative_precision(order, smoothness), (len(target), 1, 1))
        if sampled_noise:
            precision[:data] = sampled_precision(order, smoothness)
        shrinking = derivative_precision(order, shrinkage_smoothness) * shrinkage
        prior = np.einsum(
            "ijn,jk,ikm->nm", place[:states], shrinking, place[:states], optimize=True
        )
        # Where no states lie above a cause, its errors end at cause_order like the cause itself.
        orders = [order if size else cause_order for size in [*hierarchy.state_sizes[1:], 0]]
        counts = 1 + np.repeat([order, *orders, order - 1], [data, *hierarchy.cause_sizes, states])
        volumes = [np.linalg.slogdet(p[:n, :n])[1] for p, n in zip(precision, counts, strict=True)]

        tensor = hierarchy.start.detach().new_tensor
        self.place, self.target, self.kept = tensor(place), tensor(target), tensor(kept)
        self.of_degree, self.variable = tensor(of_degree), tensor(variable).long()
        self.shift = tensor(ahead[variable, degree])
        self.precision, self.shrinkage = tensor(precision), tensor(prior)
        self.precision_root = tensor(np.linalg.cholesky(precision).swapaxes(1, 2).copy())
        self.counts, self.log_volumes = tensor(counts), tensor(volumes)

    def initial_mean(self, batch_size: int) -> Tensor:
        """Return u at the first bin, where every derivative is zero."""
        start = pad(self.hierarchy.start, (self.coordinates - self.variables, 0))
        return start.expand(batch_size, -1)

    def generalized(self, u: Tensor) -> Tensor:
        """Arrange u as (..., variables, order + 1)."""
        return (u @ self.place.flatten(0, 1).T).unflatten(-1, self.place.shape[:2])


def derivative_precision(order: int, smoothness: float) -> np.ndarray:
    """Return inv(V), the precision among derivatives 0..order of smooth noise of unit variance:

    V[i, j] = (-1)^i rho^(i+j)(0),    rho(h) = exp(-h^2 / (4 s^2))
    """
    # V is the covariance at s^2 = 1/2, whose entries are integers, scaled on both sides.
    unit = np.zeros((order + 1, order + 1))
    for i, j in np.ndindex(*unit.shape):
        if (i + j) % 2 == 0:
            unit[i, j] = (-1) ** (i + (i + j) // 2) * math.prod(range(1, i + j, 2))
    scale = (math.sqrt(2) * smoothness) ** np.arange(order + 1)
    return np.linalg.inv(unit) * np.outer(scale, scale)


def sampled_precision(order: int, smoothness: float) -> np.ndarray:
    """Return the precision among the derivatives that `windows` estimates from such noise:

    T' inv(C) T,    C[k, l] = rho(k - l),    T: the Taylor series, from derivatives to samples

    Samples miss what happens between them, so these derivatives vary less than the true ones.
    """
    lags = np.arange(order + 1)
    correlation = np.exp(-(((lags[:, None] - lags) / smoothness) ** 2) / 4)
    if np.linalg.cond(correlation) > 1e12:
        raise InputError(
            f"noise of smoothness {smoothness:g} hardly changes within {order + 1} samples, which "
            "therefore miss nothing of it; pass sampled_noise=False"
        )
    whitened = np.linalg.solve(np.linalg.cholesky(correlation), _taylor_series(order)[0])
    return whitened.T @ whitened


def _taylor_series(order: int) -> np.ndarray:
    """Map derivatives to samples, (2, samples, derivatives): a usual window, and one bin later."""
    powers = np.arange(order + 1)
    lags = powers - look_ahead(order) + np.arange(2.0)[:, None]
    return lags[..., None] ** powers / [math.factorial(power) for power in powers]


class Evidence(NamedTuple):
    """What the filter is given at each bin. Leading axes are (batch, time), or (batch,) at a bin.

    Attributes:
        given: The generalized data and prior mean, (..., channels, order + 1), as they enter
            the errors.
        unseen: None without missing samples. Otherwise the projection, (..., data channels,
            order + 1, order + 1), onto the part of an error that missing samples account for.
        unseen_next: The same for this window as seen from the next bin.
        missing: The number of missing samples in each window, (..., data channels).
        log_volume: The log-determinant of the precision of those samples, (..., data channels).
    """

    given: Tensor
    unseen: Tensor | None = None
    unseen_next: Tensor | None = None
    missing: Tensor | None = None
    log_volume: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Evidence":
        """Apply `function` to each tensor."""
        return Evidence._make(None if part is None else function(part) for part in self)


def embed(layout: Coordinates, chunk: Chunk) -> Evidence:
    """Turn the samples around each bin into the derivatives that enter its errors."""
    hierarchy, order, bins = layout.hierarchy, layout.order, chunk.bins
    per_bin = 4 * layout.kept.numel() + 2 * layout.variables**2 + 2 * layout.coordinates
    per_bin += 4 * hierarchy.data_size * (order + 1) ** 2
    require_room(hierarchy, len(chunk.data), len(bins), per_bin)
    if hasattr(hierarchy.levels[0], "output_correlation") and has_values(chunk.data):
        absent = chunk.data.isnan()
        if (absent != absent[..., :1]).any():
            raise InputError(
                "with output_correlation, the generalized scheme needs the channels of a sample "
                'to be missing together; set scheme="kalman", which takes any gaps'
            )
    data = embed_data(chunk.data, bins, chunk.first, layout.precision[0])
    prior = embed_prior(chunk.prior, bins, chunk.first, layout.cause_order, order)
    between = pad(data.given, (0, 0, 0, sum(hierarchy.cause_sizes[:-1])))
    given = pad(torch.cat([between, -prior], -2), (0, 0, 0, sum(hierarchy.state_sizes)))
    return data._replace(given=given)


def embed_data(samples: Tensor, bins: range, first: int, precision: Tensor) -> Evidence:
    """Embed data in which NaN marks a missing sample, and integrate those samples out.

    With R the precision among derivatives and E the columns of the embedding that multiply
    missing samples, their most likely values cancel the part Q e of an error e:

        Q = E inv(E' R E) E' R

    The embedding bridges gaps with a straight line. At the bin itself, Q removes that guess.
    """
    order = len(precision) - 1
    window, embedding = windows(samples, bins, first, order)
    if has_values(samples) and all_finite(window):
        return Evidence(torch.einsum("tij,btcj->btci", embedding, window))
    absent = window.isnan().to(samples.dtype)

    def integrate_out(embedding: Tensor) -> tuple[Tensor, Tensor]:
        columns = embedding[:, None] * absent[..., None, :]
        # Ones on the diagonal of the samples that are present leave those out of the solution.
        gram = columns.mT @ precision @ columns + torch.diag_embed(1 - absent)
        unseen = columns @ torch.linalg.solve_ex(gram, columns.mT @ precision).result
        return unseen, torch.linalg.slogdet(gram).logabsdet

    unseen, log_volume = integrate_out(embedding)
    one_bin_on = torch.linalg.matrix_exp(torch.diag(precision.new_ones(order), 1))
    given = torch.einsum("tij,btcj->btci", embedding, _bridge(window))
    return Evidence(
        given, unseen, integrate_out(one_bin_on @ embedding)[0], absent.sum(-1), log_volume
    )


def embed_prior(samples: Tensor, bins: range, first: int, cause_order: int, order: int) -> Tensor:
    """Embed the prior mean of the top cause to `cause_order`; its higher derivatives are zero."""
    window, embedding = windows(samples, bins, first, cause_order)
    return pad(torch.einsum("tij,btcj->btci", embedding, window), (0, order - cause_order))


def windows(samples: Tensor, bins: range, first: int, order: int) -> tuple[Tensor, Tensor]:
    """Gather the order + 1 samples around each bin, with the matrix that makes them derivatives.

    The matrix inverts the Taylor series y(k) = sum_m y^(m)(t) (k - t)^m / m!. Beyond the ends of
    the record, the nearest sample stands in.

    Args:
        samples: (batch, time, channels), whose first row is bin `first` of the record.
        bins: The bins to embed, counted from 0.
        first: See `samples`.
        order: The highest derivative.

    Returns:
        Windows (batch, bins, channels, order + 1) and matrices (bins, order + 1, order + 1).
    """
    t = torch.arange(bins.start, bins.stop, device=samples.device)[:, None]
    m = torch.arange(order + 1, device=samples.device)
    # Rounding toward zero moves the first windows of an odd order one sample later.
    late = (2 * t < order) * (order % 2)
    k = t - look_ahead(order) + late + m
    gathered = samples[:, (k - first).clamp(0, samples.shape[1] - 1)].transpose(-1, -2)
    return gathered, samples.new_tensor(np.linalg.inv(_taylor_series(order)))[late[:, 0]]


def _bridge(window: Tensor) -> Tensor:
    """Replace NaN along the last axis by a line between its neighbors, level at the ends."""
    size, absent = window.shape[-1], window.isnan()
    index = torch.arange(size, device=window.device)
    before = torch.where(absent, -1, index).cummax(-1).values
    after = torch.where(absent, size, index).flip(-1).cummin(-1).values.flip(-1)
    before = torch.where(before < 0, after, before).clamp(max=size - 1)
    after = torch.where(after == size, before, after)
    known = window.nan_to_num(0.0)
    weight = (index - before).to(window.dtype) / (after - before).clamp(min=1)
    return torch.lerp(known.gather(-1, before), known.gather(-1, after), weight)
