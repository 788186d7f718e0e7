import numpy as np
import pytest
import torch

from torchpc.analysis.evoked import difference_wave, find_peak
from torchpc.analysis.time_frequency import morlet_power
from torchpc.errors import InputError

TIMES = torch.arange(0.0, 400.0, 4.0, dtype=torch.float64)


def bump(center, width=20.0):
    return torch.exp(-(((TIMES - center) / width) ** 2) / 2)


def test_peak_of_a_parabola_is_exact_on_an_uneven_grid():
    times = np.array([0.0, 1.0, 2.5, 3.0, 7.0])
    peak = find_peak(3 - (times - 2.2) ** 2, times, polarity="positive")
    assert (peak.amplitude.item(), peak.latency.item()) == pytest.approx((3.0, 2.2))


@pytest.mark.parametrize(
    ("options", "amplitude", "latency"),
    [
        ({}, -2.0, 101.3),
        ({"polarity": "negative"}, -2.0, 101.3),
        ({"polarity": "positive"}, 1.0, 298.5),
        ({"window": (200, 400)}, 1.0, 298.5),
    ],
)
def test_polarity_and_window_choose_the_component(options, amplitude, latency):
    peak = find_peak((bump(298.5) - 2 * bump(101.3)).expand(2, 3, -1), TIMES, **options)
    assert peak.amplitude.shape == (2, 3)
    assert peak.amplitude.numpy() == pytest.approx(amplitude, abs=1e-3)
    assert peak.latency.numpy() == pytest.approx(latency, abs=0.02)


def test_edges_and_flat_lines_are_not_extrapolated():
    assert tuple(find_peak(TIMES, TIMES, window=(0, 100))) == (100, 100)
    assert tuple(find_peak(0 * TIMES, TIMES)) == (0, 0)


def test_latency_follows_a_shift_in_its_gradient():
    center = torch.tensor(101.3, dtype=torch.float64, requires_grad=True)
    find_peak(bump(center), TIMES).latency.backward()
    assert center.grad.item() == pytest.approx(1, abs=0.01)


def test_difference_wave_removes_the_baseline():
    wave = difference_wave(3 * bump(250) + 5, bump(250) + 1, TIMES, baseline=(0, 50))
    torch.testing.assert_close(wave, 2 * bump(250))


def test_power_equals_mne():
    mne = pytest.importorskip("mne")
    signal = np.random.default_rng(0).normal(size=(2, 1000))
    frequencies, cycles = np.linspace(3, 40, 12), np.geomspace(4, 10, 12)
    expected = mne.time_frequency.tfr_array_morlet(
        signal[None], 250.0, frequencies, n_cycles=cycles, zero_mean=False, output="power"
    )[0]
    result = morlet_power(signal, 4.0 * np.arange(1000), frequencies=frequencies, cycles=cycles)
    np.testing.assert_allclose(result.power, expected, rtol=1e-8)


def test_amplitude_normalization_gives_a_sinusoid_its_squared_amplitude():
    times = torch.arange(3000.0)
    wave = 3 * torch.sin(2 * torch.pi * 12 * times / 1000)
    result = morlet_power(wave, times, frequencies=[8, 12, 16], cycles=6, normalization="amplitude")
    assert result.power[1, 1500].item() == pytest.approx(9, rel=1e-4)
    assert result.peak()[0] == 12


def test_an_impulse_shorter_than_the_wavelet_returns_its_envelope():
    result = morlet_power(TIMES == 120, TIMES, frequencies=2, cycles=4, normalization="none")
    sigma = 1000 * 4 / (2 * torch.pi * 2)
    torch.testing.assert_close(result.power[0], bump(120, sigma).float() ** 2)
    assert result.peak()[1] == 120


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: find_peak(bump(1), TIMES[1:]), "one value per time"),
        (lambda: find_peak(bump(1), -TIMES), "times must increase"),
        (lambda: find_peak(bump(1), TIMES, window=(500, 600)), "holds no sample"),
        (lambda: find_peak(bump(1) * torch.nan, TIMES), "NaN"),
        (lambda: morlet_power(bump(1), TIMES, frequencies=[200]), "half the sampling rate"),
        (lambda: morlet_power(bump(1), TIMES**2), "evenly spaced"),
        (lambda: morlet_power(bump(1), TIMES, cycles=[3, 4]), "2 values for 50"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
