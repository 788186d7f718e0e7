"""One person's averages from ERPLAB's .erp, which is a MATLAB file."""

from pathlib import Path

import numpy as np

from torchpc.data.files.account import Account
from torchpc.data.files.matlab_files import read_matlab
from torchpc.data.files.responses import Channel, Responses, distinct_names
from torchpc.errors import InputError

_UNITS = {"ERP": "µV", "CSD": "CSD"}


def read_erplab(file: Path, account: Account) -> Responses:
    """Read the bins as conditions."""
    fields = {name.removeprefix("ERP/"): value for name, value in read_matlab(file).items()}
    needed = ("bindata", "times", "bindescr", "chanlocs/labels")
    if lacking := [name for name in needed if name not in fields]:
        raise InputError(f"{file} is not an ERPLAB ERPset: it has no ERP.{lacking[0]}")
    kind = "".join(map(str, fields.get("datatype", np.array([])).flat)).strip().upper() or "ERP"
    if kind not in _UNITS:
        raise InputError(f"{file} holds {kind} data, not waveforms; save the ERPs themselves")
    bins, labels = ([str(text).strip() for text in fields[name].flat] for name in needed[2:])
    values, times = np.atleast_3d(fields["bindata"]), fields["times"].ravel()
    if values.shape != (len(labels), len(times), len(bins)):
        raise InputError(
            f"{file} has data of shape {values.shape} for {len(labels)} channels, "
            f"{len(times)} times and {len(bins)} bins"
        )
    values, names = values.transpose(2, 0, 1).astype(float), np.array(distinct_names(bins))
    filled = values.any((1, 2))  # ERPLAB leaves zeros in a bin without trials.
    account.count("bins", found=len(bins), used=filled.sum())
    account.leave_out("bins", "without a trial", names[~filled], warn=True)
    if not filled.any():
        raise InputError(f"{file} has no bin with a trial")
    channels = dict.fromkeys(distinct_names(labels, "channel"), Channel(unit=_UNITS[kind]))
    return Responses(values[filled], times.astype(float), channels, names[filled].tolist())
