"""What the spread among participants, or among blocks of trials, says of their mean.

Arrays have one row for each of them. Nothing is assumed about the noise's spectrum.
"""

import numpy as np
from scipy import fft, ndimage, special

_NEIGHBORS = 9  # The frequencies over which a power spectrum is averaged.


def means_for_jackknife(rows: np.ndarray) -> np.ndarray:
    """Return the mean of all rows, and then the mean without each of them."""
    return np.concatenate([rows.mean(0)[None], (rows.sum(0) - rows) / (len(rows) - 1)])


def noise_for_jackknife(rows: np.ndarray) -> np.ndarray:
    """Return what noise adds to the squared norm of each of `means_for_jackknife`."""
    count, squares = len(rows), np.square(rows - rows.mean(0)).sum(-1)
    without = (squares.sum() - squares * count / (count - 1)) / ((count - 1) * (count - 2))
    return np.r_[squares.sum() / (count * (count - 1)), without]


def jackknife_covariance(estimates: np.ndarray) -> np.ndarray:
    """Return the covariance of an estimate, from its values on `means_for_jackknife`."""
    return (len(estimates) - 2) * np.cov(estimates[1:].T, ddof=0)


def denoised_mean(rows: np.ndarray) -> np.ndarray:
    """Return the rows' mean after a Wiener filter, which damps the frequencies that are noise."""
    cosines = fft.dct(rows)
    mean = cosines.mean(0)
    powers = [mean**2, cosines.var(0) / max(len(rows) - 1, 1)]
    total, noise = ndimage.convolve1d(powers, np.ones(_NEIGHBORS))
    return fft.idct(mean * (1 - noise / total.clip(min=1e-200)).clip(min=0))


def energy(rows: np.ndarray) -> float:
    """Return the squared norm of the rows' true mean, without the part that noise adds to it."""
    return float(np.square(rows.mean(0)).sum() - rows.var(0).sum() / max(len(rows) - 1, 1))


def p_of_zero(rows: np.ndarray) -> float:
    """Return the p-value of the true mean being zero throughout.

    This is the F test of a repeated-measures analysis of variance, with the Greenhouse-Geisser
    degrees of freedom for correlated samples.
    """
    count, mean = len(rows), rows.mean(0)
    products = (rows - mean) @ (rows - mean).T
    spread = np.trace(products)
    if not spread:
        return float(not mean.any())
    freedom = 1 / np.square(products / spread).sum()
    ratio = count * (count - 1) * np.square(mean).sum() / spread
    return float(special.fdtrc(freedom, (count - 1) * freedom, ratio))


def critical_t(count: int, level: float = 0.05) -> float:
    """Return how many standard errors a mean of `count` misses by with probability `level`."""
    return float(special.stdtrit(count - 1, 1 - level / 2))


def ellipse_radius(count: int) -> float:
    """Return the radius, in standard errors, of Hotelling's 95% region for two means of `count`."""
    return float(np.sqrt(2 * (count - 1) / (count - 2) * special.fdtri(2, count - 2, 0.95)))
