"""Waveforms from MNE-Python's `Evoked`. Needs the `mne` extra."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import torch

from torchpc._checks import require_choice
from torchpc.data.files.waveforms import Waveforms
from torchpc.errors import InputError


def import_mne() -> ModuleType:
    """Return the `mne` module, or say how to install it."""
    try:
        import mne
    except ImportError:
        raise InputError("this needs MNE-Python: pip install 'torchpc[mne]'") from None
    return mne


def from_mne(evoked: Any, *, channels: str | Sequence[str] | None = None) -> Waveforms:
    """Take one waveform from each `mne.Evoked`, in ms and in µV (fT or fT/cm for MEG).

    Args:
        evoked: One `mne.Evoked`, or a list with one per condition, named by their `comment`.
        channels: The channels to average. By default, the good channel (of the EEG, if there is
            any) where the mean of all conditions is strongest. `unit` says which.
    """
    mne = import_mne()
    conditions = [evoked] if isinstance(evoked, mne.Evoked) else list(evoked)
    if not conditions:
        raise InputError("there is no evoked response to convert")
    first = conditions[0]
    for other in conditions:
        if other.times.shape != first.times.shape or not np.allclose(other.times, first.times):
            raise InputError(f"{other.comment!r} and {first.comment!r} have different times")
    if channels is None:
        channels = _strongest_channel(conditions)
    picks = list(map(str, channels)) if isinstance(channels, list | tuple) else [str(channels)]
    for condition in conditions:
        for pick in picks:
            require_choice("channel", pick, condition.ch_names)
    kinds = set(first.get_channel_types(picks))
    if len(kinds) != 1:
        raise InputError(f"channels of different kinds cannot be averaged: {sorted(kinds)}")
    kind = kinds.pop()
    factor = mne.defaults.DEFAULTS["scalings"].get(kind, 1.0)
    unit = mne.defaults.DEFAULTS["units"].get(kind, "AU")
    values = np.array([factor * condition.get_data(picks).mean(0) for condition in conditions])
    return Waveforms(
        torch.tensor(values),
        torch.tensor(1000 * first.times),
        _distinct([condition.comment for condition in conditions]),
        f"{unit} at {', '.join(picks)}",
    )


def _strongest_channel(conditions: list[Any]) -> str:
    first = conditions[0]
    kinds = dict(zip(first.ch_names, first.get_channel_types(), strict=True))
    good = [
        name
        for name in kinds
        if all(name in c.ch_names and name not in c.info["bads"] for c in conditions)
    ]
    if not good:
        raise InputError("no channel is present and good in every condition; name the channels")
    present = [kinds[name] for name in good]
    kind = next(kind for kind in ("eeg", "mag", "grad", *present) if kind in present)
    good = [name for name in good if kinds[name] == kind]
    mean = np.mean([condition.get_data(good) for condition in conditions], axis=0)
    return good[int(mean.var(axis=1).argmax())]


def _distinct(comments: list[str | None]) -> tuple[str, ...]:
    return tuple(
        comment if comment and comments.count(comment) == 1 else f"{comment or 'condition'} {n}"
        for n, comment in enumerate(comments, start=1)
    )
