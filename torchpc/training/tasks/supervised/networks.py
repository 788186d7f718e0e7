"""Fitting a network to a problem: its sizes, and where its outputs lie."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import hydra.utils
import torch
from torch import Tensor, nn

from torchpc._checks import require_choice
from torchpc.errors import InputError
from torchpc.nn.cutting import evaluating
from torchpc.nn.pc_network import PCNetwork
from torchpc.nn.states.targets import prediction_in
from torchpc.training.settings import instantiate
from torchpc.training.tasks.classifier.task import ARCHITECTURES
from torchpc.training.tasks.supervised.problem import Problem
from torchpc.training.tasks.supervised.targets import widths


def built_in_network(architecture: str, problem: Problem, options: Mapping[str, Any]) -> PCNetwork:
    """Return one of torchpc's architectures. It takes tokens as one-hot vectors."""
    require_choice("architecture", architecture, ARCHITECTURES)
    shape, positions = problem["inputs"]["shape"], problem["positions"]
    if tokens := problem["inputs"].get("tokens"):
        shape = [*shape, tokens]
    outputs = sum(widths(problem["targets"]))
    relaxing = {k: v for k, v in options.items() if k in inspect.signature(PCNetwork).parameters}
    sizes = {k: v for k, v in options.items() if k not in relaxing}
    blocks = ARCHITECTURES[architecture](shape, outputs * math.prod(positions), **sizes)
    if positions:
        blocks[-1] = nn.Sequential(blocks[-1], nn.Unflatten(1, (outputs, *positions)))
    return PCNetwork(blocks, **relaxing)


def build_sized(description: Mapping[str, Any], problem: Problem) -> tuple[Any, dict[str, Any]]:
    """Build a described network, filling in the sizes that it requires; return both."""
    inputs, outputs = problem["inputs"], sum(widths(problem["targets"]))
    shape = inputs["shape"] or [1]
    features = inputs.get("tokens", inputs.get("channels", shape[0 if len(shape) > 2 else -1]))
    sizes = dict.fromkeys(("inputs", "in_features", "in_channels", "input_size"), features)
    sizes |= dict.fromkeys(("outputs", "out_features", "num_classes", "output_size"), outputs)
    sizes["input_shape"] = inputs["shape"]
    name = description.get("_target_")
    try:
        parameters = inspect.signature(hydra.utils.get_object(str(name))).parameters
    except (ImportError, ValueError, TypeError) as error:
        cause = error.__cause__ or error
        raise InputError(
            f"the network {name} cannot be used ({cause}); name a class or function as "
            "my_module.Net, and run from the folder that holds my_module.py"
        ) from error
    by_place = list(parameters)[: len(description.get("_args_", ()))]
    required = [k for k, p in parameters.items() if p.default is p.empty and k not in by_place]
    filled = {k: sizes[k] for k in required if sizes.get(k) is not None} | dict(description)
    return instantiate(filled, "model.network"), filled


def accepted(network: nn.Module, keywords: Mapping[str, Any]) -> list[str]:
    """Return the names of the further inputs that the network's `forward` takes."""
    parameters = inspect.signature(network.forward).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return [name for name in keywords if takes_any or name in parameters]


def try_out(network: nn.Module, x: Tensor, keywords: Mapping[str, Any]) -> tuple[int, ...]:
    """Return the shape of the prediction for a batch, or say that the network cannot take it."""
    try:
        with evaluating(network), torch.no_grad():
            return tuple(prediction_in(network(x.clone(), **keywords)).shape)
    except (RuntimeError, IndexError, TypeError, AssertionError, ValueError) as error:
        raise InputError(
            f"{type(network).__name__} cannot take the data's batches of shape {tuple(x.shape)} "
            f"and type {x.dtype}: {error}. A constructor argument named inputs or input_shape, "
            "without a default, is filled in from the data"
        ) from error


def with_unseen_classes(problem: Problem, found: tuple[int, ...]) -> Problem:
    """Let a network at steps have more outputs than there are labels, as for a vocabulary."""
    (target, *_), positions = problem["targets"], tuple(problem["positions"])
    known = target.get("classes")
    if not known or not positions or found[1:-1] != positions or found[-1] <= len(known):
        return problem
    classes = [str(label) for label in range(found[-1])]
    if classes[: len(known)] != known or found[1:] == (len(known), *positions):
        return problem
    return {**problem, "targets": [target | {"classes": classes}]}


def find_output_axis(
    found: tuple[int, ...], batch: int, problem: Problem, given: int | None
) -> int | None:
    """Return the axis of the outputs, 1 or -1; None for a lone output that has no axis."""
    outputs, positions = sum(widths(problem["targets"])), problem["positions"]
    shapes = {-1: (batch, *positions, outputs), 1: (batch, outputs, *positions)}
    if given is not None:
        require_choice("class_axis", given, shapes)
        shapes = {given: shapes[given]}
    if outputs == 1 and found == (batch, *positions):
        return None
    fits = [axis for axis, shape in shapes.items() if shape == found]
    if len(fits) > 1 and positions and outputs > 1:
        raise InputError(
            f"the network returns {found}, in which axis 1 or the last could hold the {outputs} "
            "outputs; set class_axis to 1 or -1"
        )
    if not fits:
        needed = [(batch, *positions)] if outputs == 1 and positions else shapes.values()
        raise InputError(
            f"the network returns {found}, but the targets need "
            f"{' or '.join(map(str, dict.fromkeys(needed)))}: an output for each class or number. "
            "A constructor argument named outputs, without a default, is filled in from the data"
        )
    return fits[0]


def outputs_first(axis: int | None, output: Any) -> Tensor:
    """Return the prediction in what a network returned, as (batch, outputs, *positions)."""
    prediction = prediction_in(output)
    return prediction[:, None] if axis is None else prediction.movedim(axis, 1)
