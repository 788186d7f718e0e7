"""What a table's cell means: missing, or a number in one of the ways that people write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", ".", "-", "--", "?"}
_MISSING |= {"\N{EN DASH}", "\N{EM DASH}", "[]"}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_WORDS |= {"infinity": np.inf, "-infinity": -np.inf}
_SPELLING = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#{3,}")
_OTHER_MARK = {".": ",", ",": "."}
_NUMBERS = {
    mark: re.compile(
        rf"""
        (?P<sign>[-+]?) (?=[{mark}]?[0-9])
        (?P<whole> [0-9]*
            | [1-9][0-9]{{0,2}} (?P<gap>[{other}\ ']) [0-9]{{3}} ((?P=gap)[0-9]{{3}})* )
        ([{mark}] (?P<fraction>[0-9]*))?
        ([eE] (?P<power>[-+]?[0-9]{{1,9}}))?
        (?P<percent>\ ?%)?
        """,
        re.VERBOSE,
    )
    for mark, other in _OTHER_MARK.items()
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a\0"


def visible(text: str) -> str:
    """The text without the characters that no one sees, such as stray byte-order marks."""
    for character in _INVISIBLE:
        if character in text:  # Quicker than a replacement that finds nothing.
            text = text.replace(character, "")
    return text


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the usual marks for no value."""
    return cell.lower() in _MISSING


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value with that decimal mark: NaN if it is missing, None if it is no number."""
    if is_missing(cell):
        return np.nan
    if cell[0] == "[" and cell[-1] == "]" and "," not in cell:  # A list of one, as from PsychoPy.
        cell = cell[1:-1]
    # Ten squared is not 102.
    if not cell.isascii() and "No" not in map(unicodedata.category, cell):
        cell = unicodedata.normalize("NFKC", cell).translate(_SPELLING)
    match = _NUMBERS[decimal].fullmatch(cell.removeprefix("'"))  # A spreadsheet's mark for text.
    if match is None:
        return _WORDS.get(cell.lower())
    whole = match["whole"].replace(match["gap"] or " ", "")
    # Shifting the exponent, unlike dividing, makes 12.8% the very same float as 0.128.
    power = int(match["power"] or 0) - 2 * bool(match["percent"])
    return float(f"{match['sign']}{whole}.{match['fraction'] or 0}e{power}")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not is_missing(cell) and any(parse(cell, mark) is not None for mark in _OTHER_MARK)


def is_text(cell: str) -> bool:
    """Whether the cell is neither missing nor a number."""
    return not is_missing(cell) and not is_number(cell)


def mostly_numbers(cells: Iterable[str] | Mapping[str, int]) -> bool:
    """Whether cells (or their counts) are meant as numbers: any texts are few, and look like slips.

    A word that recurs, such as "catch" among stimulus strengths, is no slip but a category.
    """
    counts = Counter(cells)
    numbers = sum(count for cell, count in counts.items() if is_number(cell))
    texts = {cell: count for cell, count in counts.items() if is_text(cell)}
    return numbers > sum(texts.values()) and all(
        count == 1 or SPREADSHEET_ERROR.fullmatch(cell) or re.search(r"\d", cell)
        for cell, count in texts.items()
    )


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read with only one, such as 0,5."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in _OTHER_MARK if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None
