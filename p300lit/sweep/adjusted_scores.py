"""A model's trials on one scale, however early they were pruned."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from statistics import fmean

import numpy as np

from p300lit.analysis.rows import group_by
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import TrialEntry

_MOST_GROWTH = 2.0


def best_so_far(curve: Iterable[dict[str, float]]) -> list[float]:
    """The best validation AUC up to each epoch, which is what the median pruner judges."""
    return [round(value, 5) for value in accumulate((point["val_auc"] for point in curve if "val_auc" in point), max)]


def trials_of(stored: StoredStudy, model: str) -> list[TrialEntry]:
    return stored.progress(model).get("trials", [])


@dataclass(frozen=True)
class AdjustedTrial:
    """`score` is what the trial measured, adjusted for splits that it missed; None if it stopped within a fit.

    `auc` is a validation AUC that trials stopped within a fit have too: for them it is projected.
    """

    trial: TrialEntry
    score: float | None
    auc: float | None


def _score(trial: TrialEntry, complete: Sequence[TrialEntry]) -> float | None:
    """Splits differ in difficulty, so a trial that met only some is moved as far as complete trials moved after."""
    if trial["state"] == "complete":
        return trial["score"]
    count = len(trial["scores"])
    moves = [
        other["score"] - fmean(other["scores"][:count])
        for other in complete
        if count and other["scores"] and other["score"] is not None
    ]
    return fmean(trial["scores"]) + fmean(moves) if moves else None


def _projected(curve: Sequence[float], others: Sequence[tuple[Sequence[float], float]]) -> float:
    """The trial keeps its gap to the others at its last epoch, which grows as their lead over chance grew."""
    then = fmean(other[min(len(curve), len(other)) - 1] for other, _ in others)
    last = fmean(other[-1] for other, _ in others)
    growth = np.clip((last - 0.5) / max(then - 0.5, 1e-6), 1, _MOST_GROWTH)
    projected = fmean(auc for _, auc in others) + growth * (curve[-1] - then)
    return float(np.clip(projected, min(curve[-1], 0.5), 1))


def adjusted_trials(trials: Sequence[TrialEntry], metric: str) -> list[AdjustedTrial]:
    """Of complete and pruned trials. Each is compared within its own search only."""
    found = []
    for of_search in group_by((t for t in trials if t["state"] in ("complete", "pruned")), "unit").values():
        complete = [trial for trial in of_search if trial["state"] == "complete"]
        scores = [_score(trial, complete) for trial in of_search]
        aucs = [
            score if metric == "auc" or score is None else next(reversed(trial["curve"]), None)
            for trial, score in zip(of_search, scores, strict=True)
        ]
        others = [(t["curve"], auc) for t, auc in zip(of_search, aucs, strict=True) if t["curve"] and auc is not None]
        for trial, score, auc in zip(of_search, scores, aucs, strict=True):
            if score is None and trial["curve"] and others:
                auc = _projected(trial["curve"], others)
            if score is not None or auc is not None:
                found.append(AdjustedTrial(trial, score, auc if auc is not None and np.isfinite(auc) else None))
    return found


def distinct(found: Sequence[AdjustedTrial]) -> list[AdjustedTrial]:
    """A trial that repeats another's parameters reuses its fits, and is no new evidence."""
    first: dict[str, AdjustedTrial] = {}
    for one in sorted(found, key=lambda one: one.trial["state"] != "complete"):
        first.setdefault(json.dumps([one.trial["unit"], one.trial["params"]], sort_keys=True), one)
    return list(first.values())
