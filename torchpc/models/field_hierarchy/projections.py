"""The projections between fields, and the online rule that trains them.

Equally shaped fields form a group, and the projections between two groups form a bundle, so that
one batched product serves them all. Tensors here have the field or projection axis first.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchpc._checks import has_values, require_memory
from torchpc.data.synthetic.population_codes import evenly_spaced_sites
from torchpc.models.field_hierarchy.graph import Edge
from torchpc.models.field_hierarchy.groups import Layout

LocalLoss = Literal["cross_entropy", "squared"]

# Steps between rewrites of the weights. More steps make a rewrite cheaper per step, and the
# correction for the pending updates dearer.
_PENDING_STEPS = 32
# In a smaller matrix, finding the rows to skip costs more than reading them.
_LEAST_SIZE_TO_SKIP = 2**16


class Bundle(nn.Module):
    """Projections from one group of fields, as `weight`: (projections, source sites, outputs)."""

    senders: Tensor
    receivers: Tensor

    def __init__(
        self, group: int, senders: list[int], receivers: list[int], sites: int, outputs: int
    ) -> None:
        super().__init__()
        what = f"{len(senders)} projection(s) from {sites:,} to {outputs:,} sites"
        require_memory(what, 4 * len(senders) * sites * outputs, "use fields with fewer rows")
        self.group = group
        self.register_buffer("senders", torch.tensor(senders), persistent=False)
        self.register_buffer("receivers", torch.tensor(receivers), persistent=False)
        self.weight = nn.Parameter(torch.zeros(len(senders), sites, outputs))


Product = Callable[[Bundle, Tensor], Tensor]


class Pathway(nn.Module):
    """All the feedforward, or all the feedback, projections into one group of fields.

    The projections into one field share a sigmoid:

        output = sigmoid(bias + sum over projections of weight @ source)

    A feedforward projection learns towards a label that is the same in every row, from weights
    that start at zero. Its rows of weights therefore stay equal, and only one is stored.
    """

    members: Tensor

    def __init__(
        self, layout: Layout, group: int, edges: Sequence[Edge], *, is_feedback: bool
    ) -> None:
        super().__init__()
        places, sites = layout.places, [each.rows * each.columns for each in layout.groups]
        outputs = sites[group] if is_feedback else layout.groups[group].columns
        self.group, self.outputs, self.is_feedback = group, outputs, is_feedback
        self.targets = targets = list(dict.fromkeys(target for _, target in edges))
        members = torch.tensor([places[target][1] for target in targets])
        self.register_buffer("members", members, persistent=False)
        self.bundles: Any = nn.ModuleList()
        self.slots: dict[Edge, tuple[int, int]] = {}
        for origin in dict.fromkeys(places[source][0] for source, _ in edges):
            joined = [edge for edge in edges if places[edge[0]][0] == origin]
            self.slots |= {edge: (len(self.bundles), i) for i, edge in enumerate(joined)}
            senders = [places[source][1] for source, _ in joined]
            receivers = [targets.index(target) for _, target in joined]
            self.bundles.append(Bundle(origin, senders, receivers, sites[origin], outputs))

    def forward(self, signals: Sequence[Tensor], bias: float, product: Product | None) -> Tensor:
        """Map each group's (fields, batch, sites) to (members, batch, outputs).

        `product` applies a bundle's weights. Without one the pathway is cut: only the bias acts.
        """
        logits = signals[0].new_full((len(self.members), signals[0].shape[1], self.outputs), bias)
        if product is not None:
            for bundle in self.bundles:
                sources = signals[bundle.group].index_select(0, bundle.senders)
                logits.index_add_(0, bundle.receivers, product(bundle, sources))
        return logits.sigmoid()

    def class_sites(self, classes: int) -> Tensor:
        """Index each member's class sites among the group's columns, (members, classes)."""
        sites = evenly_spaced_sites(classes, self.outputs, self.members.device)
        return self.members[:, None] * self.outputs + sites


def build_pathways(
    layout: Layout, feedforward: Sequence[Edge], feedback: Sequence[Edge]
) -> list[Pathway]:
    """Sort the projections by their kind and by the group that they reach."""
    return [
        Pathway(layout, group, arriving, is_feedback=is_feedback)
        for is_feedback, edges in ((False, feedforward), (True, feedback))
        for group in range(len(layout.groups))
        if (arriving := [edge for edge in edges if layout.places[edge[1]][0] == group])
    ]


def fixed_product(bundle: Bundle, sources: Tensor) -> Tensor:
    """Apply a bundle's weights as they stand."""
    return torch.bmm(sources, bundle.weight.to(sources.dtype))


