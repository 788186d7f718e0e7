"""Turns two control signals, loudness and pitch, into a sonogram or a sound."""

import numpy as np
from numpy.typing import ArrayLike

from torchpc._checks import require_memory, require_positive
from torchpc.errors import InputError

BAND = (2000.0, 5000.0)  # Hz
RATE = 16000  # Samples per second
_LINE_WIDTH = 100.0  # Hz


def _syrinx(
    song: ArrayLike, bin_duration: float, times: np.ndarray, pitch_range: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the amplitude (the rectified first channel) and the frequency in Hz at `times`."""
    values = np.asarray(song, dtype=float)
    if values.ndim != 2 or values.shape[1] != 2 or len(values) < 2 or not np.isfinite(values).all():
        raise InputError(
            f"a song must be finite, with shape (time, 2): loudness and pitch; got {values.shape}"
        )
    require_positive("the width of pitch_range", pitch_range[1] - pitch_range[0])
    loudness, pitch = (np.interp(times, np.arange(len(values)) * bin_duration, c) for c in values.T)
    return np.abs(loudness), np.interp(pitch, pitch_range, BAND)


def sonogram(
    song: ArrayLike, bin_duration: float, *, pitch_range: tuple[float, float] = (0.0, 56.0)
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw a song as amplitude over frequency and time.

    Args:
        song: Loudness and pitch, (time, 2).
        bin_duration: The seconds between rows.
        pitch_range: The values of pitch that sound at 2 and 5 kHz.

    Returns:
        The amplitudes (frequencies, times), the frequencies in Hz and the times in seconds.
    """
    require_positive("bin_duration", bin_duration)
    bins = np.shape(song)[0]
    times = np.linspace(0, (bins - 1) * bin_duration, 4 * bins)
    amplitude, frequency = _syrinx(song, bin_duration, times, pitch_range)
    frequencies = np.linspace(*BAND, 128)
    lines = np.exp(-(((frequencies[:, None] - frequency) / _LINE_WIDTH) ** 2) / 2)
    return amplitude * lines, frequencies, times


def sound(
    song: ArrayLike,
    bin_duration: float,
    *,
    pitch_range: tuple[float, float] = (0.0, 56.0),
    rate: int = RATE,
) -> np.ndarray:
    """Return a song as a tone in [-1, 1], at `rate` samples per second. See `sonogram`."""
    require_positive("bin_duration", bin_duration)
    if rate <= 2 * BAND[1]:
        raise InputError(f"rate must exceed {2 * BAND[1]:.0f} Hz to carry the song, got {rate}")
    count = round(np.shape(song)[0] * bin_duration * rate)
    require_memory("this sound", 48.0 * count, "convert a shorter stretch")
    amplitude, frequency = _syrinx(song, bin_duration, np.arange(count) / rate, pitch_range)
    return amplitude / (amplitude.max() or 1) * np.sin(2 * np.pi * frequency.cumsum() / rate)
