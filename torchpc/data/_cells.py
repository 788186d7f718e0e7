"""What a table's cell means: missing, or a number in one of the ways that people write them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", ".", "-", "--", "?"}
_MISSING |= {"\N{EN DASH}", "\N{EM DASH}"}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_WORDS |= {"infinity": np.inf, "-infinity": -np.inf}
_SPELLING = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
)
_OTHER_MARK = {".": ",", ",": "."}
_NUMBERS = {
    mark: re.compile(
        rf"""
        (?P<sign>[-+]?) (?=[{mark}]?[0-9])
        (?P<whole> [0-9]*
            | [1-9][0-9]{{0,2}} (?P<gap>[{other}\ ']) [0-9]{{3}} ((?P=gap)[0-9]{{3}})* )
        ([{mark}] (?P<fraction>[0-9]*))?
        ([eE] (?P<power>[-+]?[0-9]{{1,4}}))?
        (?P<percent>\ ?%)?
        """,
        re.VERBOSE,
    )
    for mark, other in _OTHER_MARK.items()
}
_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}]*") for mark in _OTHER_MARK}


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the usual marks for no value."""
    return cell.lower() in _MISSING


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value with that decimal mark: NaN if it is missing, None if it is no number."""
    if is_missing(cell):
        return np.nan
    cell = cell.translate(_SPELLING).removeprefix("'")  # A spreadsheet's mark for "keep as text".
    match = _NUMBERS[decimal].fullmatch(cell)
    if match is None:
        return _WORDS.get(cell.lower())
    whole = match["whole"].replace(match["gap"] or " ", "")
    # Shifting the exponent, unlike dividing, makes 12.8% the very same float as 0.128.
    power = int(match["power"] or 0) - 2 * bool(match["percent"])
    return float(f"{match['sign']}{whole}.{match['fraction'] or 0}e{power}")


def parse_plain(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """A whole column at once, if it is written in the plainest way. Many times faster."""
    if not _PLAIN[decimal].fullmatch("".join(cells)):
        return None
    try:
        return np.array([float(cell.replace(",", ".") or "nan") for cell in cells])
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not is_missing(cell) and any(parse(cell, mark) is not None for mark in _OTHER_MARK)


def is_text(cell: str) -> bool:
    """Whether the cell is neither missing nor a number."""
    return not is_missing(cell) and not is_number(cell)


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read with only one, such as 0,5."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in _OTHER_MARK if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None
