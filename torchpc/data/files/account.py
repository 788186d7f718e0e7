"""The account that every reader gives of its input: what it used, left out and guessed."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_EXAMPLES = 3
_LONGEST_NAME = 60


class Pictures(NamedTuple):
    """Some images, (count, channels, height, width) with 0 for black and 1 for white."""

    pixels: np.ndarray
    titles: Sequence[str]


class Curves(NamedTuple):
    """Some curves, `y` (points, curves) over `x` (points,). NaN is a gap."""

    x: np.ndarray
    y: np.ndarray
    names: Sequence[str]
    x_label: str
    y_label: str = "Value"


class Excerpt(NamedTuple):
    """The first cells of some columns, by name."""

    columns: Mapping[str, Sequence[Any]]


@dataclass
class Tally:
    """What became of the files, rows, columns or arrays of an input.

    Attributes:
        found: How many the input has.
        used: How many are in the result.
        left_out: How many others there are, by reason.
        examples: The names of the first few of those, by reason.
    """

    found: int = 0
    used: int = 0
    left_out: dict[str, int] = field(default_factory=dict)
    examples: dict[str, list[str]] = field(default_factory=dict)

    @property
    def unexplained(self) -> int:
        """How many are neither used nor left out for a reason. Anything but 0 is a fault."""
        return self.found - self.used - sum(self.left_out.values())

    def __str__(self) -> str:
        reasons = [
            f"{reason}: {listed(self.examples[reason], count, most=_EXAMPLES, counted=True)}"
            for reason, count in self.left_out.items()
        ]
        reasons += [f"UNEXPLAINED: {self.unexplained:,}"] if self.unexplained else []
        used = f"{self.used:,} of {self.found:,} used"
        return f"{used}; left out: {'; '.join(reasons)}" if reasons else used

    def _add(self, reason: str, count: int, names: Iterable[object]) -> None:
        self.left_out[reason] = self.left_out.get(reason, 0) + count
        known = self.examples.setdefault(reason, [])
        known += map(str, islice(names, _EXAMPLES - len(known)))


@dataclass(repr=False)
class Account:
    """How an input was understood. `print(account)` shows it.

    A reader counts what is there and what it ends up using, each on its own, and gives a reason
    for whatever it drops in between. So a loss shows as `Tally.unexplained`.

    Attributes:
        source: The file, folder or object that was read.
        facts: What was understood, such as the classes, the ranges and the units.
        tallies: A `Tally` for each of "files", "rows", "columns", "arrays" and the like.
        guesses: The choices that the input left open, each with the setting that overrides it.
        warnings: What was also raised as a warning, because it may well be a mistake.
        preview: A sample of the data as a model will see them.
    """

    source: str
    facts: dict[str, str] = field(default_factory=dict)
    tallies: dict[str, Tally] = field(default_factory=dict)
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    preview: Pictures | Curves | Excerpt | None = None

    def count(self, unit: str, *, found: int | None = None, used: int | None = None) -> None:
        """State how many of `unit` the input has, or how many are in the result."""
        tally = self.tallies.setdefault(unit, Tally())
        tally.found = tally.found if found is None else int(found)
        tally.used = tally.used if used is None else int(used)

    def leave_out(
        self,
        unit: str,
        reason: str,
        names: Iterable[object],
        *,
        count: int | None = None,
        warn: bool = False,
    ) -> None:
        """Count some of `unit` under a reason, such as "without a label". None is no entry.

        Args:
            unit: What is counted, in the plural.
            reason: Why they are not used.
            names: Their names. With `count`, only the first few are looked at.
            count: How many they are, if not as many as `names`.
            warn: Whether the user may well have meant them to be used.
        """
        names = list(names if count is None else islice(names, _EXAMPLES))
        count = len(names) if count is None else int(count)
        if count:
            self.tallies.setdefault(unit, Tally())._add(reason, count, names)
            if warn:
                what = f"{count:,} {unit if count > 1 else unit.removesuffix('s')}"
                self.warn(f"{self.source}: left out {what} ({reason}): {listed(names, count)}")

    def guess(self, choice: str, override: str, *, warn: bool = False) -> None:
        """Record a choice and how to overrule it. Warn if another reading is about as likely."""
        text = f"{choice}; {override}"
        if text not in self.guesses:
            self.guesses.append(text)
            if warn:
                self.warn(f"{self.source}: {text}")

    def warn(self, message: str) -> None:
        """Record a doubt and raise it as a warning, once. The message names its file."""
        if message not in self.warnings:
            self.warnings.append(message)
            warnings.warn(message, stacklevel=2)

    def describe_classes(self, labels: Mapping[str, np.ndarray], names: Sequence[str]) -> None:
        """State the size of each split and class, given each split's class numbers."""
        self.facts["splits"] = ", ".join(f"{split} {len(own):,}" for split, own in labels.items())
        counts = np.bincount(np.concatenate(list(labels.values())), minlength=len(names))
        classes = [f"{name:.40} ({count:,})" for name, count in zip(names, counts, strict=True)]
        self.facts["classes"] = f"{len(names):,}: {listed(classes)}"
        for split, own in labels.items():
            absent = np.flatnonzero(np.bincount(own, minlength=len(names)) == 0).tolist()
            if absent:
                self.facts[f"not in {split}"] = listed(names[number] for number in absent)

    def include(self, part: "Account") -> None:
        """Add the counts, guesses and warnings of a part of the input, such as one file."""
        name = Path(part.source).name
        for unit, other in part.tallies.items():
            tally = self.tallies.setdefault(unit, Tally())
            tally.found += other.found
            tally.used += other.used
            for reason, count in other.left_out.items():
                examples = other.examples[reason]
                if part.source != self.source:
                    examples = [f"{example} of {name}" for example in examples]
                tally._add(reason, count, examples)
        self.include_remarks(part)

    def include_remarks(self, part: "Account") -> None:
        """Add only the guesses and warnings of a part."""
        self.guesses = list(dict.fromkeys(self.guesses + part.guesses))
        self.warnings = list(dict.fromkeys(self.warnings + part.warnings))

    def copy(self) -> "Account":
        """An account that a further reader can go on with, leaving this one as it is."""
        other = replace(self, facts=dict(self.facts), tallies={})
        other.include(self)
        return other

    def entries(self) -> list[tuple[str, str]]:
        """The facts, tallies and guesses, each as a topic and a line of text."""
        guesses = [("guessed", guess) for guess in self.guesses[:10]]
        if more := len(self.guesses) - len(guesses):
            guesses.append(("guessed", f"and {more:,} more"))
        tallies = [(unit, str(tally)) for unit, tally in self.tallies.items()]
        return [*self.facts.items(), *tallies, *guesses]

    def __str__(self) -> str:
        width = max((len(topic) for topic, _ in self.entries()), default=0)
        lines = [f"  {topic:<{width}}  {text}" for topic, text in self.entries()]
        return "\n".join(map(_printable, [f"Read {self.source}", *lines]))

    def __repr__(self) -> str:
        return f"Account({self.source!r})"


class Accounted(dict[str, Any]):
    """Columns of results, with the `account` of the input that they were computed from."""

    def __init__(self, columns: Mapping[str, Any], account: Account) -> None:
        super().__init__(columns)
        self.account = account


def listed(
    names: Iterable[object], count: int | None = None, *, most: int = 12, counted: bool = False
) -> str:
    """The first few names of `count`, cut to a length that fits in a message."""
    names = list(names)
    count = len(names) if count is None else count
    shown = [_shortened(str(name)) for name in names[:most]]
    if counted:
        some = ", ".join(shown) + (", ..." if count > len(shown) else "")
        return f"{count:,} ({some})" if shown else f"{count:,}"
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")


def span(values: np.ndarray) -> str:
    """The range of the finite values, as text."""
    finite = values[np.isfinite(values)]
    return f"{finite.min():.6g} to {finite.max():.6g}" if finite.size else "no values"


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."


def _printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
