"""Waveforms from a long table, whose rows are labelled by condition, participant and the like."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchpc._checks import require_choice, require_memory
from torchpc.data.files.account import Account, listed
from torchpc.data.files.paths import natural_order
from torchpc.data.files.responses import Channel, Responses, Selection, as_names, averaged, choose
from torchpc.data.files.tables import Table
from torchpc.data.files.waveform_layout import Layout, determines, find_labels, find_layout, groups
from torchpc.data.files.waveform_tables import (
    complete,
    find_time_column,
    first_uneven,
    from_plain_table,
    in_milliseconds,
)
from torchpc.data.files.waveforms import Waveforms
from torchpc.errors import InputError


def from_table(
    table: Table,
    asked: Selection,
    columns: Mapping[str, str | None],
    where: Mapping[str, Any] | None,
    time_unit: str | None,
) -> Waveforms:
    """Read a plain or a long table. `columns` gives the user's name for each role, or None."""
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must give a value by column, like {{Session: 1}}, got {where!r}")
    named = {role: str(name) for role, name in columns.items() if name is not None}
    named["time"] = time_column = find_time_column(table, named.get("time"))
    times, moments = np.unique(complete(table, time_column).round(9), return_inverse=True)
    labels = find_labels(table, time_column, moments) if len(times) < len(table) else {}
    if len(named) == 1 and not where and not any(code.any() for code in labels.values()):
        return from_plain_table(table, asked.conditions, time_column, time_unit)

    layout = find_layout(table, labels, moments, named, asked)
    voltages = np.array([table.numbers(name) for name in layout.values]).T
    identifying = _identifying(layout)
    used = [time_column, *layout.roles.values(), *identifying, *layout.values, *(where or ())]
    rows = _Rows(table, table.account_for(used))
    rows.select(where or {}, layout)
    times, moments = _common_times(rows, times, moments, time_column)
    times = in_milliseconds(times, time_column, time_unit, rows.account)
    return _assemble(rows, layout, voltages, times, moments, asked)


class _Rows:
    """The rows of a table that are still in use, with the account of the others."""

    def __init__(self, table: Table, account: Account) -> None:
        self.table, self.account, self.kept = table, account, np.arange(len(table))

    def drop(self, unwanted: np.ndarray, reason: str, *, warn: bool = False) -> None:
        lines = map(self.table.line, self.kept[unwanted])
        self.account.leave_out("rows", reason, lines, count=int(unwanted.sum()), warn=warn)
        self.kept = self.kept[~unwanted]
        self.account.count("rows", used=len(self.kept))
        if not len(self.kept):
            raise InputError(f"{self.table.source}: no row is left; the last were {reason}")

    def text(self, name: str) -> np.ndarray:
        return np.array(self.table.text(name), object)[self.kept]

    def select(self, where: Mapping[str, Any], layout: Layout) -> None:
        for name, given in where.items():
            wanted, cells = as_names(given) or [], self.text(name)
            for value in wanted:
                require_choice(f"value of {name}", value, dict.fromkeys(self.table.text(name)))
            self.drop(~np.isin(cells, wanted), f"of another {name}")
        for role, name in layout.roles.items():
            self.drop(np.isin(self.text(name), ["", "NA"]), f"without a {role}", warn=True)


def _identifying(layout: Layout) -> list[str]:
    """The columns that tell one waveform from another: all labels but those of the channel."""
    channel = layout.labels.get(layout.roles.get("channel", ""))
    own = [name for role, name in layout.roles.items() if role != "channel"]
    others = [
        name
        for name, code in layout.labels.items()
        if code.any() and (channel is None or not determines(channel, code))
    ]
    return list(dict.fromkeys(own + others))


