import numpy as np
import pytest
from scipy import stats

from torchpc.analysis.verdict import noise
from torchpc.analysis.verdict.changes import Circuit, Window
from torchpc.analysis.verdict.rivals import RIVALS, Plane

TIMES = np.arange(-100.0, 600, 2)
WINDOW = Window(TIMES, (TIMES >= 0) & (TIMES <= 500), 1.0)
FAN = np.linspace(-1, 1, 401)[:, None] * [0.8, -20]


@pytest.fixture
def random():
    return np.random.default_rng(0)


def bump(center, width=25):
    return np.exp(-(((TIMES - center) / width) ** 2) / 2)


@pytest.mark.parametrize(("scale", "delay"), [(1.5, 0), (1, 16.3), (0.4, -7.1)])
def test_size_and_delay_are_recovered_whatever_the_offset(scale, delay):
    first, second = (bump(150 + d) - bump(260 + d, 40) for d in (0, delay))
    ((size, found),) = WINDOW.size_and_delay(first[None], scale * second[None] + 3)
    assert (np.exp(size), found) == (pytest.approx(scale, rel=1e-3), pytest.approx(delay, abs=0.05))


def test_a_component_is_not_matched_with_its_neighbor():
    first, second = 0.4 * bump(150, 12) + bump(240, 12), bump(150, 12)
    assert WINDOW.size_and_delay(first[None], second[None])[0, 1] == pytest.approx(0, abs=1)


def leaky_circuit():
    """Two leaky units in a row, of which precision speeds up the first from 20 to 10 ms."""
    t = np.arange(0, 600, 0.25)
    responses = [(np.exp(-t / tau) - np.exp(-t / 5)) / (tau - 5) for tau in (20, 10)]
    return Circuit(np.array([0.0, 1.0]), np.array(responses), 0.25)


def test_precision_filters_a_waveform_as_it_does_the_circuit():
    # Twice as slow, the change is (1 + 40 s) / (1 + 20 s), and s takes the derivative.
    wave = bump(250, 50)
    slope = -(TIMES - 250) / 50**2 * wave
    changed = WINDOW.changed(wave + 20 * slope, WINDOW.precision(leaky_circuit(), 2)[1])
    np.testing.assert_allclose(changed, wave + 40 * slope, atol=0.005)


def test_the_stretch_allows_for_the_recordings_filter():
    circuit = leaky_circuit()
    wave = np.interp((TIMES - 150) / 2, np.arange(0, 600, 0.25), circuit.responses[0])
    hertz = np.fft.rfftfreq(len(TIMES), 0.002)
    filtered = np.fft.irfft(np.fft.rfft(wave) / (1 + (hertz / 8) ** 4))
    assert WINDOW.stretch(wave, circuit, (None, None)) == pytest.approx(2, rel=0.15)
    assert WINDOW.stretch(filtered, circuit, (None, 8)) == pytest.approx(2, rel=0.25)
    assert WINDOW.stretch(filtered, circuit, (None, None)) > 4


def test_the_jackknife_gives_the_textbook_answers(random):
    rows = random.normal(size=(9, 2))
    means = noise.means_for_jackknife(rows)
    np.testing.assert_allclose(noise.jackknife_covariance(means), np.cov(rows.T) / 9)
    parts = [rows, *(np.delete(rows, row, 0) for row in range(9))]
    added = [part.var(0, ddof=1).sum() / len(part) for part in parts]
    np.testing.assert_allclose(noise.noise_for_jackknife(rows), added)


def test_energy_is_the_mean_product_of_different_rows(random):
    rows = random.normal(1, size=(6, 11))
    assert noise.energy(rows) == pytest.approx((rows @ rows.T)[np.triu_indices(6, 1)].mean())


def test_repeated_samples_make_the_test_of_zero_a_t_test(random):
    values = random.normal(0.5, size=12)
    found = noise.p_of_zero(np.outer(values, bump(200)))
    assert found == pytest.approx(stats.ttest_1samp(values, 0).pvalue)


def named(plane, effect, errors, random, count=20):
    people = effect + random.normal(size=(2000, count, 2)) * np.multiply(errors, count**0.5)
    misses = people - people.mean(1, keepdims=True)
    covariance = misses.swapaxes(1, 2) @ misses / (count * (count - 1))
    nearest, *tests, _ = plane.choose(people.mean(1), covariance, count)
    return dict(
        zip(RIVALS, np.bincount(nearest[np.all(tests, 0)], minlength=3) / 2000, strict=True)
    )


@pytest.mark.parametrize("errors", [(0.03, 0.3), (0.12, 1), (0.05, 5), (0.3, 8)])
def test_no_noise_level_gets_an_account_misnamed_in_more_than_5_percent(errors, random):
    plane = Plane(FAN, np.array([0.22, 8]), 1)
    truths = {None: (0, 0), "scaling": (0.4, 0), "latency": (0, 16), "precision": (0.4, -10)}
    for truth, effect in truths.items():
        shares = named(plane, effect, errors, random)
        assert sum(share for name, share in shares.items() if name != truth) <= 0.05, truth


def test_power_agrees_with_the_noncentral_t_where_only_the_size_is_in_doubt():
    plane = Plane(FAN, np.array([0.22, 8]), 1)
    found = plane.participants_needed("scaling", np.array([0.3, 0]), np.diag([0.5, 0.5]) ** 2)
    counts = np.arange(4, 100)
    power = stats.nct.sf(stats.t.isf(0.0125, counts - 1), counts - 1, 0.6 * counts**0.5)
    assert found == pytest.approx(counts[(0.975 * power >= 0.8).argmax()], rel=0.12)
    assert plane.participants_needed("scaling", np.array([0.01, 0]), np.eye(2)) is None
