"""What an upgrade has noted in a stored study, as answers for those who run it again or describe it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from p300lit.data import READING
from p300lit.errors import listing
from p300lit.migrations.readings import misreading
from p300lit.migrations.unchecked_fits import unchecked_note

Plain = Mapping[str, Any]
NOTED_MESSAGES = ("cautions", "corrections")  # the keys of an upgraded study's facts that hold sentences


def is_outdated(result: Plain, *, is_searched: bool, adapts: bool, whitens_several_subjects: bool) -> bool:
    """Whether a model's stored result must be tested again from its stored fits.

    That is so where its dynamic stopping was set on validation rows alone, and where it predates the gain of a
    search, adapting decoders, or per-subject scaling in decoders.
    """
    if result.get("hasty_stopping"):
        return True
    return bool(result.get("has_rough_decoders")) and (is_searched or adapts or whitens_several_subjects)


def corrections_of(facts: Plain) -> list[str]:
    """Warnings for stored results that a new run would correct."""
    unchecked = unchecked_note(facts)
    return facts.get("corrections", []) + ([unchecked] if unchecked else [])


def notes_on(root: Path, folder: Path, facts: Plain, results: Mapping[str, Plain]) -> list[str]:
    """All that a reader must be told of a study that an earlier release stored. `results` are by model."""
    misread, hasty = misreading(root, folder, facts), _with_hasty_stopping(results)
    notes = [misread] if misread else []
    notes += corrections_of(facts)
    if hasty:
        notes.append(
            f"The dynamic stopping of {listing(hasty)} was set on validation rows alone, and can stop too soon. The "
            "stored predictions cannot correct that; running the study again does."
        )
    return notes + facts.get("cautions", [])


def with_settled_notes(root: Path, folder: Path, facts: Plain) -> dict[str, Any]:
    """The facts for a copy of the study that has no recordings at hand to check their reading against."""
    misread = misreading(root, folder, facts)
    cautions = [*facts.get("cautions", []), *filter(None, [misread])]
    return {**facts, "reading": READING, "cautions": cautions}


def subjects_by_index(facts: Plain, model: str) -> list[str]:
    """The names behind `subject_index` in a model's predictions. An upgrade has numbered them in sorted order."""
    subjects = facts["data"]["subjects"]
    is_upgraded = model in facts.get("first_release", []) and "reading" not in facts
    return sorted(subjects) if is_upgraded else subjects


def stopping_methods(results: Mapping[str, Plain]) -> list[str]:
    """Sentences for the methods on how these models' dynamic stopping was set."""
    hasty, sentences = _with_hasty_stopping(results), []
    if len(results) > len(hasty):
        sentences.append("Dynamic stopping was set on held-out scores of the training data.")
    if hasty:
        sentences.append(f"For {listing(hasty, 20)}, dynamic stopping was set on the validation set alone.")
    return sentences


def _with_hasty_stopping(results: Mapping[str, Plain]) -> list[str]:
    return [model for model, result in results.items() if result.get("hasty_stopping")]
