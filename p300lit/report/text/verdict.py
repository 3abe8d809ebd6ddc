"""A study's answer in one structure, which the terminal, the page and MLflow each print. It loads no SciPy."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

from p300lit.report.text.tables import Table


@dataclass(frozen=True)
class Verdict:
    """What a study has found. A part that it cannot answer is empty."""

    curves: Table | None = None  # models by calibration sizes, where there are several
    savings: dict[str, str] = field(default_factory=dict)  # by model but the baseline: the calibration that it needs
    lead: str = ""  # which model is best at the largest size, and how surely
    plain_lead: list[str] = field(default_factory=list)  # the same without its tests, for the terminal and MLflow
    scores: dict[str, str] = field(default_factory=dict)  # by model: its own score at that size
    choices: dict[str, str] = field(default_factory=dict)  # by searched model: what its result rests on
    chosen: Table | None = None  # each size's settings and gain, where there are several

    @property
    def answer(self) -> list[str]:
        """The paragraphs that follow `curves`."""
        return [*self.savings.values(), *filter(None, [self.lead])]

    @property
    def plain_answer(self) -> list[str]:
        return [*self.savings.values(), *self.plain_lead]

    def plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        tables: dict[str, Any] = {key: Table(**plain[key]) for key in ("curves", "chosen") if plain[key]}
        return cls(**plain | tables)
