"""Selections with a language prior or with the choice to abstain, and how abstaining went."""

from collections.abc import Sequence
from typing import Any

from p300lit.errors import counted
from p300lit.scoring.abstention import Abstention
from p300lit.scoring.language import Context, Language
from p300lit.scoring.spelling import NOTHING, Character


def select(
    found: Sequence[Character],
    repetitions: int | None,
    rule: Abstention,
    language: Language | None,
    *,
    abstain: bool = False,
) -> list[int | None]:
    context = Context(language)
    return [select_next(c, repetitions, rule, context, abstain=abstain) for c in found]


def select_next(
    character: Character, repetitions: int | None, rule: Abstention, context: Context, *, abstain: bool
) -> int | None:
    """The selection's symbol, or None. The language has no say in whether anything was attended."""
    prior = context.prior(character)
    if abstain and rule.decide(*character.flashes(repetitions)) is None:
        return None
    context.decoded.append(rule.likeliest(character, prior, repetitions))
    return context.decoded[-1]


def _counts(found: Sequence[Character], chosen: Sequence[int | None]) -> tuple[int, int, int, int, int]:
    """Idle selections and the false ones among them; attended selections, and the missed and the right ones."""
    idle = [symbol for c, symbol in zip(found, chosen, strict=True) if c.idle]
    attended = [(symbol, c.truth) for c, symbol in zip(found, chosen, strict=True) if c.truth is not None]
    missed, right = sum(symbol is None for symbol, _ in attended), sum(symbol == truth for symbol, truth in attended)
    return len(idle), len(idle) - idle.count(None), len(attended), missed, right


def abstention_metrics(found: Sequence[Character], chosen: Sequence[int | None]) -> dict[str, Any]:
    idle, false, attended, missed, right = _counts(found, chosen)
    result = {"n_idle": idle} | ({"false_selections": false / idle} if idle else {})
    return result | ({"missed_selections": missed / attended, "abstain_accuracy": right / attended} if attended else {})


def abstention_sentence(found: Sequence[Character], chosen: Sequence[int | None]) -> str:
    idle, false, attended, missed, right = _counts(found, chosen)
    words = f"No symbol ({NOTHING}) for {list(chosen).count(None)} of {counted(len(chosen), 'selection')}."
    if idle:
        words += f" False selections: {false} of {idle} idle ones."
    elif attended:
        words += " None is marked as idle, so false selections cannot be counted; --idle names their events."
    if attended:
        words += f" Missed: {missed} of {attended} attended ones, of which {right} are right."
    return words
