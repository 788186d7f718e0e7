"""Carries the mean through the bins of a record, and says why when it runs away."""

from collections.abc import Callable, Sequence
from typing import NoReturn

import torch
from torch import Tensor

from torchpc._checks import has_values
from torchpc.dynamics import Signal, fuse, iterate
from torchpc.dynamics.local_linearization import descent_response
from torchpc.dynamics.tape import Replayed
from torchpc.dynamics.trees import take
from torchpc.errors import DivergenceError
from torchpc.filtering.generalized.coordinates import Evidence
from torchpc.filtering.generalized.equations import Equations

# Past this, squares overflow a float32 read-out and no digit of the data is left in the errors.
_RUNAWAY = 1e18
_TILE = 8

# (mean, the bin's evidence) -> the Jacobian and forcing of the coordinates, then the next values
# of whatever else the mean carries after them.
System = Callable[[Tensor, Evidence], Sequence[Tensor]]


def track(
    equations: Equations,
    start: Tensor,
    evidence: Evidence,
    *,
    system: System | None = None,
    compile: bool = False,
    first_bin: int = 0,
) -> tuple[Tensor, Tensor]:
    """Return the mean at each bin before its step, (batch, time, size), and after the last."""
    fused = _fused_system if compile else Equations.system

    def plain(mean: Tensor, *now: Tensor) -> Sequence[Tensor]:
        return system(mean, Evidence(*now)) if system else fused(equations, mean, Evidence(*now))

    hierarchy = equations.hierarchy
    differentiable = torch.is_grad_enabled() and any(
        part.requires_grad for part in (start, evidence.given, hierarchy(hierarchy.start))
    )
    linearize = plain if compile or differentiable or not has_values(start) else Replayed(plain)

    def update(
        t: Tensor, state: tuple[Tensor, Tensor], now: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        mean, sound_bins = state
        jacobian, forcing, *others = linearize(mean, *now)
        new = torch.cat(
            [mean[:, : equations.coordinates] + descent_response(jacobian, forcing), *others], 1
        )
        # A record that fails keeps its last sound mean, from which the cause can be told.
        sound = (new.abs().amax(-1) < _RUNAWAY) & (sound_bins == t)
        return torch.where(sound[:, None], new, mean), sound_bins + sound

    bins = evidence.given.shape[1]
    solution = iterate(
        update,
        (start.contiguous(), start.new_zeros(len(start))),
        tuple(Signal(part, interpolation="hold") for part in evidence if part is not None),
        steps=bins,
        record=lambda t, state, now: state[0],
        name="GeneralizedFilter",
    )
    mean, sound_bins = solution.state
    if has_values(sound_bins) and sound_bins.min() < bins:
        record = int(sound_bins.argmin())
        explain(equations, mean[record], record, first_bin + int(sound_bins[record]))
    return solution.trace[:, :-1], mean


def _fused_system(equations: Equations, mean: Tensor, now: Evidence) -> Sequence[Tensor]:
    """`Equations.system`, compiled. Its Jacobian fixes the batch size, so batches go in tiles."""
    fused, batch = fuse(Equations.system, "GeneralizedFilter"), len(mean)
    if batch == 1:
        return fused(equations, mean, now)
    rows = torch.arange(batch + -batch % _TILE, device=mean.device).clamp(max=batch - 1)
    tiles = [fused(equations, *take((mean, now), tile)) for tile in rows.split(_TILE)]
    return [torch.cat(parts)[:batch] for parts in zip(*tiles, strict=True)]


def explain(equations: Equations, mean: Tensor, record: int, bin_index: int) -> NoReturn:
    """Raise the error for a filter that fails after `mean`, naming the level to look at."""
    hierarchy = equations.hierarchy
    u = mean[: equations.coordinates][-equations.variables :].detach()
    where = f"GeneralizedFilter diverged at bin {bin_index} of record {record}"
    value, log_precision = hierarchy(u).detach()
    # Forward mode, because a NaN in one channel would spread to all in reverse mode.
    slope = torch.func.jacfwd(hierarchy.predict)(u).detach()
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
