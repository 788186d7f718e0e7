"""Gives every node of a graph its first state, from what is clamped and one sweep of the edges."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpc._checks import require_finite
from torchpc.energy.densities import CATEGORICAL, GAUSSIAN, Bernoulli
from torchpc.energy.energy import Clamp, Energy, Nodes, Term
from torchpc.errors import InputError
from torchpc.nn.clamping import as_mask, as_target, blamed
from torchpc.nn.graph.edges import require_costs


def sweep_order(terms: Sequence[Term], known: Collection[int]) -> tuple[list[int], dict[int, int]]:
    """Order the terms as they are listed, except that each waits until its parents are known.

    Returns:
        That order, which lacks the terms that wait for ever; and for each node that is predicted
        before it is read, the first term that predicts it.
    """
    known, read, order, first = set(known), set[int](), list[int](), dict[int, int]()
    waiting, count = list(range(len(terms))), -1
    while waiting and len(order) > count:
        count = len(order)
        for k in list(waiting):
            if known.issuperset(terms[k].parents):
                waiting.remove(k)
                order.append(k)
                read.update(terms[k].parents)
                known.add(terms[k].child)
                if terms[k].child not in read:
                    first.setdefault(terms[k].child, k)
    return order, first


class FirstSweep:
    """Runs each edge once. Nodes are known by their places in `names`.

    Args:
        names: Of the nodes.
        labels: Of the terms, for messages.
        terms: The graph.
        batch: The number of samples.
        given: The clamped values.
        free: Masks on those.
        guesses: Where free nodes and parts start.
        known: The nodes that need not wait for a prediction.

    Attributes:
        states: Each node's first state.
        values: The same, but None for a node that stands at its Gaussian prediction.
        passes: Each term's.
    """

    def __init__(
        self,
        names: Sequence[str],
        labels: Sequence[str],
        terms: Sequence[Term],
        batch: int,
        given: Mapping[int, Tensor],
        free: Mapping[int, Any],
        guesses: Mapping[int, Tensor],
        known: Collection[int],
    ) -> None:
        self.names, self.labels, self.terms, self.batch = names, labels, terms, batch
        self.given, self.masks, self.guesses = given, free, guesses
        self.order, self.first = sweep_order(terms, known)
        if len(self.order) < len(terms):
            self._refuse(known)
        self.free: list[Any] = [n not in given for n in range(len(names))]
        discrete = [k for k in reversed(self.order) if isinstance(terms[k].density, Bernoulli)]
        self.discrete = {terms[k].child: k for k in discrete}
        self.states: Nodes = [
            None if n in self.first else self._place(n) for n in range(len(names))
        ]
        checked = [t._replace(rule=partial(self._predict, k)) for k, t in enumerate(terms)]
        sweep = Energy(checked, self.order, list(self.first.values())).sweep
        self.passes = sweep(self.states, {}, self._place)
        for k, term in enumerate(terms):
            self._require_shape(f"{labels[k]} predicts", term.child, self.passes[k].output)
            if term.density.function is not None:
                z, m = self.states[term.child], self.passes[k].output
                require_costs(f"the density of {labels[k]}", term.density, z, m)
        self.sources = [
            k
            for n, k in self.first.items()
            if n not in given and n not in self.discrete and terms[k].density is GAUSSIAN
        ]
        exact = {terms[k].child for k in self.sources} - guesses.keys()
        self.values = [None if n in exact else z for n, z in enumerate(self.states)]

    def problem(self, error_based: bool) -> tuple[Energy, Nodes, Clamp, Any]:
        """The energy, values, clamp and passes of a `Relaxation`."""
        discrete = [k for n, k in self.discrete.items() if self.free[n] is not False]
        energy = Energy(self.terms, self.order, self.sources, error_based, discrete)
        return energy, self.values, Clamp(self.free, [None] * len(self.terms)), self.passes

    def _predict(self, k: int, *inputs: Tensor) -> Any:
        found = blamed(self.labels[k], self.terms[k].rule, *inputs)
        least = 2 if self.terms[k].density is CATEGORICAL else 1
        if found.output.ndim < least or len(found.output) != self.batch:
            raise InputError(
                f"{self.labels[k]} predicts shape {tuple(found.output.shape)}; it must begin with "
                f"the batch of {self.batch}{', then the classes' * (least - 1)}"
            )
        return found

    def _place(self, n: int, prediction: Tensor | None = None) -> Tensor:
        """A node's first state: what is given, else the guess, else the prediction, else zero."""
        name, value, start = f"node {self.names[n]!r}", self.given.get(n), self.guesses.get(n)
        like: Any = next(z for z in (prediction, value, start) if z is not None)
        link: Any = self.terms[self.discrete[n]].density if n in self.discrete else None
        mask = None
        if self.masks.get(n, False) is not False:
            if not like.is_floating_point():
                raise InputError(f"{name} holds {like.dtype}, but only floating point can be free")
            whole = link is CATEGORICAL
            mask = as_mask(f"the mask of {name}", self.masks[n], like, whole_classes=whole)
            self.free[n] = mask
        if value is not None:
            value = as_target(name, value, like, mask)
            if mask is None:
                return value
        if start is not None:
            if start.shape != like.shape:
                shapes = f"{tuple(start.shape)}, but it needs {tuple(like.shape)}"
                raise InputError(f"the start of {name} has shape {shapes}")
            require_finite(f"the start of {name}", start)
            start = start.to(like.dtype if like.is_floating_point() else torch.get_default_dtype())
        elif prediction is not None:
            start = self.terms[self.first[n]].density.mean(prediction)
        else:
            start = torch.zeros_like(like) if link is None else link.mean(torch.zeros_like(like))
        if link is not None:
            start = link.mean(link.logits(start))
        return start if value is None or mask is None else torch.where(mask.bool(), start, value)

    def _require_shape(self, source: str, n: int, found: Tensor) -> None:
        state = self.states[n]
        if state.shape != found.shape or not state.is_floating_point():
            advice = "; an edge reads it before one predicts it, so give it as one-hot vectors"
            raise InputError(
                f"{source} shape {tuple(found.shape)}, but node {self.names[n]!r} has shape "
                f"{tuple(state.shape)} and type {state.dtype}"
                + ("" if state.is_floating_point() else advice)
            )

    def _refuse(self, known: Collection[int]) -> None:
        reached = {*known, *(self.terms[k].child for k in self.order)}
        predicted = {term.child for term in self.terms}
        lost = [n for n in range(len(self.names)) if n not in reached]
        name = self.names[next((n for n in lost if n not in predicted), lost[0])]
        raise InputError(
            f"nothing gives node {name!r} a first state; clamp it, give it a Prior, "
            f"or pass start={{{name!r}: tensor}}"
        )
