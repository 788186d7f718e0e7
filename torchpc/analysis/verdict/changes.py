"""Changing a recorded waveform as an account would, and measuring a change's size and delay.

Every account is a linear filter, `changed(f) = transfer(f) * waveform(f)`:

    scaling by s     transfer = s
    delay by d       transfer = exp(-2 pi i f d)
    precision p      transfer = R_p(stretch * f) / R_0(stretch * f)

R_p is the spectrum of a circuit's response at precision p. So the shape is the recording's, and
only the change is the model's. Time is the last axis, in ms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

_HIGHEST = 30.0  # Hz; above it, evoked responses have little power and the mains much.
_FEWEST_CYCLES = 6  # In a window so brief that 30 Hz would leave nothing of it.
_LONGEST_DELAY = 150.0  # ms
_DELAYS = 61
_RIPPLE = 0.02  # A peak of the correlation that stands out by less is noise.
_FAINTEST = 0.2  # Of the peak of a response's amplitude per octave; above that, it has ended.
_STRETCHES = np.geomspace(1 / 64, 64, 169)

Band = tuple[float | None, float | None]


class Circuit(NamedTuple):
    """A model's `responses` (precisions, time), `interval` ms apart. `precisions` rise from 0."""

    precisions: np.ndarray
    responses: np.ndarray
    interval: float


