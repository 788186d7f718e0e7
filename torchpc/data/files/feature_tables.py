"""Tables of numeric and categorical features, as positions along one field per feature."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NotRequired, TypedDict

import numpy as np
import torch
from torch import Tensor

from torchpc.data.files import cells as cell_text
from torchpc.data.files.account import span
from torchpc.data.files.paths import natural_order
from torchpc.data.files.tables import Table
from torchpc.data.synthetic.population_codes import evenly_spaced_sites
from torchpc.errors import InputError

_LABEL_NAMES = ("label", "class", "target")
_MOST_CATEGORIES = 50
_CATEGORY_SPACING = 8
_QUANTILES = 11
# The columns left free at each edge, where a bump would be cut off.
_MARGIN = 4


class Feature(TypedDict):
    """How a column is coded: by its `categories`, or by `quantiles` of its training values."""

    name: str
    categories: NotRequired[list[str]]
    quantiles: NotRequired[list[float]]


def find_label(table: Table) -> str:
    """Return the column called label, class or target, or else the last one."""
    last = table.columns[-2 if table.file_column else -1]
    return next((table.find(name) for name in _LABEL_NAMES if name in table), last)


def read_labels(table: Table, name: str) -> tuple[Tensor, list[str]]:
    """Return each row's class index, and the class names."""
    cells = [_category(cell) for cell in table.text(name)]
    if "" in cells:
        raise InputError(f"{table.where(cells.index(''))}: the label in column {name!r} is empty")
    names = _distinct(cells)
    if not 2 <= len(names) <= _MOST_CATEGORIES or len(names) > len(cells) / 2:
        raise InputError(
            f"{table.source}: the label column {name!r} has {len(names)} distinct value(s) in "
            f"{len(cells)} rows, but it must hold 2 to {_MOST_CATEGORIES} recurring classes; "
            "name the right column as label"
        )
    index = {name.casefold(): number for number, name in enumerate(names)}
    labels = torch.tensor([index[cell.casefold()] for cell in cells])
    for row in (labels.bincount()[labels] == 1).nonzero()[:, 0].tolist():
        table.account.warn(
            f"{table.where(row)}: no other row has the label {cells[row]!r}; is it mistyped?"
        )
    return labels, names


def varying(table: Table, names: Sequence[str], rows: Sequence[int]) -> list[str]:
    """Return the named columns that differ among the training `rows`, and warn of the others."""
    kept = []
    for name in names:
        cells = table.text(name)
        if len({_category(cells[row]).casefold() for row in rows}) > 1:
            kept.append(name)
        else:
            message = f"{table.source}: column {name!r} is the same in all training rows"
            table.account.warn(f"{message}, so it is left out")
    return kept


def fit_features(
    table: Table, names: Sequence[str], rows: Sequence[int], categorical: Collection[str] = ()
) -> list[Feature]:
    """Choose the code of each named column, from the training `rows` alone."""
    forced = {table.find(name) for name in categorical}
    features: list[Feature] = []
    for name in map(table.find, names):
        cells = table.text(name)
        present = [cells[row] for row in rows if not cell_text.is_missing(cells[row])]
        if not present:
            raise InputError(f"{table.source}: column {name!r} has no training values; ignore it")
        # By majority, so that a typing error among numbers is reported and not made a category.
        if name not in forced and 2 * sum(map(cell_text.is_number, present)) > len(present):
            values = _finite_numbers(table, name)[list(rows)]
            quantiles = np.unique(np.nanquantile(values, np.linspace(0, 1, _QUANTILES)))
            features.append({"name": name, "quantiles": quantiles.tolist()})
            continue
        categories = _distinct([_category(cell) for cell in present])
        if len(categories) > _MOST_CATEGORIES:
            raise InputError(
                f"{table.source}: column {name!r} has {len(categories)} distinct texts, more than "
                f"the {_MOST_CATEGORIES} categories that a field takes; ignore it"
            )
        features.append({"name": name, "categories": categories})
    return features


def columns_needed(features: Sequence[Feature]) -> int:
    """Return the width of a field in which every feature's categories lie apart."""
    return _CATEGORY_SPACING * (1 + max(len(feature.get("categories", ())) for feature in features))


def feature_positions(table: Table, features: Sequence[Feature], columns: int) -> Tensor:
    """Return where each cell's bump lies, (rows, features), for `population_code`.

    A number's position is linear between the quantiles, which are evenly spaced, so that skew and
    outliers waste no room. An empty cell or an unknown category is NaN: its field gets no input.
    """
    positions = []
    for feature in features:
        name = feature["name"]
        if "quantiles" in feature:
            values = _finite_numbers(table, name)
            _question_range(table, name, values, feature["quantiles"])
            sites = np.linspace(_MARGIN, columns - 1 - _MARGIN, len(feature["quantiles"]))
            placed = np.interp(values, feature["quantiles"], sites)
            positions.append(np.where(np.isnan(values), np.nan, placed))
        else:
            positions.append(_category_positions(table, name, feature["categories"], columns))
    return torch.tensor(np.stack(positions, axis=1), dtype=torch.float32)


def _question_range(table: Table, name: str, values: np.ndarray, known: list[float]) -> None:
    """Values beyond the training range all land on a field's edge, as in another unit."""
    beyond = (values < known[0]) | (values > known[-1])
    if len(values) >= 5 and 2 * beyond.sum() > len(values):
        table.account.warn(
            f"{table.source}: column {name!r} runs from {span(values)}, but in training from "
            f"{span(np.array(known))}; is it in another unit?"
        )


def _category_positions(table: Table, name: str, known: list[str], columns: int) -> np.ndarray:
    sites = evenly_spaced_sites(len(known), columns).tolist()
    site_of = {category.casefold(): site for category, site in zip(known, sites, strict=True)}
    cells = table.text(name)
    positions = np.array([site_of.get(_category(cell).casefold(), math.nan) for cell in cells])
    absent = np.flatnonzero(np.isnan(positions)).tolist()
    if unknown := [row for row in absent if not cell_text.is_missing(cells[row])]:
        table.account.warn(
            f"{table.where(unknown[0])}: {cells[unknown[0]]!r} in column {name!r} was not seen in "
            f"training; {len(unknown)} such cell(s) count as missing"
        )
    return positions


def _finite_numbers(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)
    if infinite := np.flatnonzero(np.isinf(values)).tolist():
        raise InputError(f"{table.where(infinite[0])}: column {name!r} holds an infinite value")
    return values


def _category(cell: str) -> str:
    """Make 2.0 and 2 one category, as they are in a spreadsheet."""
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", cell)


def _distinct(cells: Sequence[str]) -> list[str]:
    """List the values regardless of letter case, each in its commonest spelling."""
    spellings = {cell.casefold(): cell for cell, _ in reversed(Counter(cells).most_common())}
    return sorted(spellings.values(), key=natural_order)
