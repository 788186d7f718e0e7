"""f(x + s) - f(x) for shifts s that may be far below the resolution of x.

An error shrinks by about the step size with each edge that it passes. As a difference of two
outputs, the effect of such a shift is rounded away, and deep gradients are silently wrong. Below
sqrt(eps) of x the derivative is the better guide, and above it the difference. A CPU looks at the
shift and computes one of them; elsewhere a look would stall the device, so both are computed.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchpc._checks import has_values
from torchpc.energy.edges import Pass, Rule


def around(rule: Rule, inputs: Sequence[Tensor], origin: Pass) -> Rule:
    """The rule for s -> f(x + s) - f(x), given the pass at x. A shift of None is zero.

    Unless the pass knows better, the derivative is found by magnifying a small shift until its
    effect stands well above rounding, and scaling the effect back: (f(x + g s) - f(x)) / g.
    """
    if origin.around is not None:
        return origin.around()
    number = torch.finfo(origin.output.dtype)
    visible = number.eps**0.5 * _size([x for x in inputs if x.is_floating_point()])
    threshold = visible.item() if _may_look(visible) else None

    def moved(*shifts: Tensor | None) -> Pass:
        pairs = list(zip(inputs, shifts, strict=True))
        here = rule(*[x if s is None else x + s for x, s in pairs])
        size = _size([s for s in shifts if s is not None])
        if threshold is not None and size.item() >= threshold:
            return Pass(here.output - origin.output, here.back, here.learn)
        gain = (visible / size.clamp_min(number.tiny**0.8)).clamp_min(1)
        far = rule(*[x if s is None else x.addcmul(gain, s) for x, s in pairs])
        return Pass((far.output - origin.output) / gain, here.back, here.learn)

    return moved


def around_smooth(rule: Rule, x: Tensor, y: Tensor, back: Callable[[Tensor], Tensor]) -> Rule:
    """The same for an activation y = f(x) that bends on a scale of 1. `back(s)` is f'(x) s."""
    visible = torch.finfo(y.dtype).eps ** 0.5
    threshold = visible * y.numel() ** 0.5 if _may_look(y) else None
    slopes: list[Tensor] = []

    def by_slope(shift: Tensor) -> Tensor:
        if not slopes:
            slopes.append(back(torch.ones_like(y)))
        return slopes[0] * shift

    def moved(shift: Tensor) -> Pass:
        if threshold is not None and vector_norm(shift).item() < threshold:
            return Pass(by_slope(shift), by_slope)
        there = rule(x + shift)
        if threshold is not None:
            return Pass(there.output - y, there.back)
        return Pass(by_slope(shift).where(shift.abs() < visible, there.output - y), there.back)

    return moved


def _may_look(tensor: Tensor) -> bool:
    return tensor.is_cpu and has_values(tensor)


def _size(tensors: Sequence[Tensor]) -> Tensor:
    """The sum of magnitudes; squares of such small numbers would underflow."""
    return sum([tensor.abs().sum() for tensor in tensors[1:]], tensors[0].abs().sum())
