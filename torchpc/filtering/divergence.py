"""Says why a filter ran away."""

from typing import NoReturn

import torch
from torch import Tensor

from torchpc._torch_internals import differentiably
from torchpc.errors import DivergenceError
from torchpc.filtering.hierarchy import Hierarchy

# Past this, squares overflow a float32 read-out and no digit of the data is left in the errors.
RUNAWAY = 1e18


def explain(hierarchy: Hierarchy, u: Tensor, record: int, bin_index: int) -> NoReturn:
    """Raise the error for a filter that fails after the estimate `u`, naming the level."""
    u = u.detach()
    where = f"GeneralizedFilter diverged at bin {bin_index} of record {record}"
    value, log_precision = hierarchy.channels(u).detach()
    # Forward mode, because a NaN in one channel would spread to all in reverse mode.
    slope = differentiably(torch.func.jacfwd(hierarchy.predict))(u).detach()
    for failed, names, trouble in [
        (~value.isfinite(), ("g", "f"), "is not finite"),
        (~slope.isfinite().all(-1), ("g", "f"), "has no finite derivative"),
        (~(log_precision < 80), ("output_log_precision", "state_log_precision"), "is too large"),
    ]:
        for name, levels in zip(names, hierarchy.split_channels(failed), strict=True):
            for level, channels in enumerate(levels[: len(hierarchy.levels)], 1):
                if channels.any():
                    raise DivergenceError(
                        f"{where}: {name} of level {level} {trouble} at the current estimate; "
                        "make it finite and smooth for all x and v, or start from another x0 or v0"
                    )
    size, name, level = max(
        (float(part.abs().max()), name, level)
        for name, levels in zip(("states", "causes"), hierarchy.split(u), strict=True)
        for level, part in enumerate(levels, 1)
        if len(part)
    )
    raise DivergenceError(
        f"{where}: the {name} of level {level} ran away from {size:.3g}; check that f is stable "
        "and the data are on the scale of g, or lower the log-precisions or change rate"
    )
