"""Checks on the graph of a hierarchy, and the paper's graph."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchpc._checks import require_choice, require_count
from torchpc.errors import InputError
from torchpc.nn.neural_field import NeuralField

Edge = tuple[str, str]

MIDDLE_GAIN = 0.95
PRINTED_MIDDLE_GAIN = 1.8
# The paper's slope 2 / nu, and its c0 times beta.
PRINTED_FIELD = {"slope": 2 / 2.5, "global_inhibition": 0.55 * 4}
PRINTED_HIERARCHY = {
    "bias": 0.0,
    "source": "potential",
    "learning_rate": 0.05 / 6000,
    "local_loss": "squared",
}


def require_fields(fields: Mapping[str, NeuralField]) -> None:
    """Refuse fields that cannot advance together, one Euler tick per step."""
    if not fields:
        raise InputError("a hierarchy needs fields, as a mapping from names to NeuralFields")
    for name, field in fields.items():
        if not isinstance(field, NeuralField):
            raise InputError(f"field {name!r} must be a NeuralField, got {type(field).__name__}")
        if field.step_size != 1 or field.stepper != "euler":
            raise InputError(
                f"field {name!r} has step_size={field.step_size} and stepper={field.stepper!r}, "
                "but the fields of a hierarchy share Euler steps of size 1; "
                "change its time_constant instead"
            )


def checked_edges(
    kind: str, edges: Sequence[Edge], fields: Mapping[str, NeuralField], earlier: Sequence[Edge]
) -> list[Edge]:
    """Return the edges as tuples, refusing unknown fields and repeats."""
    checked: list[Edge] = []
    for edge in edges:
        if isinstance(edge, str) or len(edge) != 2:
            raise InputError(f"each {kind} projection must be (source, target), got {edge!r}")
        source, target = edge
        for name in edge:
            require_choice(f"field in {kind} projection {source} -> {target}:", name, fields)
        if (source, target) in (*earlier, *checked):
            raise InputError(f"the projection {source} -> {target} is given twice")
        checked.append((source, target))
    return checked


def find_ends(
    fields: Mapping[str, NeuralField],
    feedforward: Sequence[Edge],
    inputs: Sequence[str] | None,
    output: str | None,
) -> tuple[tuple[str, ...], str]:
    """Return the input fields and the output field, taken from the graph unless given."""
    sources, targets = ({edge[end] for edge in feedforward} for end in (0, 1))
    if inputs is None:
        inputs = [name for name in fields if name in sources and name not in targets]
    inputs = (inputs,) if isinstance(inputs, str) else tuple(inputs)
    for name in inputs:
        require_choice("input field", name, fields)
    if not inputs or len(set(inputs)) < len(inputs):
        raise InputError(f"inputs must name at least one field, each once, got {inputs}")
    if output is None:
        tops = [name for name in fields if name in targets and name not in sources]
        if len(tops) != 1:
            found = ", ".join(tops) or "no field"
            raise InputError(f"the feedforward projections end in {found}; name one as output")
        output = tops[0]
    require_choice("output field", output, fields)
    if output not in targets:
        raise InputError(f"the output field {output!r} receives no feedforward projection")
    return inputs, output


def three_layers(
    modalities: int,
    classes: int,
    shape: int | Sequence[int],
    resets: Sequence[float],
    middle_gain: float,
    shared: Mapping[str, Any],
) -> tuple[dict[str, NeuralField], list[Edge]]:
    """Return the paper's fields and feedforward edges: F1 -> L1 -> H, F2 -> L2 -> H and so on."""
    require_count("modalities", modalities)
    if len(resets) not in (0, 2):
        raise InputError(f"resets must be empty, or the times for L and for F, got {resets}")
    object_shape = (*(shape[:-1] if isinstance(shape, Sequence) else ()), 15 * (classes + 1))
    numbers = range(1, modalities + 1)
    features = {"shape": shape, "resets": resets[1:], "input_gain": 1.0}
    objects = {"shape": object_shape, "resets": resets[:1], "input_gain": middle_gain}
    options: dict[str, dict[str, Any]] = {
        **{f"F{i}": features for i in numbers},
        **{f"L{i}": objects for i in numbers},
        "H": {"shape": object_shape, "input_gain": 1.3},
    }
    fields = {name: NeuralField(**{**own, **shared}) for name, own in options.items()}
    return fields, [(f"F{i}", f"L{i}") for i in numbers] + [(f"L{i}", "H") for i in numbers]
