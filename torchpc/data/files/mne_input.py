"""Waveforms from MNE-Python's `Evoked` and `Epochs`, and files of them. Needs the `mne` extra."""

import re
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from torchpc.data.files.account import Account
from torchpc.data.files.paths import unreadable
from torchpc.data.files.responses import (
    Channel,
    Responses,
    Selection,
    averaged,
    choose,
    distinct_names,
    stacked,
)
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
        evoked: One `mne.Evoked`, or a list with one per condition, named by their `comment`. Or
            `mne.Epochs`, whose events are the conditions and whose trials are kept.
        channels: The channels to average. By default, the good EEG channel (or else MEG) where
            the mean of all conditions is strongest. `unit` says which.
    """
    account, asked = Account("the MNE data"), Selection(channels=channels)
    found = _responses(evoked, account)
    return averaged(found, *choose(found, asked, account), asked, account)


def read_mne(file: Path, account: Account) -> Responses:
    """Read a .fif file of evoked responses or of epochs, or EEGLAB's .set of epochs."""
    mne, name = import_mne(), file.name.lower()
    try:
        if name.endswith(".set"):
            content = mne.read_epochs_eeglab(file, verbose="error")
        elif re.search(r"[-_]epo\.fif", name):
            content = mne.read_epochs(file, verbose="error")
        else:
            content = mne.read_evokeds(file, verbose="error")
    except Exception as error:  # MNE fails on a damaged file in many ways.
        raise unreadable(file, error) from error
    if isinstance(content, list):
        others = [evoked.comment for evoked in content if evoked.kind != "average"]
        account.count("data sets", found=len(content), used=len(content) - len(others))
        account.leave_out("data sets", "not an average", others)
        content = [evoked for evoked in content if evoked.kind == "average"]
    return _responses(content, account)


def _responses(content: Any, account: Account) -> Responses:
    mne = import_mne()
    if isinstance(content, mne.BaseEpochs):
        return _trials(content, account)
    conditions = [content] if isinstance(content, mne.Evoked) else list(content)
    if not conditions:
        raise InputError(f"there is no evoked response in {account.source}")
    names = distinct_names([condition.comment for condition in conditions])
    parts = {
        name: _scaled(evoked, evoked.data[None], [name], weights=[max(evoked.nave, 1)])
        for name, evoked in zip(names, conditions, strict=True)
    }
    return stacked(parts, as_participants=False)


def _trials(epochs: Any, account: Account) -> Responses:
    """Go by the events' codes: MNE's own selection by name also takes events that share tags."""
    values = epochs.get_data(verbose="error")  # First, as it may reject some epochs.
    rows = {name: np.flatnonzero(epochs.events[:, 2] == n) for name, n in epochs.event_id.items()}
    empty = [name for name in rows if not len(rows[name])]
    account.count("events", found=len(rows), used=len(rows) - len(empty))
    account.leave_out("events", "without an epoch", empty, warn=True)
    if not len(values):
        raise InputError(f"{account.source} has no epoch; all were rejected")
    conditions = [name for name in rows for _ in rows[name]]
    return _scaled(epochs, values[np.concatenate([*rows.values()])], conditions, are_trials=True)


def _scaled(source: Any, values: np.ndarray, conditions: list[str], **details: Any) -> Responses:
    defaults, info = import_mne().defaults.DEFAULTS, source.info
    channels = {
        name: Channel(kind, defaults["units"].get(kind, "AU"), name in info["bads"])
        for name, kind in zip(source.ch_names, source.get_channel_types(), strict=True)
    }
    values = values * np.c_[[defaults["scalings"].get(c.kind, 1.0) for c in channels.values()]]
    band = (
        info["highpass"] or None,
        info["lowpass"] if info["lowpass"] < info["sfreq"] / 2 else None,
    )
    return Responses(values, 1000 * source.times, channels, conditions, band=band, **details)
