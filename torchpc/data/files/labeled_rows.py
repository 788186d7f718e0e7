"""The columns of a table that give each image's class and split."""

import re
from collections import Counter
from collections.abc import Collection

from torchpc.data.files.cells import is_missing
from torchpc.data.files.names import split_of
from torchpc.data.files.tables import Table
from torchpc.errors import InputError

_LABEL_NAMES = ("label", "labels", "class", "class name", "target", "category", "y")
_SPLIT_NAMES = ("split", "set", "subset", "usage", "partition", "dataset")


def named_label(table: Table, besides: Collection[str] = ()) -> str | None:
    """The column with a name such as label or class."""
    names = (table.find(name) for name in _LABEL_NAMES if name in table)
    return next((name for name in names if name not in besides), None)


def row_labels(table: Table, column: str) -> list[str]:
    """Each row's class, or "" if it has none. 2.0 is 2, and "none" may well be a class."""
    cells = table.text(column)
    names = {
        cell: ""
        if is_missing(cell) and cell.lower() != "none"
        else re.sub(r"^(-?\d+)[.,]0+$", r"\1", cell)
        for cell in set(cells)
    }
    for cell in (cell for cell in names if re.fullmatch(r"-?\d\.\d+e[-+]\d+", cell)):
        names[cell] = f"{float(cell):.15g}"  # As numpy.savetxt writes every number.
    count = len(set(names.values()))
    if count > max(20, len(cells) / 2):
        raise InputError(
            f"{table.source}: column {column!r} has {count:,} distinct values in {len(cells):,} "
            "rows, too many for classes; set label to the right column"
        )
    labels = [names[cell] for cell in cells]
    counts = Counter(filter(None, labels))
    lone = [name for name, count in counts.items() if count == 1]
    if lone and len(labels) > 3 * len(counts):
        where = table.where(labels.index(lone[0]))
        table.account.warn(f"{where}: no other row has the label {lone[0]!r:.60}; is it mistyped?")
    if len({name.casefold() for name in counts}) < len(counts):
        table.account.warn(
            f"{table.source}: classes that differ only in letter case are kept apart"
        )
    return labels


def split_column(table: Table) -> str | None:
    """The column that says train, validation or test."""
    names = (table.find(name) for name in _SPLIT_NAMES if name in table)
    return next((name for name in names if any(map(split_of, set(table.text(name))))), None)


def row_splits(table: Table, column: str) -> list[str]:
    """Each row's split."""
    cells, splits = table.text(column), {}
    for cell in dict.fromkeys(cells):
        if (split := split_of(cell)) is None:
            raise InputError(
                f"{table.where(cells.index(cell))}: {cell!r:.60} in column {column!r} is not "
                "train, validation or test"
            )
        splits[cell] = split
    return [splits[cell] for cell in cells]
