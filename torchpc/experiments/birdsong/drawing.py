"""The sonogram panel that the birdsong figures share."""

from typing import Any

from torch import Tensor

from torchpc.analysis.sonograms import sonogram


def draw_sonogram(axis: Any, song: Tensor, bin_duration: float, title: str) -> None:
    """Draw one song, (time, 2), darker where it is louder."""
    amplitude, frequencies, times = sonogram(song, bin_duration)
    extent = (0, 1000 * times[-1], frequencies[0] / 1000, frequencies[-1] / 1000)
    axis.imshow(amplitude, origin="lower", aspect="auto", extent=extent, cmap="Greys")
    axis.set(title=title, xlabel="Time (ms)", ylabel="Frequency (kHz)")
