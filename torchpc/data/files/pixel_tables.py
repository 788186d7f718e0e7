"""Tables with an image in each row: a column for each pixel, or all pixels in one cell."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from torchpc._checks import require_memory
from torchpc.data.files.account import Account, listed
from torchpc.data.files.cells import is_text
from torchpc.data.files.labeled_rows import named_label, row_labels, row_splits, split_column
from torchpc.data.files.names import split_of
from torchpc.data.files.paths import natural_order
from torchpc.data.files.tables import Table
from torchpc.errors import InputError

_PACKED = re.compile(r"[-+.\deE]+( +[-+.\deE]+){8,}")


def holds_pixels(table: Table) -> bool:
    """Whether a table is surely one of pixels, and not a list of files."""
    wide = len(table.columns) > 60 and not any(map(is_text, table.text(table.columns[0])[:1]))
    return wide or any(_is_packed(table, name) for name in table.columns)


def labeled_pixels(
    tables: Mapping[str, Table], label: str | None, missing: bool, account: Account
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each split's rows of pixels and their labels, from tables by the names of their files."""
    names = {name: split_of(name) if len(tables) > 1 else "train" for name in tables}
    if None in names.values() or list(names.values()).count("train") != 1:
        raise InputError(
            f"{account.source} holds the tables {listed(tables)} and no images; give one table, "
            "or a folder of one each with train, val or test in its name"
        )
    (train,) = (tables[name] for name in tables if names[name] == "train")
    column = train.find(label) if label else _find_label(train, account)
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for name, table in tables.items():
        shorter = not table.has_header and len(table.columns) == len(train.columns) - 1
        if column not in table or shorter:
            account.count("files", used=account.tallies["files"].used - 1)
            account.leave_out("files", "table without labels", [name], warn=True)
            continue
        splitter = split_column(table)
        known = [table.find(column), *([splitter] if splitter else [])]
        pixels, used = _pixels(table, [n for n in table.columns if n not in known], missing)
        labels = np.array(row_labels(table, column))
        own = table.account_for(known + used, "no pixel")
        own.leave_out("rows", "no label", map(table.line, np.flatnonzero(labels == "")), warn=True)
        splits = np.array(row_splits(table, splitter) if splitter else [names[name]] * len(table))
        rows = {s: (splits == s) & (labels != "") for s in dict.fromkeys(splits.tolist())}
        for split, chosen in rows.items():
            parts.setdefault(split, []).append((pixels[chosen], labels[chosen]))
        own.count("rows", used=sum(chosen.sum() for chosen in rows.values()))
        account.include(own)
    if len({pixels.shape[1] for own in parts.values() for pixels, _ in own}) > 1:
        raise InputError(f"the tables of {account.source} have different numbers of pixels")
    account.facts["layout"] = f"an image in each row, with its class in column {column!r}"
    joined = {
        split: (np.concatenate([x for x, _ in own]), np.concatenate([y for _, y in own]))
        for split, own in parts.items()
    }
    return joined if "train" in joined or len(joined) > 1 else {"train": joined.popitem()[1]}


def unlabeled_pixels(table: Table, length: int, missing: bool, account: Account) -> np.ndarray:
    """Flat rows of `length` pixels, without the column of labels that the table may have."""
    known = named_label(table), split_column(table)
    names = [name for name in table.columns if name not in known]
    if len(names) == len(table.columns) == length + 1 and len(_alike(names)) != length:
        names.remove(_find_label(table, account, override="remove the column of labels if not"))
    pixels, used = _pixels(table, names, missing)
    if pixels.shape[1] != length:
        raise InputError(
            f"{table.source} has {pixels.shape[1]:,} pixels a row, but the model takes {length:,}"
        )
    account.include(table.account_for(used, "no pixel"))
    return pixels


def _find_label(table: Table, account: Account, override: str = "set label") -> str:
    """The column named so, or the one that is not like the pixels, or the first or the last."""
    if column := named_label(table):
        return column
    splitter = split_column(table)
    names = [name for name in table.columns if name != splitter]
    pixels = {name for name in names if _is_packed(table, name)} or set(_alike(names))
    others = [name for name in names if name not in pixels]
    candidates = others or list(dict.fromkeys([names[0], names[-1]]))
    counts = {name: len(set(table.text(name))) for name in candidates}
    plausible = sorted(
        (n for n in counts if 2 <= counts[n] <= len(table) / 2), key=counts.__getitem__
    )
    texts = [name for name in plausible if not table.is_numeric(name)]
    plausible = texts if len(texts) == 1 else plausible
    if not plausible or (
        len(plausible) > 1 and (others or 3 * counts[plausible[0]] > counts[plausible[1]])
    ):
        raise InputError(
            f"{table.source}: cannot tell whether the classes are in column "
            f"{listed(map(repr, candidates), most=6)} or another; {override}"
        )
    account.guess(f"the classes are in column {plausible[0]!r}", override, warn=len(plausible) > 1)
    return plausible[0]


def _alike(names: list[str]) -> list[str]:
    """The names that differ only in their numbers, as pixel1 and pixel2, if nearly all do."""
    forms = [re.sub(r"\d+", "0", name.casefold()) for name in names]
    usual, count = Counter(forms).most_common(1)[0]
    if count < max(4, 0.7 * len(names)):
        return names
    return [name for name, form in zip(names, forms, strict=True) if form == usual]


def _is_packed(table: Table, name: str) -> bool:
    return len(table.columns) < 10 and bool(_PACKED.fullmatch(table.text(name)[0]))


def _pixels(table: Table, names: list[str], missing: bool) -> tuple[np.ndarray, list[str]]:
    """The pixels among these columns, (rows, pixels), and the columns that hold them."""
    if packed := [name for name in names if _is_packed(table, name)]:
        return _unpacked(table, packed[0]), packed[:1]
    alike = _alike(names) if names else []
    # Among numbered pixels, a column of text or of nothing is a fault, which `numbers` names.
    is_numbered = len({re.sub(r"\d+", "0", name) for name in alike}) == 1 < len(alike)
    names = alike if is_numbered else [name for name in alike if table.is_numeric(name)]
    if not names:
        raise InputError(f"{table.source} has no columns of pixels, and names no images beside it")
    numbered = is_numbered and len(re.findall(r"\d+", names[0])) == 1
    if numbered and names != (ordered := sorted(names, key=natural_order)):
        choice = "the columns of pixels are put in the order of their numbers"
        table.account.guess(choice, "number them from left to right to keep theirs", warn=True)
        names = ordered
    size = 12 * len(table) * len(names)
    require_memory(f"the pixels of {table.source}", size, "save them as a .npy array")
    pixels = np.empty((len(names), len(table)), np.float32)
    for place, name in enumerate(names):
        pixels[place] = table.numbers(name)
        for row in np.flatnonzero(np.isnan(pixels[place]) & (not missing))[:1]:
            raise InputError(f"{table.where(row)}: the pixel in column {name!r} is missing")
    return pixels.T, names


def _unpacked(table: Table, name: str) -> np.ndarray:
    cells = table.text(name)
    length = len(cells[0].split())
    require_memory(f"the pixels of {table.source}", 12 * len(cells) * length, "split the table")
    pixels = np.empty((len(cells), length), np.float32)
    for row, cell in enumerate(cells):
        try:
            pixels[row] = np.array(cell.split(), np.float32).reshape(length)
        except ValueError:
            raise InputError(
                f"{table.where(row)}: column {name!r} must hold {length:,} numbers, as above"
            ) from None
    return pixels
