"""One sample's energy, and its gradient in the nodes.

E = sum over edges of  precision * density(z_child, f(z_parents))
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpc.energy.densities import Density, weigh
from torchpc.energy.edges import Pass, Rule

Nodes = list[Any]  # A tensor or None for each node.
Passes = dict[int, Pass]  # By term.


class Term(NamedTuple):
    """One edge's term of E. Nodes are known by their numbers."""

    parents: tuple[int, ...]
    child: int
    rule: Rule
    density: Density
    precision: Tensor | None = None


class Clamp(NamedTuple):
    """What may move, and what counts. Masks are 0 or 1, in the shape of the node.

    Attributes:
        free: For each node True, False or a mask.
        counted: For each term a mask, or None if it counts everywhere.
    """

    free: Sequence[Any]
    counted: Sequence[Tensor | None]


class Activity(NamedTuple):
    """The graph at one point of a descent. A term that `errors` lacks has none."""

    states: Nodes
    passes: Passes
    errors: dict[int, Tensor]


class Energy(NamedTuple):
    """A graph's terms, and the variables in which it is descended.

    Attributes:
        terms: The edges.
        order: The terms in the order of a sweep.
        sources: The Gaussian terms that predict a wholly free node before any term reads it.
        error_based: Whether such a node's variable is its error e instead of its state, which
            is then z = f(z_parents) + e. Other nodes' variables are their states.
        discrete: For each free node that holds probabilities, the first term that says so.
    """

    terms: Sequence[Term]
    order: list[int]
    sources: Sequence[int] = ()
    error_based: bool = False
    discrete: Sequence[int] = ()

    def sweep(
        self, states: Nodes, known: Mapping[int, Pass], place: Callable[..., Tensor] | None = None
    ) -> Passes:
        """Make each prediction that is not `known`. `place(node, m)` sets a source's node."""
        passes = dict(known)
        for k in self.order:
            term = self.terms[k]
            if k not in passes:
                passes[k] = term.rule(*[states[n] for n in term.parents])
            if place is not None and k in self.sources:
                states[term.child] = place(term.child, passes[k].output)
        return passes

    def start(self, values: Nodes, known: Mapping[int, Pass]) -> Activity:
        """Sweep once. A node whose value is None starts at its source's prediction."""
        states = list(values)
        passes = self.sweep(states, known, lambda n, m: m if values[n] is None else values[n])
        exact = [k for k in self.sources if values[self.terms[k].child] is None]
        inexact = [k for k in self.order if k not in exact]
        return Activity(states, passes, self.compare(states, passes, inexact))

    def variables(self, start: Activity) -> Nodes:
        """The variables that stand for the states of `start`."""
        variables = list(start.states)
        for k in self.sources if self.error_based else ():
            variables[self.terms[k].child] = start.states[self.terms[k].child] - start.passes[k][0]
        return variables

    def constant(self, passes: Passes, clamp: Clamp) -> Passes:
        """The passes that no step can change."""
        moves = [any(clamp.free[n] is not False for n in term.parents) for term in self.terms]
        return {k: one for k, one in passes.items() if not moves[k]}

    def evaluate(self, variables: Nodes, known: Mapping[int, Pass]) -> Activity:
        """Make every prediction and every error."""
        states = list(variables)
        if not self.error_based:
            passes = self.sweep(states, known)
            return Activity(states, passes, self.compare(states, passes, self.order))
        passes = self.sweep(states, known, lambda n, prediction: prediction + variables[n])
        errors = self.compare(states, passes, [k for k in self.order if k not in self.sources])
        errors.update({k: variables[self.terms[k].child] for k in self.sources})
        return Activity(states, passes, errors)

    def compare(self, states: Nodes, passes: Passes, which: Iterable[int]) -> dict[int, Tensor]:
        """The errors of some terms."""
        terms = self.terms
        return {k: terms[k].density.error(states[terms[k].child], passes[k].output) for k in which}

    def weight(self, clamp: Clamp, k: int) -> Tensor | None:
        """A term's precision where it counts, and 0 elsewhere."""
        precision, counted = self.terms[k].precision, clamp.counted[k]
        return precision if counted is None else weigh(counted, precision)

    def forces(self, activity: Activity, clamp: Clamp) -> Nodes:
        """-dE/dv for each node's variable v. None where there is no force."""
        free, (states, passes, errors) = clamp.free, activity
        forces: Nodes = [None] * len(free)
        for k in reversed(self.order):
            if k not in errors:
                continue
            parents, child, _, density, p = self.terms[k]
            p = p if clamp.counted[k] is None else self.weight(clamp, k)
            moves, felt = free[child] is not False, forces[child]
            pull, push = density.slopes(states[child], passes[k].output, errors[k], p, moves)
            if moves:
                forces[child] = -push if felt is None else felt - push
            if self.error_based and k in self.sources:
                pull = felt  # The prediction carries its node along, and so feels what that feels.
            sent = None
            for place, n in enumerate(parents):
                if free[n] is not False and pull is not None:
                    sent = passes[k].back(pull) if sent is None else sent
                    force = sent if len(parents) == 1 else sent[place]
                    forces[n] = force if forces[n] is None else forces[n] + force
        for k in self.discrete:
            _, n, _, density, _ = self.terms[k]
            forces[n] = density.with_entropy(activity.states[n], forces[n])  # type: ignore[attr-defined]
        for n, mask in enumerate(free):
            if isinstance(mask, Tensor) and forces[n] is not None:
                forces[n] = forces[n] * mask
        return forces

    def residual(self, activity: Activity, clamp: Clamp, forces: Nodes | None = None) -> Tensor:
        """The norm of each sample's dE/dz, whichever variables descend. `forces` may be known."""
        if forces is None or self.error_based:
            forces = self._replace(error_based=False).forces(activity, clamp)
        like = next(iter(activity.errors.values()))
        squares = [per_sample(force.square()) for force in forces if force is not None]
        return sum(squares, like.new_zeros(len(like))).sqrt()

    def shares(self, activity: Activity, clamp: Clamp) -> Tensor:
        """Each sample's terms, (batch, terms), of those that have an error."""
        shares = []
        for k in sorted(activity.errors):
            _, n, _, density, _ = self.terms[k]
            z, m, e = activity.states[n], activity.passes[k].output, activity.errors[k]
            shares.append(per_sample(density.energy(z, m, e, self.weight(clamp, k))))
            if k in self.discrete:  # The entropy is the cost of z under itself.
                entropy = density.energy(z, density.logits(z), e, None)  # type: ignore[attr-defined]
                shares[-1] = shares[-1] - per_sample(entropy * clamp.free[n])
        return torch.stack(shares, 1)

    def mean(self, activity: Activity, clamp: Clamp) -> Tensor:
        """The batch-mean energy."""
        if not activity.errors:
            return activity.passes[self.order[0]].output.new_zeros(())
        shares = self.shares(activity, clamp)
        return shares.sum() / shares.shape[0]


def per_sample(values: Tensor) -> Tensor:
    """Sum over everything but the batch."""
    return values.sum(list(range(1, values.ndim))) if values.ndim > 1 else values
