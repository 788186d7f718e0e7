"""Reading the past from samples taken every half step, oldest first along the first axis.

Fourth-order schemes evaluate a flow at whole and half steps, so a delay that is a multiple of half
a step is read exactly. Any other is interpolated by a cubic through the four nearest samples.
"""

import math

from torch import Tensor

from torchpc.errors import InputError


def half_steps(delay: float, step_size: float) -> float:
    """Return `delay` in half steps, snapped to the grid if only rounding keeps it off."""
    lag = 2 * delay / step_size
    return float(round(lag)) if math.isclose(lag, round(lag), rel_tol=1e-9) else lag


def samples_needed(lag: float) -> int:
    """Return how many samples, up to the present one, serve a delay of `lag` half steps."""
    return int(lag) + (1 if lag == int(lag) else 3)


def steps_known(delay: float, step_size: float) -> int:
    """Return how many steps ahead a value with a positive `delay` is known; at least one."""
    lag = half_steps(delay, step_size)
    steps = int(lag if lag == int(lag) else lag - 1) // 2
    if steps < 1:
        raise InputError(
            f"a delay of {delay:g} is too short for steps of {step_size:g}; "
            f"lower step_size to {delay / 2:g}, or make the delay 0"
        )
    return steps


def look_back(samples: Tensor, lag: float, count: int) -> Tensor:
    """Return `count` consecutive half steps, ending `lag` half steps before the newest sample."""
    stop, x = len(samples) - int(lag), lag - int(lag)

    def window(older: int) -> Tensor:
        return samples[stop - count - older : stop - older]

    if x == 0:
        return window(0)
    return (
        window(-1) * (-x * (x - 1) * (x - 2) / 6)
        + window(0) * ((x + 1) * (x - 1) * (x - 2) / 2)
        + window(1) * (-(x + 1) * x * (x - 2) / 2)
        + window(2) * ((x + 1) * x * (x - 1) / 6)
    )


def midpoint(start: Tensor, end: Tensor, start_change: Tensor, end_change: Tensor) -> Tensor:
    """Return the middle of a step from the cubic through its ends; a change is slope times step."""
    return (start + end) / 2 + (start_change - end_change) / 8