def _common_times(
    rows: _Rows, times: np.ndarray, moments: np.ndarray, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Keep the times that most waveforms have, and number them anew."""
    counts = np.bincount(moments[rows.kept], minlength=len(times))
    common = counts > np.median(counts[moments[rows.kept]]) / 2
    rows.drop(~common[moments[rows.kept]], "at a time that most waveforms lack", warn=True)
    times = times[common]
    if len(times) < 2:
        raise InputError(f"{rows.table.source}: column {name!r} has one time; set time_column")
    if place := first_uneven(times):
        raise InputError(
            f"{rows.table.source}: column {name!r} goes from {times[place - 1]:g} to "
            f"{times[place]:g}, but times must rise in even steps "
            "(if it is not the time, set time_column)"
        )
    return times, (common.cumsum() - 1)[moments]


def _assemble(
    rows: _Rows,
    layout: Layout,
    voltages: np.ndarray,
    times: np.ndarray,
    moments: np.ndarray,
    asked: Selection,
) -> Waveforms:
    table, roles, identifying = rows.table, layout.roles, _identifying(layout)
    nothing = np.zeros(len(table), int)
    waves = groups(nothing[rows.kept], *(layout.labels[name][rows.kept] for name in identifying))
    sensors = groups(layout.labels.get(roles.get("channel", ""), nothing)[rows.kept])
    first_of_wave, first_of_sensor = (np.unique(x, return_index=True)[1] for x in (waves, sensors))
    text = {name: rows.text(name)[first_of_wave] for name in identifying}
    channels = {"": Channel()}
    if "channel" in roles:
        kinds = rows.text("ch_type") if "ch_type" in table else np.full(len(sensors), "eeg")
        names = rows.text(roles["channel"])
        channels = {names[row]: Channel(str(kinds[row])) for row in first_of_sensor}
    elif "condition" in roles:
        channels = dict.fromkeys(layout.values, Channel())
        asked = replace(asked, channels=asked.channels and list(map(table.find, asked.channels)))
    _report_pooling(rows, layout, identifying)

    shape = len(first_of_wave), len(first_of_sensor), len(times)
    require_memory(table.source, 16 * math.prod(shape) * len(layout.values), "choose with where")
    place = np.zeros(len(table), int)
    place[rows.kept] = np.ravel_multi_index((waves, sensors, moments[rows.kept]), shape)
    cube = _filled(rows, place, voltages, shape).transpose(0, 3, 1, 2)

    # Each of the table's waveforms gives one response, or one for each column of a condition.
    owners = np.arange(shape[0])
    if "condition" in roles:
        conditions = text[roles["condition"]].tolist()
        order = sorted(owners.tolist(), key=lambda wave: natural_order(conditions[wave]))
        owners, conditions = owners[order], [conditions[wave] for wave in order]
        values = cube[owners].reshape(len(owners), len(channels), len(times))
    else:
        owners, conditions = owners.repeat(len(layout.values)), layout.values * shape[0]
        values = cube.reshape(len(owners), len(channels), len(times))
        asked = replace(asked, conditions=asked.conditions and layout.values)
    people = text[roles["participant"]][owners].tolist() if "participant" in roles else None
    found = Responses(
        values,
        times,
        channels,
        conditions,
        people,
        are_trials="trial" in roles and len(set(people or ())) <= 1,
        names=[" ".join(f"{name}={text[name][wave]}" for name in text) for wave in owners],
    )
    kept, picked = choose(found, asked, rows.account)
    wave, sensor, _ = np.unravel_index(place, shape)
    if "channel" in roles:
        rows.drop(~np.isin(list(channels), picked)[sensor[rows.kept]], "of another channel")
    elif "condition" in roles:
        rows.account.leave_out("columns", "another channel", sorted(channels.keys() - picked))
        rows.account.tallies["columns"].used -= len(channels.keys() - picked)
    rows.drop(~np.isin(wave[rows.kept], owners[kept]), "of a waveform that is left out")
    return averaged(found, kept, picked, asked, rows.account)


def _filled(
    rows: _Rows, place: np.ndarray, voltages: np.ndarray, shape: tuple[int, int, int]
) -> np.ndarray:
    """Put each row in its place. Where rows disagree, nobody can tell which is right: NaN."""
    cube = np.full((math.prod(shape), voltages.shape[1]), np.nan)
    at, values = place[rows.kept], voltages[rows.kept]
    cube[at] = values
    differs = ~np.isclose(cube[at], values, rtol=1e-9, atol=0, equal_nan=True).all(-1)
    cube[at[differs]] = np.nan
    disputed = np.isin(at, at[differs])
    if disputed.mean() > 0.5:
        lines = listed(map(rows.table.line, rows.kept[at == at[differs][0]][:2]))
        raise InputError(
            f"{rows.table.source}: {lines} and most other rows repeat a time with other values, "
            "and no column tells them apart; add one for the participant or the trial"
        )
    rows.drop(disputed, "repeated with other values", warn=True)
    repeated = np.ones(len(rows.kept), bool)
    repeated[np.unique(place[rows.kept], return_index=True)[1]] = False
    rows.drop(repeated, "repeated exactly", warn=True)
    return cube.reshape(*shape, -1)


def _report_pooling(rows: _Rows, layout: Layout, identifying: list[str]) -> None:
    codes = {name: layout.labels[name][rows.kept] for name in identifying}
    known = (codes[name] for name in identifying if name in layout.roles.values())
    cells = groups(np.zeros(len(rows.kept), int), *known)
    if pooled := [name for name in identifying if not determines(cells, codes[name])]:
        fix = f"to keep one value, set where={{{pooled[0]}:{rows.text(pooled[0])[0]}}}"
        fix += "" if "participant" in layout.roles else ", or name it as participant_column"
        rows.account.guess(
            f"waveforms that differ in {listed(pooled)} are averaged", fix, warn=True
        )
