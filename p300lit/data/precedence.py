"""Whose word counts when several tell a fact about a recording: the user, a sidecar, the file, and last a guess."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

FACTS = ("events", "labels", "unit", "rate", "channels", "ids")  # whose origins `inspect` shows


class Source(IntEnum):
    """The strongest first."""

    USER = 0
    SIDECAR = 1
    FILE = 2
    GUESS = 3

    @property
    def who(self) -> str:
        return ("you", "a sidecar", "the file", "a guess")[self]

    def origin(self, detail: str = "") -> str:
        if not detail:
            return self.who
        return f"{self.who} ({detail})"


@dataclass(frozen=True)
class Claim:
    """What one source says. A value of None says nothing."""

    value: Any
    source: Source
    detail: str = ""

    @property
    def origin(self) -> str:
        return self.source.origin(self.detail)


def strongest(claims: Iterable[Claim]) -> Claim | None:
    """Of equally strong claims, the first."""
    made = [claim for claim in claims if claim.value is not None]
    return min(made, key=lambda claim: claim.source, default=None)


def overruled(
    winner: Claim, claims: Iterable[Claim], show: Callable[[Any], str], agree: Callable[[Any, Any], bool]
) -> list[str]:
    """A warning for each source that says otherwise. A guess gives way without one."""
    why = "as you asked" if winner.source is Source.USER else f"as {winner.origin} says"
    warnings = []
    for claim in claims:
        if claim.value is None or claim.source is Source.GUESS or agree(claim.value, winner.value):
            continue
        warnings.append(f"{claim.origin} says {show(claim.value)}; {show(winner.value)} is used, {why}")
    return warnings