class PlasticWeights:
    """A bundle's weights during one presentation, with a private copy for each sample.

    Each step adds `learning_rate * source error^T` to the weights. Writing that to memory costs
    more than the product itself, so the latest updates stay pending as their factors:

        x @ (W + rate sum_s source_s error_s^T) = x @ W + rate sum_s (x . source_s) error_s

    One matrix product later writes them all. Until then W stands still, and so do most sites of a
    field that has fired, since they are clipped. So only the weights of the sites whose activity
    has changed since the last write are read. Both shortcuts are exact.
    """

    def __init__(self, weight: Tensor, like: Tensor, learning_rate: float) -> None:
        self.initial, self.learning_rate = weight.detach().to(like.dtype), learning_rate
        self.weight = self.initial.repeat_interleave(len(like), dim=0)
        copies, sites, outputs = self.weight.shape
        self.sources = like.new_empty(copies, _PENDING_STEPS, sites)
        self.errors = like.new_empty(copies, _PENDING_STEPS, outputs)
        self.pending = 0
        self.skips = like.is_cpu and has_values(like) and sites * outputs >= _LEAST_SIZE_TO_SKIP
        self.first_rows = torch.arange(copies, device=like.device) * sites

    def apply(self, sources: Tensor) -> Tensor:
        """Return this step's product, and keep its sources for `update`."""
        x, count = sources.view(len(self.weight), 1, -1), self.pending
        product = self._written_product(x)
        if count:
            overlap = torch.bmm(x, self.sources[:, :count].mT)
            product.baddbmm_(overlap, self.errors[:, :count], alpha=self.learning_rate)
        self.sources[:, count : count + 1] = x
        return product.view(*sources.shape[:2], -1)

    def update(self, errors: Tensor) -> None:
        """Learn from the errors of the last product, (projections, batch, outputs)."""
        self.errors[:, self.pending] = errors.flatten(0, 1)
        self.pending += 1
        if self.pending == _PENDING_STEPS:
            self._write()

    def mean_change(self) -> Tensor:
        """Return the change of the weights so far, averaged over the samples."""
        self._write()
        return self.weight.unflatten(0, (len(self.initial), -1)).mean(1) - self.initial

    def _written_product(self, x: Tensor) -> Tensor:
        if not (self.skips and self.pending):
            self.first_product = torch.bmm(x, self.weight)
            return self.first_product.clone()
        change = (x - self.sources[:, :1]).flatten()
        rows = change.nonzero()[:, 0]
        starts = torch.searchsorted(rows, self.first_rows)
        table, factors = self.weight.flatten(0, 1), change.index_select(0, rows)
        moved = F.embedding_bag(rows, table, starts, mode="sum", per_sample_weights=factors)
        return self.first_product + moved[:, None]

    def _write(self) -> None:
        sources, errors = self.sources[:, : self.pending], self.errors[:, : self.pending]
        self.weight.baddbmm_(sources.mT, errors, alpha=self.learning_rate)
        self.pending = 0


class OnlineRule:
    """Online logistic regression in every projection (Gepperth 2014, eq. 4), for one batch.

    At each step, with a pathway's output y and a projection's source x:

        weight += learning_rate (target - y) x^T                    "cross_entropy"
        weight += learning_rate 2 (target - y) y (1 - y) x^T        "squared", as printed

    The target of feedforward projections is the label's population code. That of feedback
    projections is the activity of the field that receives them.

    Args:
        labels: For each group, the label codes, (batch, columns).
        learning_rates: The bundles that learn, each with its rate.
        loss: Which of the two rules to use.
    """

    def __init__(
        self, labels: Sequence[Tensor], learning_rates: Mapping[Bundle, float], loss: LocalLoss
    ) -> None:
        self.labels, self.loss = labels, loss
        self.weights = {
            bundle: PlasticWeights(bundle.weight, labels[0], rate)
            for bundle, rate in learning_rates.items()
        }

    def product(self, bundle: Bundle, sources: Tensor) -> Tensor:
        """Apply a bundle's weights as they have been learned up to this step."""
        return self.weights[bundle].apply(sources)

    def update(self, pathway: Pathway, output: Tensor, activity: Tensor) -> None:
        """Learn from a pathway's output, given its group's activity, (fields, batch, sites)."""
        if pathway.is_feedback:
            error = activity.index_select(0, pathway.members) - output
        else:
            error = self.labels[pathway.group] - output
        if self.loss == "squared":
            error = 2 * error * output * (1 - output)
        for bundle in pathway.bundles:
            self.weights[bundle].update(error.index_select(0, bundle.receivers))
