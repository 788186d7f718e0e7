"""What the generative networks share: a hierarchy's edges, missing values and a stable step."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpc._checks import has_values, require_count
from torchpc.errors import DivergenceError, InputError
from torchpc.nn.clamping import as_mask, require_batch
from torchpc.nn.graph import Edge, PCGraph, Prior

Precisions = float | Sequence[float | Tensor]


def listed_blocks(name: str, blocks: Sequence[nn.Module]) -> list[nn.Module]:
    """Refuse anything but a list of one or more modules."""
    if not isinstance(blocks, Sequence | nn.ModuleList) or not len(blocks):
        raise InputError(f"{name} must be a list of one or more modules")
    return list(blocks)


def per_block(name: str, precision: Precisions, count: int) -> list[float | Tensor]:
    """One precision for each of `count` blocks."""
    if not isinstance(precision, Sequence):
        return [precision] * count
    if len(precision) != count:
        raise InputError(f"{name} must be one number or {count}, one per block; got {precision!r}")
    return list(precision)


def hierarchy(
    blocks: Sequence[nn.Module], latent_shape: int | Sequence[int], precision: float | Tensor
) -> list[Edge | Prior]:
    """A prior on "z0", then z0 -> z1 -> ... -> "x". Only the last edge's precision is not 1."""
    *hidden, last = listed_blocks("blocks", blocks)
    shape = latent_shape if isinstance(latent_shape, Sequence) else [latent_shape]
    for size in shape:
        require_count("latent_shape", size)
    return [
        Prior("z0", torch.zeros(*shape)),
        *(Edge(f"z{n}", f"z{n + 1}", block) for n, block in enumerate(hidden)),
        Edge(f"z{len(hidden)}", "x", last, precision=precision),
    ]


def unknown(x: Tensor, missing: Tensor | None = None) -> Tensor:
    """True where `x` is NaN or `missing` says so, in the shape of `x`."""
    require_batch(x, finite=False)
    if not x.is_floating_point():
        raise InputError(f"the input must hold floating-point numbers, got {x.dtype}")
    return x.isnan() if missing is None else x.isnan() | as_mask("missing", missing, x).bool()


def stable_step(graph: PCGraph, values: dict[str, Tensor], free: str, share: float) -> float:
    """`share` over the graph's curvature, with all of the node `free` let go.

    It is measured with the nodes of `values` at zero, so it does not depend on the batch.
    """
    return _step(graph, share, graph.curvature(_zeros(values), free={free: True}))


def stable_steps(graph: PCGraph, x: Tensor) -> dict[str, float]:
    """For each node of a chain, 1 over its curvature with the others held; as in `stable_step`.

    All together then have a curvature of at most 2, which is stable under momentum.
    """
    states = graph.infer(_zeros({"x": x}), free={"x": True}, steps=0).states
    return {
        name: _step(graph, 1.0, graph.curvature(states, free={name: True}, start={name: z}))
        for name, z in states.items()
    }


def _zeros(values: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: torch.zeros_like(value[:1]) for name, value in values.items()}


def _step(graph: PCGraph, share: float, curvature: Tensor) -> float:
    if not has_values(curvature):
        return graph.step_size
    if not 0 < (found := curvature.item()) < float("inf"):
        raise DivergenceError("the weights have blown up; lower the learning rate")
    return share / found


def graph_step(step_size: float | None, compile: bool) -> dict[str, Any]:
    """These two options for a `PCGraph`, whose step `stable_step` overrides if it is None."""
    if compile and step_size is None:
        raise InputError("compile=True needs a step_size, since every new one would compile again")
    return {"compile": compile} | ({} if step_size is None else {"step_size": step_size})
