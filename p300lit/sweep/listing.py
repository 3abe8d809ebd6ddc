"""A study's trials as rows, the best first. Needs no torch."""

from collections.abc import Iterator, Sequence
from typing import Any, TypedDict

from p300lit.analysis.combined_study import CombinedStudy
from p300lit.analysis.rows import group_by
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import TrialEntry
from p300lit.data.description.survey import match_names
from p300lit.errors import UserError, suggest
from p300lit.study.schema import Sweep
from p300lit.sweep.adjusted_scores import trials_of

_STATES = ("complete", "pruned", "running", "failed", "killed")


class TrialRow(TypedDict):
    """One trial of one search."""

    model: str
    search: str  # empty for a model's only one
    trial: int
    state: str
    metric: str
    score: float | None  # of a complete trial
    n_splits: int  # that it was scored on
    origin: str
    chosen: int | None  # its place among the trials that make the result
    front: bool | None  # with two objectives: whether no other trial is as good and as cheap, and better in one
    parameters: float | None
    seconds: float | None
    electrodes: float | None
    params: dict[str, Any]
    reason: str | None


def trial_rows(stored: StoredStudy, model: str | None = None, subject: str | None = None) -> list[TrialRow]:
    """Search after search. With a `subject`, those that chose settings for them."""
    models = stored.searched_models()
    if not models:
        raise UserError(f"The study '{stored.name}' has no trials. Give a model a `search`, such as `search: default`.")
    if model and model not in models:
        raise UserError(f"The study has no searched model '{model}'. {suggest(model, models)}")
    if isinstance(stored, CombinedStudy):
        of_set, subject = stored.set_of(subject) if subject else (stored, None)
        return [_in_whole(row, part) for part in of_set.parts for row in trial_rows(part, model, subject)]
    chosen = [model] if model else models
    rows = [row for name in chosen for row in _model_rows(stored, name)]
    if not subject:
        return rows
    subjects = stored.facts["data"]["subjects"]
    others = tuple(f"{name}/" for name in set(subjects) - set(match_names([subject], subjects, "subject")))
    return [row for row in rows if not f"{row['search']}/".startswith(others)]


def _in_whole(row: TrialRow, part: StoredStudy) -> TrialRow:
    label = part.name.removeprefix(f"{part.facts['part_of']}/")
    return row | {"search": "/".join(filter(None, [label, row["search"]]))}


def _model_rows(stored: StoredStudy, model: str) -> Iterator[TrialRow]:
    sweep, units = Sweep(**stored.facts["study"]["sweep"]), stored.units(model)
    sign = 1 if sweep.direction == "minimize" else -1
    kept = {unit.get("search", unit["label"]): unit.get("kept", [unit.get("trial", -1)]) for unit in units}
    is_dead = any((row["model"], row["state"]) == (model, "interrupted") for row in stored.status())
    for search, of_search in group_by(trials_of(stored, model), "unit").items():
        front, chosen = _front(of_search, sweep.against, sign) if sweep.against else {}, kept.get(search, [])
        for trial in sorted(
            of_search, key=lambda t: (_STATES.index(t["state"]), sign * (t["score"] or 0), t["number"])
        ):
            number, costs = trial["number"], trial.get("costs", {})
            yield {
                "model": model,
                "search": search,
                "trial": number,
                "state": "killed" if is_dead and trial["state"] == "running" else trial["state"],
                "metric": f"val_{sweep.metric}",
                "score": trial["score"],
                "n_splits": len(trial["scores"]),
                "origin": trial.get("origin") or "sampler",
                "chosen": chosen.index(number) + 1 if number in chosen else None,
                "front": front.get(number),
                "parameters": costs.get("parameters"),
                "seconds": costs.get("seconds"),
                "electrodes": costs.get("electrodes"),
                "params": trial["params"],
                "reason": trial["reason"] or None,
            }


def _front(trials: Sequence[TrialEntry], cost: str, sign: int) -> dict[int, bool]:
    """For each trial that has both a score and a cost."""
    points = {
        trial["number"]: (sign * trial["score"], trial["costs"][cost])
        for trial in trials
        if trial["score"] is not None and cost in trial.get("costs", {})
    }
    return {
        number: not any(other != point and other[0] <= point[0] and other[1] <= point[1] for other in points.values())
        for number, point in points.items()
    }
