"""Runs a model on one batch, with the outputs of its named layers replaced by states."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpc._checks import has_values
from torchpc.dynamics.trees import working_dtype
from torchpc.energy.energy import Nodes, Passes
from torchpc.energy.modules import Repeatable, as_leaf, recording, taped
from torchpc.errors import InputError
from torchpc.nn.cutting import Memo, map_leaves, named_layers, tensors_in

Place = tuple[str, int, int]  # A layer, which of its calls, and which tensor of that call's output.


@dataclass
class Cut:
    """One prediction: a tensor that a layer, or the whole model, returns.

    Attributes:
        place: Which tensor.
        prediction: Its value in the first run, batch first.
        leaf: The state that the rest of that run saw.
        parents: The states that it depends on.
        weights: The parameters that it depends on, by paths that pass no state.
    """

    place: Place
    prediction: Tensor
    leaf: Tensor | None = None
    parents: list[int] = field(default_factory=list)
    weights: list[Tensor] = field(default_factory=list)


class Runs:
    """The runs of one batch. The first is an ordinary pass, and finds the graph.

    Args:
        model: Any module.
        layers: Names of its submodules.
        select: Picks the prediction from the model's output.
        x: The model's first argument.
        keywords: Its other arguments.
        fixed: Whether the weights stay the same from run to run.

    Attributes:
        cuts: The states in the order they are made, and last the model's prediction.
    """

    needs_whole_batch, weights = True, ()  # As the rules of a `Plan` have them.

    def __init__(
        self,
        model: nn.Module,
        layers: Sequence[str],
        select: Callable[[Any], Tensor],
        x: Any,
        keywords: Mapping[str, Any],
        *,
        fixed: bool = True,
    ) -> None:
        self.layers = dict(zip(layers, named_layers(model, layers), strict=True))
        self.model, self.memo, self.select = Repeatable(model), Memo(model, graphs=fixed), select
        like = tensors_in(x)[0]
        self.batch, self.device = len(like), like.device if has_values(like) else None
        self.resolution, cuts = 0.0, list[Cut]()

        def cut(place: Place, prediction: Tensor) -> Tensor:
            cuts.append(Cut(place, prediction, as_leaf(prediction)))
            return cuts[-1].leaf  # type: ignore[return-value]

        with recording():
            self.x = x
            self.keywords = map_leaves(
                lambda t: t.clone() if t.is_inference() else t, dict(keywords)
            )
            output, self.counts = self._run(cut)
        for name in self.layers.keys() - self.counts.keys():
            raise InputError(
                f"layer {name!r} never runs in the forward pass; if it only holds other layers, "
                "as a ModuleList does, name those"
            )
        self.cuts = _connected([*cuts, Cut(("", 0, 0), output)])
        for name in self.layers.keys() - {cut.place[0] for cut in self.cuts}:
            raise InputError(
                f"layer {name!r} cannot hold a state: it must return floats with the batch of "
                f"{self.batch} on some axis, on which the model's output depends"
            )
        self.nodes = {cut.place: n for n, cut in enumerate(self.cuts[:-1])}
        self.first = self._passes([c.prediction for c in self.cuts], [c.leaf for c in self.cuts])

    def __call__(self, states: Nodes, place: Callable[..., Tensor] | None) -> Passes:
        """Run again. `place(node, prediction)` gives each state, or else `states` has it."""
        predictions: Nodes = [None] * len(self.cuts)
        leaves: Nodes = [None] * len(self.cuts)

        def cut(where: Place, prediction: Tensor) -> Tensor | None:
            if (n := self.nodes.get(where)) is None:
                return None
            if place is not None:
                states[n] = place(n, prediction.detach())
            predictions[n], leaves[n] = prediction, as_leaf(states[n])
            return leaves[n]

        with recording():
            predictions[-1], counts = self._run(cut)
        if counts != self.counts:
            raise InputError("the model calls other layers as its states move; name fixed ones")
        return self._passes(predictions, leaves)

    def _passes(self, predictions: Nodes, leaves: Nodes) -> Passes:
        found = enumerate(zip(predictions, self.cuts, strict=True))
        return {k: taped(m, [leaves[n] for n in cut.parents]) for k, (m, cut) in found}

    def _run(self, cut: Callable[[Place, Tensor], Tensor | None]) -> tuple[Tensor, Counter[str]]:
        counts: Counter[str] = Counter()

        def hook(name: str, module: nn.Module, inputs: Any, output: Any) -> Any:
            self.memo.close()
            counts[name] += 1
            tensors = list({id(tensor): tensor for tensor in tensors_in(output)}.values())
            states = {}
            for index, tensor in enumerate(tensors):
                # Beside its result, a block may hand on a mask or a bias that it was given.
                handed_on = index > 0 and any(tensor is given for given in tensors_in(inputs))
                if tensor.is_floating_point() and not handed_on:
                    place = name, counts[name] - 1, index
                    states[id(tensor)] = self._through_state(partial(cut, place), tensor)
            return map_leaves(lambda tensor: states.get(id(tensor), tensor), output)

        with ExitStack() as stack, self.memo.active():
            for name, layer in self.layers.items():
                stack.enter_context(layer.register_forward_hook(partial(hook, name)))
            x = map_leaves(torch.clone, self.x)  # The model may work in place.
            output = self.select(self.model.call(self.device, x, **self.keywords))
        return output.to(working_dtype(output)), counts

    def _through_state(self, cut: Callable[[Tensor], Tensor | None], tensor: Tensor) -> Tensor:
        """Hand `cut` the tensor batch first, and return its state in the tensor's own form."""
        if self.batch in tensor.shape:
            axis = tensor.shape.index(self.batch)
            prediction = tensor.movedim(axis, 0)
        elif tensor.ndim and len(tensor) % self.batch == 0:  # Windows or frames, folded into it.
            axis, prediction = 0, tensor.unflatten(0, (self.batch, -1))
        else:
            return tensor
        self.resolution = max(self.resolution, torch.finfo(tensor.dtype).eps)
        state = cut(prediction.to(working_dtype(tensor)))
        if state is None:
            return tensor
        # A copy with the tensor's strides, which the model may view and overwrite.
        return torch.empty_like(tensor).copy_(state.movedim(0, axis).reshape(tensor.shape))


def _connected(cuts: list[Cut]) -> list[Cut]:
    """Keep the cuts on which the last depends, and give each its parents and weights."""
    places = {id(cut.leaf): n for n, cut in enumerate(cuts)}
    used = {len(cuts) - 1}
    for n, cut in reversed(list(enumerate(cuts))):
        if n in used:
            leaves = _leaves(cut.prediction)
            cut.parents = sorted(places[id(leaf)] for leaf in leaves if id(leaf) in places)
            cut.weights = [leaf for leaf in leaves if id(leaf) not in places]
            used.update(cut.parents)
    kept = sorted(used)
    for n in kept:
        cuts[n].parents = [kept.index(parent) for parent in cuts[n].parents]
    return [cuts[n] for n in kept]


def _leaves(tensor: Tensor) -> list[Tensor]:
    """The tensors at which the autograd graph of `tensor` begins."""
    if tensor.grad_fn is None:
        return [tensor] if tensor.requires_grad else []
    seen, waiting = {tensor.grad_fn: None}, [tensor.grad_fn]
    while waiting:
        for node, _ in waiting.pop().next_functions:
            if node is not None and node not in seen:
                seen[node] = None
                waiting.append(node)
    return [node.variable for node in seen if hasattr(node, "variable")]
