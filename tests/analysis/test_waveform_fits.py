import pytest
import torch

from torchpc.analysis.waveform_fits import log_likelihood_ratio, parameter_covariance, whitened

TIMES = torch.arange(20_000.0, dtype=torch.float64)
WAVE = torch.sin(TIMES / 50)[None] * torch.exp(-(((TIMES - 9000) / 100) ** 2))


def noise(held):
    """Noise of variance 1 that changes every `held` samples: slow waves are that much louder."""
    return torch.randn(1, len(TIMES) // held, dtype=torch.float64).repeat_interleave(held, 1)


@pytest.mark.parametrize("held", [1, 8])
def test_repeated_samples_are_not_counted_as_evidence(held):
    observed, energy = WAVE + noise(held), WAVE.square().sum().item()
    independent = ((observed.square() - (observed - WAVE).square()).sum() / 2).item()
    assert log_likelihood_ratio(observed, WAVE, 0 * WAVE) == pytest.approx(
        independent / held, rel=0.2
    )
    assert log_likelihood_ratio(observed, 0 * WAVE, WAVE) == pytest.approx(
        -independent / held, rel=0.2
    )
    variance = parameter_covariance(WAVE[None], observed - WAVE)
    assert variance.item() == pytest.approx(held / energy, rel=0.2)


def test_whitening_weighs_power_by_frequency():
    slow, fast = (whitened(torch.cos(2 * torch.pi * f * TIMES / 1000), TIMES, 1) for f in (5, 20))
    assert (fast.var() / slow.var()).item() == pytest.approx(4, rel=0.01)
    torch.testing.assert_close(whitened(WAVE + 3, TIMES, 0), WAVE - WAVE.mean())
