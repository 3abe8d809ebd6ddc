"""The two ways to name a study's best model: by validation scores, and by test scores. Needs no torch."""

from collections.abc import Mapping, Sequence

from p300lit.analysis.rows import metric_of, size_order, summarise
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ModelResult, ResultRow, UnitResult
from p300lit.errors import listing
from p300lit.models import LABEL_FREE
from p300lit.protocols import POOLED
from p300lit.scoring.metrics import metric_name
from p300lit.study.schema import Sweep

Results = Mapping[str, ModelResult]  # by model


def decoder_subjects(results: Results) -> list[str]:
    return list(dict.fromkeys(unit["subject"] for result in results.values() for unit in result["units"]))


def best_on_validation(stored: StoredStudy, results: Results, subject: str) -> tuple[str, UnitResult] | None:
    """The model and its unit at the largest calibration size. None if there are no scores to choose by."""
    sweep, options = Sweep(**stored.facts["study"]["sweep"]), []
    for name, result in results.items():
        if stored.definition(name).get("kind") in LABEL_FREE:  # it makes no decoder
            continue
        units = [unit for unit in result["units"] if unit["subject"] == subject]
        if units:
            unit = max(units, key=lambda unit: size_order(unit["calibration"]))
            splits = [split for split in result["splits"] if split["unit"] == unit["label"]]
            # The decoder is of the first fold, whose test flashes validate in the others.
            row = summarise([split for split in splits if split["fold"] == splits[0]["fold"]])
            options.append((row.get(f"val_{sweep.metric}"), name, unit))
    if not options or (len(options) > 1 and any(score is None for score, *_ in options)):
        return None
    return (min if sweep.direction == "minimize" else max)(options, key=lambda option: option[0] or 0)[1:]


def best_on_test(rows: Sequence[ResultRow], metric: str) -> str | None:
    """The report's winner: the highest test score over all subjects, at the largest calibration size."""
    scored = [row for row in rows if row["subject"] == POOLED and row.get(metric) is not None]
    if not scored:
        return None
    return max(scored, key=lambda row: (size_order(row["calibration"]), metric_of(row, metric)))["model"]


def disagreement(
    stored: StoredStudy, subjects: Sequence[str] | None = None, *, chooser: str = "`train --study`"
) -> str | None:
    """A warning if validation chooses another model than the test sets do, for these subjects or for any.

    `chooser` names what goes by validation.
    """
    compared = stored.compare.metric
    results, winner, others = stored.results(), best_on_test(stored.rows(), compared), dict[str, list[str]]()
    everyone = decoder_subjects(results)
    for subject in subjects or everyone:
        if winner and (chosen := best_on_validation(stored, results, subject)) and chosen[0] != winner:
            others.setdefault(chosen[0], []).append(subject)
    if not others:
        return None
    taken = "; ".join(
        f"'{name}'" + (f" for {listing(won_for, 6)}" if len(everyone) > 1 else "") for name, won_for in others.items()
    )
    scope = " over all subjects" if len(everyone) > 1 else ""
    metric = stored.facts["study"]["sweep"].get("metric", "auc")
    return (
        f"Validation and test disagree: '{winner}' has the highest test {metric_name(compared)}{scope}, but {chooser} "
        f"goes by validation {metric} and takes {taken}. Early stopping and searches make validation scores "
        "optimistic, more for some models than for others. `train --study --model` takes any model, but the test score "
        "of one that is chosen by it is optimistic too."
    )
