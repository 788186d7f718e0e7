"""An energy whose predictions all come from one run of a model, instead of edge by edge."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchpc._checks import has_values
from torchpc.energy.edges import Pass
from torchpc.energy.energy import Activity, Energy, Nodes, Passes


class JointEnergy(Energy):
    """Every term has the same rule: the run, which takes `(states, place)` and returns all passes.

    Term k predicts node k. The run's `resolution` is the coarsest eps among the model's outputs.
    """

    def sweep(
        self, states: Nodes, known: Mapping[int, Pass], place: Callable[..., Tensor] | None = None
    ) -> Passes:
        """Run the model, unless every pass is known."""
        if len(known) == len(self.terms):
            return super().sweep(states, known, place)
        return self.terms[0].rule(states, place)  # type: ignore[return-value]


class JointShifted:
    """`sweep.Shifted` for a joint energy. Small shifts are magnified, as in `increments.around`."""

    def __init__(self, energy: Energy, start: Activity) -> None:
        self.energy, self.start = energy, start
        self.sizes = _sizes(start.states)

    def __call__(self, shifts: Nodes) -> Activity:
        """Evaluate the terms that have an error."""
        energy, (origin, first, first_errors) = self.energy, self.start
        if all(shift is None for shift in shifts):
            return Activity(origin, first, dict(first_errors))
        states = [z if s is None else z + s for z, s in zip(origin, shifts, strict=True)]
        passes = energy.sweep(states, {})
        errors = energy.compare(states, passes, first_errors)
        moved = {
            k: [n for n in term.parents if shifts[n] is not None]
            for k, term in enumerate(energy.terms)
            if k not in first_errors
        }
        changes = self._magnified(shifts, {k: nodes for k, nodes in moved.items() if nodes})
        for k, nodes in moved.items():
            if nodes:
                change = changes[k] if k in changes else passes[k].output - first[k].output
                errors[k] = -change if shifts[k] is None else shifts[k] - change
            elif shifts[k] is not None:
                errors[k] = shifts[k]
        return Activity(states, passes, errors)

    def _magnified(self, shifts: Nodes, moved: dict[int, list[int]]) -> dict[int, Tensor]:
        """The change of each prediction whose parents' shifts are too small to show."""
        origin, first, _ = self.start
        sizes, resolution = _sizes(shifts), self.energy.terms[0].rule.resolution  # type: ignore[attr-defined]
        # One run serves many terms, as long as they ask for no node at two gains.
        runs: list[tuple[dict[int, float], dict[int, float]]] = []
        for k, nodes in moved.items():
            size, visible = sum(sizes[n] for n in nodes), sum(self.sizes[n] for n in nodes)
            gain = resolution**0.5 * visible / size if size else 0
            if gain <= 1:
                continue
            gain = min(gain, 1e30)
            run = next((r for r in runs if all(r[0].get(n, gain) == gain for n in nodes)), None)
            if run is None:
                runs.append(run := ({}, {}))
            run[0].update(dict.fromkeys(nodes, gain))
            run[1][k] = gain
        changes: dict[int, Tensor] = {}
        for of_nodes, of_terms in runs:
            far = [
                z + of_nodes[n] * shifts[n] if n in of_nodes else z for n, z in enumerate(origin)
            ]
            passes = self.energy.sweep(far, {})
            changes |= {k: (passes[k].output - first[k].output) / g for k, g in of_terms.items()}
        return changes


def _sizes(tensors: Nodes) -> list[float]:
    """Each tensor's sum of magnitudes, in one read of the device. 0 for None."""
    sums = [tensor.abs().sum() for tensor in tensors if tensor is not None]
    found = iter(torch.stack(sums).tolist() if has_values(sums[0]) else [])
    return [0.0 if tensor is None else next(found, 0.0) for tensor in tensors]
