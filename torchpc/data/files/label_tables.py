"""Tables that give the class of each image file, such as a labels.csv."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from torchpc.data.files.account import Account, listed
from torchpc.data.files.class_folders import Classed
from torchpc.data.files.image_files import is_image
from torchpc.data.files.labeled_rows import named_label, row_labels, row_splits, split_column
from torchpc.data.files.names import split_of
from torchpc.data.files.paths import clean_name
from torchpc.data.files.table_files import is_table
from torchpc.data.files.tables import Table, read_table
from torchpc.errors import InputError

_MOST_TABLES = 10
_FIRST = 200


class _Listing(NamedTuple):
    table: Table
    column: str


class LabelTables:
    """The tables that name images under a folder. A cell can name only a file that is there.

    Attributes:
        found: Those tables, by their paths.
        used: Those of them that gave labels, after `read`.
        problems: Why other tables could not be read.
    """

    def __init__(self, root: Path, images: Sequence[Path], tables: Mapping[Path, Table]) -> None:
        self.root, self.images = root, images
        self._named: dict[str, list[Path]] = {}
        for image in images if tables else ():
            parts = clean_name(image.relative_to(root).as_posix()).casefold().split("/")
            for start in range(len(parts)):
                name = "/".join(parts[start:])
                for key in (name, _plain(name.rpartition(".")[0])):
                    self._named.setdefault(key, []).append(image)
        self.found = {
            path: _Listing(table, column)
            for path, table in tables.items()
            if images and (column := self._file_column(table))
        }
        self.used: list[Path] = []
        self.problems = [
            f"no column of {p} names the images" for p in tables if p not in self.found
        ]

    @classmethod
    def among(
        cls, root: Path, images: Sequence[Path], files: Sequence[Path], options: Mapping[str, Any]
    ) -> Self:
        """Look through a folder's tables, unless there are so many that each describes an image."""
        paths = [
            file
            for file in files
            if is_table(file, perhaps="label" in file.name.lower())
            and "submission" not in file.name.lower()  # Its labels are placeholders.
        ]
        tables, problems = {}, []
        for path in paths if len(paths) <= _MOST_TABLES else ():
            try:
                tables[path] = read_table(path, **options)
            except InputError as error:
                problems.append(str(error))
        found = cls(root, images, tables)
        found.problems[:0] = problems
        return found

    def agree_with_folders(self) -> bool:
        """Whether the tables tell no more of classes than the folders do."""
        for path, (table, column) in self.found.items():
            label = named_label(table, besides=[column])
            if label or "label" in path.name.lower():
                folders = [
                    m[0].parent if len(m := self._matches(c)) == 1 else None
                    for c in table.text(column)
                ]
                names = [label] if label else table.columns
                pairs = (
                    {p for p in zip(folders, table.text(n), strict=True) if p[0]} for n in names
                )
                if not any(len(classes) == len(dict(classes)) for classes in pairs):
                    return False
        return True

    def read(self, label: str | None, account: Account) -> dict[str, Classed]:
        """Each split's images. Rows and images that find no partner are counted as left out."""
        given: dict[Path, tuple[str, str, str]] = {}
        for path, listing in self.found.items():
            others = [name for name in listing.table.columns if name != listing.column]
            lacks = label not in listing.table if label else not others
            if lacks and len(self.found) > 1:
                account.leave_out("files", "table without labels", [path.name], warn=True)
            else:
                account.include(self._read_one(path, listing, label, given))
                self.used.append(path)
        rest = [self._name(image) for image in self.images if image not in given]
        account.leave_out("files", "images that have no label", rest, warn=True)
        found: dict[str, Classed] = {}
        for image in filter(given.__contains__, self.images):
            split, name, _ = given[image]
            found.setdefault(split, []).append((name, image))
        if not found:
            raise InputError(f"no row of {listed(self.found)} gives an image a label")
        account.facts["layout"] = f"labels in {listed(map(self._name, self.used))}"
        return found if "train" in found or len(found) > 1 else {"train": found.popitem()[1]}

    def _read_one(
        self,
        path: Path,
        listing: _Listing,
        label: str | None,
        given: dict[Path, tuple[str, str, str]],
    ) -> Account:
        table, column = listing
        splitter = split_column(table)
        names, label_columns = _classes(table, label, [column, splitter or column])
        account = table.account_for([column, splitter or column, *label_columns], "not needed")
        if label is None:
            account.guess(f"the classes are in {listed(map(repr, label_columns))}", "set label")
        own_split = split_of(self._name(path))
        splits = row_splits(table, splitter) if splitter else [own_split] * len(table)
        dropped: dict[str, list[str]] = {}
        before = len(given)
        for row, (cell, name, split) in enumerate(
            zip(table.text(column), names, splits, strict=True)
        ):
            image = self._image(table, row, cell, path, split)
            if image is None or not name or image in given:
                reason = "image not found" if image is None else "repeated" if name else "no label"
                dropped.setdefault(reason, []).append(table.line(row))
            if image is not None and name:
                split = split or split_of(self._name(image.parent)) or "train"
                earlier = given.setdefault(image, (split, name, table.where(row)))
                if earlier[:2] != (split, name):
                    raise InputError(
                        f"{table.where(row)}: {cell!r} is {name!r} ({split}), but {earlier[1]!r} "
                        f"({earlier[0]}) in {earlier[2]}; give each image one class and one split"
                    )
        for reason, lines in dropped.items():
            account.leave_out("rows", reason, lines, warn=True)
        account.count("rows", used=len(given) - before)
        return account

    def _image(
        self, table: Table, row: int, cell: str, path: Path, split: str | None
    ) -> Path | None:
        found = self._matches(cell)
        if len(found) > 1:
            found = [file for file in found if path.parent in file.parents] or found
        if len(found) > 1:  # As with train/1.png and test/1.png.
            wanted = split or "train"
            found = [file for file in found if split_of(self._name(file.parent)) == wanted] or found
        if len(found) > 1:
            raise InputError(
                f"{table.where(row)}: {cell!r} could be {self._name(found[0])} or "
                f"{self._name(found[1])}; give the folder and the extension too"
            )
        return found[0] if found else None

    def _matches(self, cell: str) -> list[Path]:
        """The images whose paths end as the cell does; it may start on another computer."""
        parts = cell.casefold().replace("\\", "/").split("/")
        for start in range(len(parts)):
            name = "/".join(parts[start:])
            if found := self._named.get(name) or self._named.get(_plain(name)):
                # But test/1.png is not train/1.png.
                split = split_of("/".join(parts[:start][-1:]))
                return [f for f in found if not split or split_of(f.parent.name) in (None, split)]
        return []

    def _file_column(self, table: Table) -> str | None:
        """The column that names the most images. Labels such as 1 and 2 name only a few."""
        scores = {}
        for name in table.columns[:50]:
            if table.columns.count(name) == 1:
                cells = table.text(name)
                sample = cells[:: -(-len(cells) // _FIRST)]
                named = {cell for cell in sample if self._matches(cell)}
                is_file = any(is_image(Path(cell)) for cell in named)
                if is_file or 2 * len(named) > len(sample):
                    scores[name] = is_file, len(named)
        return max(scores, key=scores.__getitem__, default=None)

    def _name(self, path: Path) -> str:
        return clean_name(path.relative_to(self.root).as_posix())


def _plain(stem: str) -> str:
    """A spreadsheet turns the name 007 into 7."""
    return re.sub(r"^0+(?=\d+$)", "", stem)


def _classes(table: Table, label: str | None, besides: list[str]) -> tuple[list[str], list[str]]:
    """Each row's class, and the columns that give it: one, or one for each class."""
    others = [name for name in table.columns if name not in besides]
    column = table.find(label) if label else named_label(table, besides=besides)
    if column or len(others) == 1:
        return row_labels(table, column or others[0]), [column or others[0]]
    if others and all(map(table.is_numeric, others)):
        marks = np.stack([table.numbers(name) for name in others], 1)
        if np.isin(marks, (0, 1)).all() and (marks.sum(1) == 1).all():
            return [others[place] for place in marks.argmax(1)], others
    raise InputError(
        f"{table.source} names the images in column {besides[0]!r}, but its classes could be in "
        f"{listed(others) or 'no other column'}; set label to their column"
    )
