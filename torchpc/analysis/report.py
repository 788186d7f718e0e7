"""What a command has to show: text, tables, figures and sounds, in order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Part:
    """One entry of a report. `name` is the stem of the file that a figure or sound is saved as."""

    kind: Literal["heading", "text", "table", "figure", "audio"]
    content: Any
    caption: str = ""
    name: str = ""


@dataclass
class Report:
    """Collects the parts of a report. All text is plain: the command line escapes it for HTML."""

    title: str
    parts: list[Part] = field(default_factory=list)

    def heading(self, text: str) -> None:
        """Start a section."""
        self.parts.append(Part("heading", text))

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self.parts.append(Part("text", text))

    def table(self, rows: Sequence[Mapping[str, Any]], caption: str = "") -> None:
        """Add a table, given as one mapping from column name to value per row."""
        self.parts.append(Part("table", [dict(row) for row in rows], caption))

    def figure(self, name: str, figure: Figure, caption: str = "") -> None:
        """Add a figure, which is also saved as `name`.png."""
        self.parts.append(Part("figure", figure, caption, name))

    def audio(self, name: str, samples: ArrayLike, rate: int, caption: str = "") -> None:
        """Add a mono sound of `samples` in [-1, 1] at `rate` Hz, also saved as `name`.wav."""
        self.parts.append(Part("audio", (np.asarray(samples, dtype=float), rate), caption, name))