class Window:
    """The part of an epoch in which waveforms are compared.

    Args:
        times: The epoch's, evenly spaced. A change may move what lies outside the window into it.
        inside: Which of them are in the window.
        noise_exponent: Frequencies are weighted as suits noise with power 1 / f^noise_exponent.
    """

    def __init__(self, times: np.ndarray, inside: np.ndarray, noise_exponent: float) -> None:
        first, last = np.flatnonzero(inside)[[0, -1]]
        interval = (times[-1] - times[0]) / (len(times) - 1)
        self.epoch, self.inside = times, slice(first, last + 1)
        self.times, self.duration = times[inside], inside.sum() * interval
        self._length = fft.next_fast_len(3 * len(times), real=True)
        self._padding = len(times), self._length - 2 * len(times)
        self._padded = slice(len(times) + first, len(times) + last + 1)
        self._kilohertz = fft.rfftfreq(self._length, interval)
        self._cosines = np.arange(inside.sum()) / (2 * self.duration)  # In kHz.
        highest = max(_HIGHEST / 1000, _FEWEST_CYCLES / self.duration)
        relative = self._cosines / highest
        self._weights = np.sqrt((relative > 0) * relative**noise_exponent / (1 + relative**4))
        self.longest_delay = min(self.duration / 3, _LONGEST_DELAY)

    def changed(self, epochs: np.ndarray, transfer: np.ndarray | float) -> np.ndarray:
        """Return whole epochs after a filter. They are taken to hold their first and last value."""
        before, after = self._padding
        return fft.irfft(self._spectrum(epochs) * transfer, self._length)[..., before:-after]

    def weighted(self, epochs: np.ndarray) -> np.ndarray:
        """Return the window's weighted cosine coefficients, in which its mean has no part."""
        return self._weigh(epochs[..., self.inside])

    def delay(self, milliseconds: float | np.ndarray) -> np.ndarray:
        """Return the transfer function of a delay."""
        return np.exp(-2j * np.pi * np.multiply.outer(milliseconds, self._kilohertz))

    def precision(self, circuit: Circuit, stretch: float) -> np.ndarray:
        """Return the transfer function of each precision, for a circuit `stretch` times slower.

        Beyond the frequencies that the circuit makes it is held constant: the ratio would grow
        without bound there, and amplify noise and faster components.
        """
        kilohertz, spectra = _spectra(circuit)
        amplitude = abs(spectra[0])
        per_octave = amplitude * np.sqrt(kilohertz)
        highest = kilohertz[per_octave > _FAINTEST * per_octave.max()].max()
        known = (amplitude > 0.02 * amplitude.max()) & (kilohertz <= highest)
        ratios = spectra[:, known] / spectra[0, known]
        return np.array([np.interp(stretch * self._kilohertz, kilohertz[known], r) for r in ratios])

    def stretch(self, epoch: np.ndarray, circuit: Circuit, band: Band) -> float:
        """Return how much slower the circuit must be to have the mean frequency of a waveform.

        The circuit's response first passes the recording's filter, whose edges `band` gives in Hz.
        """
        kilohertz, spectra = _spectra(circuit)
        model = np.interp(_STRETCHES[:, None] * self._cosines, kilohertz, abs(spectra[0]), right=0)
        model = model * self._weights * _passed(1000 * self._cosines, band)
        power = np.square([self.weighted(epoch), *model])
        total = power.sum(-1).clip(min=np.finfo(float).tiny)
        recorded, *modeled = power[:, 1:] @ np.log(self._cosines[1:]) / total
        return float(_STRETCHES[abs(np.array(modeled) - recorded).argmin()])

    def size_and_delay(
        self, first: np.ndarray, second: np.ndarray, noise: Sequence[np.ndarray | float] = (0, 0)
    ) -> np.ndarray:
        """Return how much larger (as a logarithm) and later `second` is than `first`, (rows, 2).

        Both are moved halfway to the nearest peak of their correlation, so swapping them only
        changes the signs. The size is then the ratio of their norms. Without a peak, the delay is
        `longest_delay`, one way or the other.

        `noise` is what noise adds to the squared norm of each, once `weighted`. It is taken off,
        or the condition with fewer trials would seem the larger.
        """
        delays = np.linspace(-self.longest_delay, self.longest_delay, _DELAYS)
        spectra = self._spectrum(first), self._spectrum(second)
        correlations, sizes = [], []
        for delay in delays:
            a, b = (
                self._weigh(fft.irfft(spectrum * self.delay(half), self._length)[..., self._padded])
                for spectrum, half in zip(spectra, (delay / 2, -delay / 2), strict=True)
            )
            energies = [np.square(x).sum(-1).clip(min=1e-100) for x in (a, b)]
            correlations.append((a * b).sum(-1) / np.sqrt(energies[0] * energies[1]))
            clean = [np.maximum(e - n, e / 100) for e, n in zip(energies, noise, strict=True)]
            sizes.append(np.log(clean[1] / clean[0]) / 2)
        found = [_nearest_peak(row, delays) for row in np.transpose(correlations)]
        best = zip(found, np.transpose(sizes), strict=True)
        return np.array([(np.interp(delay, delays, size), delay) for delay, size in best])

    def _spectrum(self, epochs: np.ndarray) -> np.ndarray:
        return fft.rfft(np.pad(epochs, [(0, 0)] * (epochs.ndim - 1) + [self._padding], "edge"))

    def _weigh(self, samples: np.ndarray) -> np.ndarray:
        return fft.dct(samples, norm="ortho") * self._weights


def _nearest_peak(correlations: np.ndarray, delays: np.ndarray) -> float:
    """The highest peak could match one component with its neighbor, a P1 with a P2."""
    peaks = signal.find_peaks(correlations, height=0, prominence=_RIPPLE)[0]
    if not len(peaks):
        return float(delays[correlations.argmax()])
    top = peaks[abs(delays[peaks]).argmin()]
    before, at, after = correlations[top - 1 : top + 2]
    offset = (after - before) / (2 * (2 * at - before - after) or 1)  # Of a parabola's vertex.
    return float(delays[top] + offset * (delays[1] - delays[0]))


def _spectra(circuit: Circuit) -> tuple[np.ndarray, np.ndarray]:
    length = 4 * circuit.responses.shape[-1]
    return fft.rfftfreq(length, circuit.interval), fft.rfft(circuit.responses, length)


def _passed(hertz: np.ndarray, band: Band) -> np.ndarray:
    """The gain of second-order Butterworth filters run both ways, which is 1/2 at their edges."""
    low, high = band
    gain = hertz**4 / (hertz**4 + low**4) if low else np.ones_like(hertz)
    return gain / (1 + (hertz / high) ** 4) if high else gain
