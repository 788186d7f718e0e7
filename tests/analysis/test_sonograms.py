import numpy as np
import pytest

from torchpc.analysis.sonograms import RATE, sonogram, sound
from torchpc.errors import InputError

# Half a second at 2.75 kHz, then half a second twice as loud at 4.25 kHz.
SONG = np.repeat([[-1.0, 14.0], [2.0, 42.0]], 50, axis=0)


def test_sonogram_and_sound_agree_with_the_song():
    image, frequencies, times = sonogram(SONG, 0.01)
    samples = sound(SONG, 0.01)
    assert len(samples) == RATE and times[-1] == pytest.approx(0.99)
    for column, stretch, hertz, loudness in [
        (9, samples[:6400], 2750, 1),
        (-9, samples[-6400:], 4250, 2),
    ]:
        assert frequencies[image[:, column].argmax()] == pytest.approx(hertz, abs=15)
        assert image[:, column].max() == pytest.approx(loudness, rel=0.01)
        assert np.abs(np.fft.rfft(stretch)).argmax() * RATE / 6400 == hertz
        assert np.abs(stretch).max() == pytest.approx(loudness / 2, rel=0.01)


def test_a_batch_is_not_a_song():
    with pytest.raises(InputError, match=r"shape \(time, 2\)"):
        sonogram(SONG[None], 0.01)
