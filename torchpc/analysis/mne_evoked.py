"""Conversion to and from MNE-Python's `Evoked`. Needs the `mne` extra."""

from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpc.analysis.evoked import as_waveforms, sampling_interval
from torchpc.data.files.mne_input import from_mne, import_mne
from torchpc.errors import InputError

__all__ = ["from_mne", "to_mne"]


def to_mne(
    waveforms: Tensor | ArrayLike,
    times: Tensor | ArrayLike,
    *,
    names: Sequence[str] | None = None,
    channel: str = "model",
) -> list[Any]:
    """Make one single-channel EEG `mne.Evoked` per condition.

    Args:
        waveforms: (conditions, time) or (time,), taken to be in microvolts.
        times: (time,), evenly spaced, in ms. MNE rounds the first to a whole number of samples.
        names: The conditions' names, which become the `comment`s.
        channel: The name of the channel.
    """
    mne = import_mne()
    values, times = as_waveforms(waveforms, times)
    volts = 1e-6 * torch.atleast_2d(values).detach().cpu().double().numpy()
    names = [f"condition {n + 1}" for n in range(len(volts))] if names is None else names
    if volts.ndim != 2 or len(names) != len(volts):
        raise InputError(f"got {len(names)} names for waveforms of shape {tuple(values.shape)}")
    info = mne.create_info([channel], 1000 / sampling_interval(times), "eeg")
    return [
        mne.EvokedArray(row[None], info, tmin=float(times[0]) / 1000, comment=name, verbose=False)
        for row, name in zip(volts, names, strict=True)
    ]
