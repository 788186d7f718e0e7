"""What a first batch showed of a model's states: for `print`, and to warn of unreached weights."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from torch import nn

from torchpc.nn.states.runs import Cut


@dataclass(frozen=True)
class Survey:
    """One entry per state, and last the output.

    Attributes:
        names: As in `state_names`.
        shapes: Of one sample.
        parents: The states from which each is predicted.
        weights: The names of the parameters that learn from its error.
    """

    names: list[str]
    shapes: list[tuple[int, ...]]
    parents: list[list[int]]
    weights: list[list[str]]

    @classmethod
    def of(cls, model: nn.Module, cuts: Sequence[Cut]) -> "Survey":
        """Describe the cuts of a run, keeping none of their tensors."""
        learns = [{id(weight) for weight in cut.weights} for cut in cuts]
        return cls(
            state_names(cuts),
            [tuple(cut.prediction.shape[1:]) for cut in cuts],
            [cut.parents for cut in cuts],
            [[name for name, w in model.named_parameters() if id(w) in own] for own in learns],
        )

    def arrivals(self) -> list[int]:
        """The step of plain PC after which each entry first has an error: one per hop."""
        arrivals = {len(self.names) - 1: 0}
        ends = [{n, *parents} for n, parents in enumerate(self.parents)]
        for hops in range(1, len(ends)):
            moved = set().union(*(ends[k] for k in arrivals))
            arrivals = {k: hops for k, nodes in enumerate(ends) if nodes & moved} | arrivals
        return [arrivals[k] for k in range(len(ends))]

    def unreached(self, steps: int) -> tuple[list[str], int]:
        """The parameters that get no gradient in so many steps, and the steps that all need."""
        needs: dict[str, int] = {}
        for arrival, weights in zip(self.arrivals(), self.weights, strict=True):
            needs |= {name: min(arrival, needs.get(name, arrival)) for name in weights}
        return [name for name, need in needs.items() if need > steps], max(
            needs.values(), default=0
        )

    def table(self, model: nn.Module) -> list[str]:
        """The lines of a table of all this."""
        rows = [("state", "shape", "predicted from", "its error teaches")]
        for name, shape, parents, weights in zip(*vars(self).values(), strict=True):
            sources = ", ".join(self.names[n] for n in parents) or "the input"
            rows.append((name, str(shape), sources, ", ".join(in_short(model, weights)) or "-"))
        widths = [max(len(row[column]) for row in rows) for column in range(4)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def state_names(cuts: Sequence[Cut]) -> list[str]:
    """Each layer's name, with `[i]` added if it has several states; and last "output"."""
    layers = [cut.place[0] for cut in cuts[:-1]]
    counts = Counter([*layers, "output"])
    names = [f"{n}[{layers[:k].count(n)}]" if counts[n] > 1 else n for k, n in enumerate(layers)]
    return [*names, "output"]


def in_short(model: nn.Module, weights: Sequence[str]) -> list[str]:
    """Parameter names, with a module's name in place of all the parameters that it trains."""
    others = [n for n, w in model.named_parameters() if w.requires_grad and n not in weights]
    shared = {name.rsplit(".", cut)[0] for name in others for cut in range(1, name.count(".") + 1)}
    found = []
    for name in weights:
        stems = (name.rsplit(".", cut)[0] for cut in range(name.count("."), -1, -1))
        found.append(next(stem for stem in stems if stem not in shared))
    return list(dict.fromkeys(found))
