"""Checks what the filter could not explain against what it assumed of the noise."""

import math
import warnings
from typing import Any

from torch import Tensor

# Fewer pairs of samples than this say too little, and the first bins show only the start.
_LEAST_PAIRS, _SETTLING = 48, 8
_STANDARD_ERRORS = 4.0
# The least departures that are worth a word: factors in variance, a difference in correlation.
_LARGER, _ROUGHER, _SMOOTHER = 2.0, 1.1, 0.25
# Noise that is smoother than this is also smoother than the Kalman scheme's model of it, and
# leaves small, correlated innovations even if all is well.
_WHITENED_UP_TO = 0.75


class ResidualWarning(UserWarning):
    """The residuals contradict the model's noise, so the variances may be wrong."""


def check_residuals(residuals: Tensor, scheme: str, smoothness: Any) -> None:
    """Warn if the residuals, (batch, time, channels) in units of their noise, are out of line."""
    kalman, auto = scheme == "kalman", smoothness == "auto"
    found = _contradiction(residuals.detach()[:, _SETTLING:], 0.0 if kalman else smoothness)
    if kalman and found != "larger":
        width = smoothness[0] if isinstance(smoothness, tuple) else smoothness
        found = None if auto or width > _WHITENED_UP_TO else found
    if found is None:
        return
    setting = 'set smoothness="auto"' if kalman else 'set scheme="kalman" and smoothness="auto"'
    remedies = [] if auto else [setting]
    if found == "larger":
        remedies += ["estimate the log-precisions with learn_by_passes", "check f, g and x0"]
    # The text holds no figures, so that Python shows it once and not for every record.
    warnings.warn(
        f"the filter's residuals are {found} than its model of the noise allows, so its variances "
        f"may be wrong; {', or '.join(remedies)} (check_residuals=False hides this)",
        ResidualWarning,
        stacklevel=3,
    )


def _contradiction(residuals: Tensor, smoothness: float) -> str | None:
    """Compare with unit noise, of which the states may have absorbed the slow part.

    Smoothness 0 stands for innovations, which must be white.
    """
    now, before = residuals[:, 1:], residuals[:, :-1]
    product = now * before
    pairs = int((~product.isnan()).sum())
    if pairs < _LEAST_PAIRS:
        return None
    variance = float((now.square() + before.square()).nansum()) / (2 * pairs)
    covariance = float(product.nansum()) / pairs
    correlation = math.exp(-1 / (4 * smoothness**2)) if smoothness else 0.0
    independent = pairs / max(1.0, math.sqrt(2 * math.pi) * smoothness)
    error = _STANDARD_ERRORS / math.sqrt(independent)
    if variance > max(_LARGER, 1 + 2 * error):
        return "larger"
    # Half the mean square of the change from one sample to the next.
    if variance - covariance > (1 - correlation) * max(_ROUGHER, 1 + 2 * error):
        return "rougher"
    if not smoothness and covariance < -variance * max(_SMOOTHER, error):
        return "rougher"
    if variance > 1 / _LARGER and covariance / variance > correlation + max(_SMOOTHER, error):
        return "smoother"
    return None
