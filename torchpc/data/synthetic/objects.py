"""Synthetic recognition tasks in which each object has one value in each modality."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpc._checks import require_count, require_memory, require_positive
from torchpc.data.synthetic.population_codes import evenly_spaced_sites, population_code
from torchpc.errors import InputError

_VALUE_SPACING = 15
_TRUE_HEIGHT_WHEN_CORRUPTED = 0.8


class ObjectTrials(NamedTuple):
    """Stimuli (trials, modalities, *shape), their labels, and which of them are corrupted."""

    stimuli: Tensor
    labels: Tensor
    corrupted: Tensor


@dataclass(frozen=True)
class ObjectTask:
    """Objects whose features are bumps in one field per modality.

    Attributes:
        values: Each object's value in each modality, (objects, modalities), counted from 0.
            Values lie 15 columns apart, and there is room for one per object.
        class_names: The objects' names.
        modality_names: The modalities' names.
        rows: The rows of a field. With one row, fields are one-dimensional.
    """

    values: Tensor
    class_names: Sequence[str]
    modality_names: Sequence[str]
    rows: int = 1

    def __post_init__(self) -> None:
        require_count("rows", self.rows)
        expected = (len(self.class_names), len(self.modality_names))
        if self.values.shape != expected:
            raise InputError(f"values must be {expected} for these names, got {self.values.shape}")
        if not 0 <= self.values.min() <= self.values.max() < expected[0]:
            raise InputError(f"values must be from 0 to {expected[0] - 1}")

    @classmethod
    def three_objects(cls, *, rows: int = 10) -> Self:
        """The task of Gepperth (2014), in which screwdriver and tape have the same size."""
        values = torch.tensor([[0, 0, 1], [1, 1, 2], [2, 2, 1]])
        return cls(values, ("screwdriver", "voltmeter", "tape"), ("color", "aspect", "size"), rows)

    @classmethod
    def generate(
        cls, objects: int, modalities: int, *, ambiguity: float = 0.0, rows: int = 1, seed: int = 0
    ) -> Self:
        """Make up objects, no two of them alike in every modality.

        The shared values are spread over the objects, so that as far as possible each keeps a
        modality that identifies it.

        Args:
            objects: The number of objects.
            modalities: The number of modalities.
            ambiguity: The fraction of objects that have another's value, in each modality.
            rows: The rows of a field.
            seed: Chooses the values.
        """
        require_count("objects", objects, least=2)
        require_count("modalities", modalities)
        _require_fraction("ambiguity", ambiguity)
        distinct = objects - round(ambiguity * objects)
        if distinct**modalities < objects:
            raise InputError(
                f"ambiguity={ambiguity} leaves {distinct} value(s) in each of {modalities} "
                f"modalities, too few to tell {objects} objects apart; lower it"
            )
        generator = torch.Generator().manual_seed(seed)
        # The first objects use every value once; the others are new combinations of them.
        combinations = dict.fromkeys((value,) * modalities for value in range(distinct))
        while len(combinations) < objects:
            drawn = torch.randint(distinct, (modalities,), generator=generator)
            combinations[tuple(drawn.tolist())] = None
        values = _spread_ambiguity(torch.tensor(list(combinations)), generator)
        values = values[torch.randperm(objects, generator=generator)]
        places = torch.rand(objects, modalities, generator=generator).argsort(0)
        class_names = [f"object {i + 1}" for i in range(objects)]
        modality_names = [f"modality {i + 1}" for i in range(modalities)]
        return cls(places.gather(0, values), class_names, modality_names, rows)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a feature field."""
        columns = _VALUE_SPACING * (len(self.values) + 1)
        return (columns,) if self.rows == 1 else (self.rows, columns)

    def encode(self, values: Tensor) -> Tensor:
        """Turn values, (...), into bumps of height 1, (..., *shape)."""
        sites = evenly_spaced_sites(len(self.values), self.shape[-1])
        return population_code(sites[values], self.shape)

    def trials(
        self,
        count: int,
        *,
        corruption: float = 0.0,
        noise: float = 0.0,
        generator: torch.Generator | None = None,
    ) -> ObjectTrials:
        """Present the objects in rotation.

        Args:
            count: The number of trials.
            corruption: The probability that, in one modality of a trial, a wrong value has a bump
                of height 1 and the true value one of 0.8.
            noise: The standard deviation of Gaussian noise on every site of the stimuli.
            generator: The source of both.
        """
        require_count("count", count)
        _require_fraction("corruption", corruption)
        require_positive("noise", noise, or_zero=True)
        objects, modalities = self.values.shape
        size = 16 * count * modalities * self.rows * self.shape[-1]
        require_memory(f"making {count:,} trials", size, "ask for fewer")
        labels = torch.arange(count) % objects
        values = self.values[labels]
        stimuli = self.encode(values)
        corrupted = torch.rand(count, generator=generator) < corruption
        modality = torch.randint(modalities, (count,), generator=generator)
        shift = torch.randint(1, objects, (count,), generator=generator)
        where = (corrupted.nonzero()[:, 0], modality[corrupted])
        wrong = self.encode((values[where] + shift[corrupted]) % objects)
        stimuli[where] = _TRUE_HEIGHT_WHEN_CORRUPTED * stimuli[where] + wrong
        if noise:
            stimuli += noise * torch.randn(stimuli.shape, generator=generator)
        return ObjectTrials(stimuli, labels, corrupted)


def _spread_ambiguity(values: Tensor, generator: torch.Generator) -> Tensor:
    """Swap values within a modality wherever that evens out the objects' shared values."""

    def unevenness(candidate: Tensor) -> float:
        same = candidate[:, None] == candidate
        if same.all(2).sum() > len(candidate):
            return math.inf
        return (same.sum(1) > 1).sum(1).square().sum().item()

    best = unevenness(values)
    for modality in list(range(values.shape[1])) * 10 * len(values):
        pair = torch.randint(len(values), (2,), generator=generator)
        swapped = values.clone()
        swapped[pair, modality] = values[pair.flip(0), modality]
        if (score := unevenness(swapped)) < best:
            values, best = swapped, score
    return values


def _require_fraction(name: str, value: float) -> None:
    if not isinstance(value, int | float) or not 0 <= value <= 1:
        raise InputError(f"{name} must be between 0 and 1, got {value!r}")
