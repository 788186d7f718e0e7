"""A checkable statement from a paper, with what was measured."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Claim:
    """One entry of claims.json, which adds the paper's name.

    Attributes:
        id: A short name that stays the same between releases.
        claim: The statement.
        published: What the paper reports.
        measured: What this run found.
        holds: Whether the measurement supports the statement.
        departure: What differs from the printed model, and why a claim fails if it does.
    """

    id: str
    claim: str
    published: str
    measured: str
    holds: bool
    departure: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "holds", bool(self.holds))  # Comparisons yield tensors.
