"""Dates and times of day, in the ways that people write them."""

import re
from datetime import datetime

import numpy as np
import pyarrow as pa

_ORDERS = ("%Y m %d", "%d m %Y", "m %d %Y", "%d m %y", "m %d %y", "m %d, %Y", "%Y m", "m %Y")
_DAYS = [
    order.replace("m", month).replace(" ", gap)
    for order in _ORDERS
    for month in ("%m", "%b", "%B")
    for gap in "-/. "
]
_HOURS = ["%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%H:%M:%S,%f", "%I:%M %p", "%I:%M:%S %p"]
_FORMATS = [
    "%Y%m%d",
    "%Y%m%d%H%M%S",
    "%Y年%m月%d日",
    *_DAYS,
    *_HOURS,
    "%M:%S.%f",
    *(f"{day} {hour}" for day in _DAYS for hour in _HOURS),
]
_WORDS = re.compile(r"[%\w\s]+")
_SHAPE = re.compile(r"\d{8}(\d{6})?|(?=.*\d)\w+\.?([-/:. ,年月]+\w+){1,8}([-+]\d\d:?\d\d)?")

TIME_OF_DAY_START = np.datetime64("1900-01-01")
"""The day on which a time without a date falls."""


def readings(texts: list[str], stated: str | None = None) -> dict[str, np.ndarray]:
    """The distinct ways to read all the texts as moments, by format. 01/02/2024 has two."""
    if stated is None and (not _SHAPE.fullmatch(texts[0]) or len(texts[0]) > 40):
        return {}
    if stated is None and (moments := _iso(texts)) is not None:
        return {"ISO 8601": moments}
    found: dict[str, np.ndarray] = {}
    # Trying a format is slow, so only those with the same punctuation are tried.
    marks = {_punctuation(texts[0]), _punctuation(texts[0]) + "."}
    for form in [stated] if stated else [f for f in _FORMATS if _punctuation(f) in marks]:
        try:
            moments = np.array([_moment(text, form) for text in texts], "datetime64[us]")
        except (ValueError, re.error):
            continue
        if not any(np.array_equal(moments, other) for other in found.values()):
            found[form] = moments
    return found


def _punctuation(text: str) -> str:
    return _WORDS.sub("", text)


def _moment(text: str, form: str) -> datetime:
    # Spreadsheets and Python leave out a fraction of a second that is zero.
    if form.endswith("%H:%M:%S.%f") and "." not in text.rpartition(":")[2]:
        text += ".0"
    return datetime.strptime(text, form)


def _iso(texts: list[str]) -> np.ndarray | None:
    for unit in ("us", "ns"):
        for zone in (None, "UTC"):
            try:
                pa.array(texts[:1]).cast(pa.timestamp(unit, zone))
                moments = pa.array(texts).cast(pa.timestamp(unit, zone))
            except pa.ArrowInvalid:
                continue
            return moments.to_numpy().astype("datetime64[us]")
    return None
