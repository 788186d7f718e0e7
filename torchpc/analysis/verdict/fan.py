"""The sizes and delays that a change of precision can give one recorded waveform."""

import numpy as np
from scipy import ndimage

from torchpc.analysis.verdict.changes import Circuit, Window

_STRETCH_FACTORS = (1 / 1.4, 1.0, 1.4)  # No real component has the model's shape, or one width.
_CURVES = 9  # They are interpolated across those stretches,
_STEPS = 12  # and this many points from one simulated precision to the next.


class Fan:
    """What is measured on `shape`, an epoch, after each precision and stretch of a circuit.

    Attributes:
        curves: (2, stretches, precisions, 2): the size and the delay, for a rise and for a fall.
        points: The same, (points, 2).
        precisions: That of each point; negative for a fall.
    """

    def __init__(self, window: Window, shape: np.ndarray, circuit: Circuit, stretch: float) -> None:
        self._window = window
        self._filters = np.array([window.precision(circuit, k * stretch) for k in _STRETCH_FACTORS])
        changed = window.changed(shape, self._filters)
        measured = window.size_and_delay(shape, changed.reshape(-1, len(shape)))
        rows, columns = changed.shape[:2]
        steps = (columns - 1) * _STEPS + 1
        self._places = np.mgrid[0 : rows - 1 : _CURVES * 1j, 0 : columns - 1 : steps * 1j]
        coarse = measured.T.reshape(2, rows, columns)
        rise = np.stack([ndimage.map_coordinates(x, self._places, order=1) for x in coarse], -1)
        precisions = np.interp(self._places[1], range(columns), circuit.precisions)
        self.curves = np.stack([rise, -rise])
        self.points = self.curves.reshape(-1, 2)
        self.precisions = np.ravel([precisions, -precisions])

    def enlarging(self, size: float) -> np.ndarray:
        """Return the point of the middle stretch whose size is nearest to `size`."""
        middle = self.curves[0, _CURVES // 2]
        return middle[abs(middle[:, 0] - size).argmin()]

    def transfers(self, indices: np.ndarray) -> np.ndarray:
        """Return two filters for each of some points: the circuit's, and its bare size and delay.

        The circuit's suits one component. Of several that overlap, only the other may hold.
        """
        falls, row, column = np.unravel_index(indices, self.curves.shape[:-1])
        across, along = (
            (1 - abs(np.arange(length) - at[:, None])).clip(min=0)  # Linear interpolation.
            for length, at in zip(self._filters.shape, self._places[:, row, column], strict=False)
        )
        rises = np.einsum("ns,np,spf->nf", across, along, self._filters)
        sizes, delays = self.points[indices].T
        bare = np.exp(sizes)[:, None] * self._window.delay(delays)
        return np.concatenate([rises ** (1 - 2 * falls[:, None]), bare])
