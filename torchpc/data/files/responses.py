"""Evoked responses as any kind of file holds them, and the way from there to `Waveforms`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpc._checks import require_choice
from torchpc.data.files.account import Account, Curves, listed, span
from torchpc.data.files.waveforms import Waveforms
from torchpc.errors import InputError

_BRAIN = ("eeg", "mag", "grad", "csd", "ecog", "seeg", "dbs")  # In the order of preference.
# Files often give these the type "eeg", or none.
_NOT_BRAIN = re.compile(r"eog|e[ck]g|emg|exg|eye|status|trig|photo|^sti\b", re.IGNORECASE)


class Channel(NamedTuple):
    """A channel's `kind`, as MNE names them, its `unit`, and whether it is marked as `bad`."""

    kind: str = "eeg"
    unit: str | None = None
    bad: bool = False


@dataclass
class Responses:
    """Waveforms on every channel: averages or, if `are_trials`, one person's single trials.

    Attributes:
        values: (waveforms, channels, time), with NaN for what is missing.
        times: In ms.
        channels: By name. A table that names none has one called "".
        conditions: That of each waveform.
        participants: That of each waveform, if any is known.
        names: What to call each waveform in a message.
        weights: How many trials each is the average of, if that is known.
        band: The edges of the recording's filter, in Hz.
    """

    values: np.ndarray
    times: np.ndarray
    channels: dict[str, Channel]
    conditions: list[str]
    participants: list[str] | None = None
    are_trials: bool = False
    names: list[str] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    band: tuple[float | None, float | None] = (None, None)

    def __post_init__(self) -> None:
        self.names = self.names or self.conditions
        self.weights = self.weights or [1.0] * len(self.conditions)


@dataclass
class Selection:
    """The options of `read_waveforms` that hold for every kind of file."""

    conditions: Any = None
    channels: Any = None
    condition_pattern: str | None = None
    participant_pattern: str | None = None

    def __post_init__(self) -> None:
        self.conditions, self.channels = as_names(self.conditions), as_names(self.channels)


def as_names(given: Any) -> list[str] | None:
    """One name or several, which a config may have turned into numbers, as a list of text."""
    if given is None:
        return None
    return [str(name) for name in (given if isinstance(given, list | tuple) else [given])]


def distinct_names(names: Sequence[str | None], default: str = "condition") -> list[str]:
    """Add its number to each name that is empty or occurs twice."""
    return [
        name if name and names.count(name) == 1 else f"{name or default} {number}"
        for number, name in enumerate(names, start=1)
    ]


def stacked(parts: Mapping[str, Responses], *, as_participants: bool) -> Responses:
    """Join the responses of several sources, by name. A channel that one lacks is missing there."""
    reference, first = next(iter(parts.items()))
    channels: dict[str, Channel] = {}
    for name, part in parts.items():
        if part.times.shape != first.times.shape or not np.allclose(part.times, first.times):
            raise InputError(
                f"{name!r} and {reference!r} have different times: {_timing(part.times)} and "
                f"{_timing(first.times)}; cut and resample them alike"
            )
        channels |= {key: c for key, c in part.channels.items() if c.bad or key not in channels}
    blocks, places = [], {key: place for place, key in enumerate(channels)}
    for part in parts.values():
        blocks.append(np.full((len(part.values), len(channels), len(first.times)), np.nan))
        blocks[-1][:, [places[key] for key in part.channels]] = part.values
    rows = [(name, condition) for name, part in parts.items() for condition in part.conditions]
    return Responses(
        np.concatenate(blocks),
        first.times,
        channels,
        [condition for _, condition in rows],
        [name for name, _ in rows] if as_participants else None,
        names=[f"{condition} of {name}" for name, condition in rows] if as_participants else [],
        weights=[weight for part in parts.values() for weight in part.weights],
        band=first.band,
    )


def choose(found: Responses, asked: Selection, account: Account) -> tuple[np.ndarray, list[str]]:
    """Return which waveforms to use, and on which channels. Patterns change `found`'s labels."""
    found.conditions = _matched(found.conditions, asked.condition_pattern, "condition")
    if found.participants is not None:
        found.participants = _matched(found.participants, asked.participant_pattern, "participant")
    for name in asked.conditions or ():
        require_choice("condition", name, dict.fromkeys(found.conditions))
    wanted = np.isin(found.conditions, asked.conditions or found.conditions)
    channels = asked.channels or [_strongest_channel(found, wanted, account)]
    for name in channels:
        require_choice("channel", name, found.channels)
        if found.channels[name].bad:
            account.warn(f"{account.source}: the channel {name!r} is marked as bad")
    if len(kinds := {found.channels[name].kind for name in channels}) > 1:
        raise InputError(f"channels of different kinds cannot be averaged: {sorted(kinds)}")

    whole = np.isfinite(_on(found, channels)).all(-1)
    names, kept = np.array(found.names), wanted & whole
    account.count("waveforms", found=len(names), used=kept.sum())
    account.leave_out("waveforms", "another condition", names[~wanted])
    account.leave_out("waveforms", "missing or doubtful samples", names[wanted & ~whole], warn=True)
    for name in asked.conditions or found.conditions[: not kept.any()]:
        if name not in np.array(found.conditions)[kept]:
            raise InputError(f"{account.source} has no complete waveform of the condition {name!r}")
    return kept, channels


