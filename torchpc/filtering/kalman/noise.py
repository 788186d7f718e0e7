"""Smooth noise as the output of a small linear system, whose state is the noise's derivatives."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

DERIVATIVES = 4


@functools.cache
def _unit_system() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the drift, the diffusion and the stationary covariance at smoothness 1.

    The autocorrelation exp(-h^2 / 4) has the spectrum 1 / exp(w^2). With the exponential's series
    cut short, that is the spectrum of white noise behind a filter whose poles are the series'
    stable roots (Hartikainen & Sarkka 2010).
    """
    series = np.zeros(2 * DERIVATIVES + 1)  # In powers of i w.
    series[::2] = [(-1) ** k / math.factorial(k) for k in range(DERIVATIVES + 1)]
    roots = np.roots(series[::-1])
    drift, identity = np.eye(DERIVATIVES, k=1), np.eye(DERIVATIVES)
    drift[-1] = -np.poly(roots[roots.real < 0]).real[:0:-1]
    diffusion = np.diag(identity[-1])
    lyapunov = np.kron(drift, identity) + np.kron(identity, drift)
    stationary = np.linalg.solve(lyapunov, -diffusion.ravel()).reshape(drift.shape)
    return drift, diffusion / stationary[0, 0], stationary / stationary[0, 0]


def noise_system(smoothness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the drift, diffusion and covariance of unit noise, each (batch, derivatives, same).

    Derivatives are per `smoothness` bins, so that their covariance does not depend on it.
    """
    drift, diffusion, stationary = map(smoothness.new_tensor, _unit_system())
    scale = smoothness[:, None, None]
    return drift / scale, diffusion / scale, stationary.expand(len(smoothness), -1, -1)


def for_each(matrix: Tensor, channels: int) -> Tensor:
    """Repeat a batch of matrices for independent channels, all of derivative 0 first."""
    identity = torch.eye(channels, dtype=matrix.dtype, device=matrix.device)
    return torch.einsum("bij,kl->bikjl", matrix, identity).flatten(3).flatten(1, 2)
