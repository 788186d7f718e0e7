"""Judging fits to waveforms whose noise is correlated in time, as that of the EEG is.

Neighboring samples are far from independent, so a likelihood that counts each one would overstate
any evidence many times. Here the noise has the spectrum of the residuals.
"""

import torch
from torch import Tensor

_FLAT_ABOVE = 100.0  # Hz; here the amplifier's white noise takes over from the brain's.


def centered(waveforms: Tensor) -> Tensor:
    """Remove each waveform's mean over time, which is not the model's to explain."""
    return waveforms - waveforms.mean(-1, keepdim=True)


def whitened(waveforms: Tensor, times: Tensor, exponent: float) -> Tensor:
    """Center waveforms and filter them so that noise with power 1 / f^exponent becomes white."""
    mirrored = torch.cat([waveforms, waveforms.flip(-1)], -1)  # No jump where the ends meet.
    hertz = torch.fft.rfftfreq(2 * len(times)).to(waveforms) * 1000 / float(times.diff().mean())
    weights = (hertz / _FLAT_ABOVE).clamp(max=1) ** (exponent / 2)
    return centered(torch.fft.irfft(torch.fft.rfft(mirrored) * weights)[..., : len(times)])


def unexplained(observed: Tensor, fitted: Tensor) -> Tensor:
    """Return the share of the observed variance over time that is left in the residuals."""
    return centered(observed - fitted).square().sum() / centered(observed).square().sum()


def noise_covariance(directions: Tensor, residuals: Tensor) -> Tensor:
    """Return the covariance of the noise projected on each of (count, conditions, time)."""
    samples = residuals.shape[-1]
    power = torch.fft.fft(residuals, 2 * samples).abs().square().mean(0) / samples
    spectra = (torch.fft.fft(directions, 2 * samples) * power.sqrt()).flatten(1)
    return (spectra @ spectra.mH).real / (2 * samples)


def log_likelihood_ratio(observed: Tensor, first: Tensor, second: Tensor) -> float:
    """Return the evidence for the `first` fit over the `second`, all (conditions, time), in nats.

    Only the data's projection on the fits' difference d tells them apart, so the ratio is

        (squared error of second - squared error of first) / (2 * variance of the noise along d)
    """
    residuals = [centered(observed - fit).double() for fit in (first, second)]
    errors = [float(residual.square().sum()) for residual in residuals]
    difference = residuals[1] - residuals[0]
    if errors[0] == errors[1]:
        return 0.0
    noise = residuals[errors[1] < errors[0]]
    variance = noise_covariance(difference[None] / difference.norm(), noise)
    return float((errors[1] - errors[0]) / (2 * variance.clamp(min=1e-12 * max(errors))))


def parameter_covariance(jacobian: Tensor, residuals: Tensor) -> Tensor:
    """Return the covariance of least-squares estimates, from (parameters, conditions, time)."""
    jacobian = centered(jacobian)
    # The cutoff drops redundant parameters, which finite differences leave not quite singular.
    curvature = jacobian.flatten(1) @ jacobian.flatten(1).T
    inverse = torch.linalg.pinv(curvature, rtol=1e-8, hermitian=True)
    return inverse @ noise_covariance(jacobian, centered(residuals)) @ inverse