def averaged(
    found: Responses, kept: np.ndarray, channels: list[str], asked: Selection, account: Account
) -> Waveforms:
    """Average what `choose` kept over channels, and over the repeats of each participant."""
    values, conditions = _on(found, channels)[kept], np.array(found.conditions)[kept]
    names = list(dict.fromkeys(asked.conditions or conditions.tolist()))
    unit = found.channels[channels[0]].unit or Waveforms.unit
    unit += f" at {listed(channels)}" if any(channels) else ""
    details: dict[str, Any] = {"unit": unit, "band": found.band, "account": account}
    times, weights = torch.tensor(found.times), np.array(found.weights)[kept]
    if found.are_trials:
        trials = [values[conditions == name] for name in names]
        account.facts["trials"] = listed(map(len, trials))
        return described(Waveforms.of_trials(trials, times, names, **details))

    people = np.array(found.participants or [""] * len(kept))[kept]
    everyone = list(dict.fromkeys(people.tolist()))
    members = (people == np.c_[everyone])[:, None] & (conditions == np.c_[names])
    with np.errstate(invalid="ignore"):  # Someone who lacks a condition gets NaN.
        means = members * weights @ values / (members @ weights)[..., None]
    if found.participants is None:
        return described(Waveforms(torch.tensor(means[0]), times, tuple(names), **details))
    _report_balance(members.sum(-1), everyone, names, account)
    return described(Waveforms.of_participants(means, times, names, **details))


def described(waveforms: Waveforms) -> Waveforms:
    """Put what was understood into the waveforms' account."""
    account, times = waveforms.account, waveforms.times.numpy()
    assert account is not None
    facts = {"conditions": listed(waveforms.names), "times": _timing(times)}
    values = f"{span(waveforms.values.numpy())}, in {waveforms.unit}"
    account.facts = facts | {"averages": values} | account.facts
    curves = waveforms.values.numpy().T
    account.preview = Curves(times, curves, waveforms.names, "Time (ms)", waveforms.unit)
    return waveforms


def _report_balance(
    counts: np.ndarray, everyone: list[str], conditions: list[str], account: Account
) -> None:
    """Say who lacks a condition, or has more waveforms of one than of another."""
    account.facts["participants"] = listed(everyone, most=4, counted=True)
    uneven = [
        f"{person} ({' and '.join(map(str, row))})"
        for person, row in zip(everyone, counts, strict=True)
        if row.min() < row.max()
    ]
    if len(conditions) > 1 and (counts > 0).sum(1).max() == 1:
        account.guess(
            "no participant has two conditions, so they are compared as separate groups",
            "if they are the same people, set participant_pattern",
            warn=True,
        )
    elif uneven:
        account.warn(
            f"{account.source}: some participants have unequal numbers of waveforms in the "
            f"conditions {listed(conditions)}: {listed(uneven)}. Whoever lacks a condition has no "
            "part in its verdict"
        )


def _strongest_channel(found: Responses, wanted: np.ndarray, account: Account) -> str:
    """The mean over conditions decides, since their difference would favor a chance effect."""
    if len(found.channels) == 1 and not any(found.channels):
        return ""
    present = np.isfinite(found.values).all(-1) & wanted[:, None]
    usable = {
        name: channel.kind
        for (name, channel), count in zip(found.channels.items(), present.sum(0), strict=True)
        if count >= 0.9 * present.sum(0).max() and not (channel.bad or _NOT_BRAIN.search(name))
    }
    kind = next((kind for kind in _BRAIN if kind in usable.values()), None)
    if kind is None:
        raise InputError(
            f"{account.source} has no good EEG or MEG channel that every condition has; "
            f"set channels to some of {listed(found.channels)}"
        )
    names = [name for name in usable if usable[name] == kind]
    totals = found.values.sum(0, where=present[..., None]) / present.sum(0).clip(min=1)[:, None]
    best = max(names, key=dict(zip(found.channels, totals.var(-1), strict=True)).__getitem__)
    if len(names) > 1:
        account.guess(f"took {best}, the strongest of {len(names)} channels", "set channels")
    return best


def _on(found: Responses, channels: Sequence[str]) -> np.ndarray:
    return found.values[:, [list(found.channels).index(name) for name in channels]].mean(1)


def _matched(labels: list[str], pattern: str | None, role: str) -> list[str]:
    """The part of each label that a regular expression, or its first group, matches."""
    if pattern is None:
        return labels
    try:
        matches = {label: re.search(str(pattern), label) for label in labels}
    except re.error as error:
        raise InputError(f"{role}_pattern {pattern!r} is no regular expression: {error}") from None
    parts = {label: m[min(1, m.re.groups)] for label, m in matches.items() if m}
    if strays := [label for label in matches if not parts.get(label)]:
        raise InputError(f"{role}_pattern {pattern!r} matches nothing in {listed(strays, most=3)}")
    return [parts[label] for label in labels]


def _timing(times: np.ndarray) -> str:
    return f"{len(times):,} samples from {times[0]:g} to {times[-1]:g} ms"
