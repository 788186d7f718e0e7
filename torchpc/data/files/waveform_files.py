"""Reading evoked waveforms from tables, and from the files of MNE, EEGLAB and ERPLAB."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchpc.data.files.account import Account
from torchpc.data.files.erplab_input import read_erplab
from torchpc.data.files.long_waveforms import from_table
from torchpc.data.files.mne_input import read_mne
from torchpc.data.files.paths import clean_name, existing, list_files, natural_order
from torchpc.data.files.responses import Responses, Selection, averaged, choose, stacked
from torchpc.data.files.table_files import is_pattern
from torchpc.data.files.tables import TableSource, read_table
from torchpc.data.files.waveforms import Waveforms
from torchpc.errors import InputError

_RECORDING = re.compile(r"(([-_](ave|epo))?\.fif(\.gz)?|\.set|\.erp)$", re.IGNORECASE)


def read_waveforms(
    path: TableSource,
    *,
    conditions: Sequence[str] | None = None,
    time_column: str | None = None,
    time_unit: Literal["ms", "s"] | None = None,
    channels: str | Sequence[str] | None = None,
    condition_column: str | None = None,
    participant_column: str | None = None,
    trial_column: str | None = None,
    channel_column: str | None = None,
    value_column: str | None = None,
    where: Mapping[str, Any] | None = None,
    condition_pattern: str | None = None,
    participant_pattern: str | None = None,
    table: Mapping[str, Any] | None = None,
) -> Waveforms:
    """Read evoked responses, with their participants or trials. `.account` says what was done.

    A table has a time column, and either a column for each condition or one that names the
    condition. Columns with the usual names, such as "subject", need no option.

    Args:
        path: A table or DataFrame; MNE's -ave.fif or -epo.fif; EEGLAB's .set of epochs; ERPLAB's
            .erp; or a folder or a pattern of files, one for each participant.
        conditions: Those to keep, in this order. By default all.
        time_column: By default the column called time, t or latency, else the first.
        time_unit: By default what the column's name says, as in "time (s)"; failing that,
            seconds if the times span less than 20.
        channels: Those to average. By default, the good EEG channel (or else MEG) where the mean
            of the kept conditions is strongest.
        condition_column: The column that names each row's condition.
        participant_column: Likewise. For several files, by default their names.
        trial_column: Likewise.
        channel_column: Likewise, if the channels are not columns themselves.
        value_column: The column of voltages, beside a `channel_column`.
        where: The rows to keep, as a value or a list by column: {"Session": 1}.
        condition_pattern: A regular expression. The part of a condition's name that it matches
            (or its first group) is the condition, so this pools conditions.
        participant_pattern: The same for participants, such as "sub-[0-9]+" for files' names.
        table: Options of `read_table`.
    """
    asked = Selection(conditions, channels, condition_pattern, participant_pattern)
    columns = {
        "condition": condition_column,
        "participant": participant_column,
        "trial": trial_column,
        "channel": channel_column,
        "value": value_column,
    }
    named = isinstance(path, str | os.PathLike | int)  # A folder 2024 is a number in a config.
    account = Account(str(path) if named else "")
    files = _recordings(Path(str(path)), account) if named else []
    if not files:
        columns["time"] = time_column
        return from_table(read_table(path, **(table or {})), asked, columns, where, time_unit)
    options = {f"{role}_column": name for role, name in columns.items()} | {"where": where}
    if given := [option for option, value in options.items() if value]:
        raise InputError(f"{given[0]} is for tables, but {files[0]} is none; remove the setting")
    found = _read(files[0], account) if len(files) == 1 else _read_group(files, account)
    return averaged(found, *choose(found, asked, account), asked, account)


def _recordings(path: Path, account: Account) -> list[Path]:
    """The files of MNE, EEGLAB or ERPLAB that a path stands for; none if it is of tables."""
    path = path.expanduser()
    if is_pattern(path):
        matches = glob.glob(str(path), recursive=True)  # noqa: PTH207 (may be absolute)
        files = [Path(name) for name in sorted(matches, key=natural_order)]
        account.count("files", found=len(files))
    elif existing(path).is_dir():
        files = list_files(path, account)
    else:
        return [path] if _RECORDING.search(path.name) else []
    kinds = {file: match[0] for file in files if (match := _RECORDING.search(file.name))}
    if len(endings := {re.sub(r"^[-_]|\.gz$", "", kind.lower()) for kind in kinds.values()}) > 1:
        raise InputError(
            f"{path} holds files of several kinds ({', '.join(sorted(endings))}), which may be "
            f"the same people twice; give a pattern such as {f'*{min(endings)}'!r}"
        )
    others = [file for file in files if file not in kinds]
    companions = [file for file in others if file.with_suffix(".set") in kinds]
    account.leave_out("files", "no recording", (f.name for f in others if f not in companions))
    account.count("files", used=len(kinds) + len(companions))
    return list(kinds)


def _read(file: Path, account: Account) -> Responses:
    return (read_erplab if file.suffix.lower() == ".erp" else read_mne)(file, account)


def _read_group(files: list[Path], account: Account) -> Responses:
    root, parts = os.path.commonpath([file.parent for file in files]), {}
    for file in files:
        own = Account(str(file))
        name = clean_name(_RECORDING.sub("", file.relative_to(root).as_posix()))
        if name in parts:
            raise InputError(f"{file} and another file both stand for the participant {name!r}")
        parts[name] = _averages(_read(file, own))
        account.include(own)
    return stacked(parts, as_participants=True)


def _averages(found: Responses) -> Responses:
    """Average each condition's trials at once, so that a group's need not fit in memory."""
    if not found.are_trials:
        return found
    members = {name: np.array(found.conditions) == name for name in dict.fromkeys(found.conditions)}
    return replace(
        found,
        values=np.array([found.values[rows].mean(0) for rows in members.values()]),
        conditions=list(members),
        are_trials=False,
        names=[],
        weights=[rows.sum() for rows in members.values()],
    )
