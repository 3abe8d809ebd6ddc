"""The differences between a study's models within each data set, and over the sets."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.data_sets import require_rows_by_set, subjects_by_set
from p300lit.analysis.judging import BETTER, NOISE, WORSE
from p300lit.analysis.samples import Sample
from p300lit.analysis.types import Size
from p300lit.errors import UserError
from p300lit.protocols import POOLED
from p300lit.scoring import statistics
from p300lit.scoring.meta_analysis import RandomEffects, over_sets


class EffectRow(TypedDict, total=False):
    """`model` less `against`, in one data set or, as `POOLED`, over all. Only that row has a verdict."""

    calibration: Size
    model: str
    against: str
    metric: str
    dataset: str
    n: int  # subjects
    difference: float
    low: float | None
    high: float | None
    effect_size: float | None
    weight: float | None
    p: float | None
    p_holm: float | None
    verdict: str
    tau: float  # this and the next two: see `RandomEffects`
    i_squared: float
    p_heterogeneity: float


def effect_rows(comparisons: Comparisons) -> list[EffectRow]:
    """For each planned pair, a row for each set and then the combined one."""
    stored = comparisons.stored
    if len(subjects_by_set(stored)) < 2:
        raise UserError(f"The study '{stored.name}' has one data set. Leave out --datasets.")
    require_rows_by_set(stored)
    return [row for size, subject in comparisons.samples if subject == POOLED for row in _family(comparisons, size)]


def _family(comparisons: Comparisons, size: Size) -> list[EffectRow]:
    pairs = [(pair["model"], pair["against"]) for pair in comparisons.family(size)]
    differences = {pair: _differences(comparisons, size, *pair) for pair in pairs}
    combined = {pair: found for pair in pairs if (found := over_sets(list(differences[pair].values())))}
    p_values = [found.estimate(comparisons.alpha).p for found in combined.values()]
    tested = [1.0 if p is None else p for p in p_values]
    p_holm = dict(zip(combined, statistics.holm(tested), strict=True))
    levels = dict(zip(combined, statistics.holm_levels(tested, comparisons.alpha), strict=True))

    rows: list[EffectRow] = []
    for pair, by_set in differences.items():
        place = EffectRow(calibration=size, model=pair[0], against=pair[1], metric=comparisons.metric)
        weights: Sequence[float | None] = combined[pair].weights.tolist() if pair in combined else [None] * len(by_set)
        for (name, values), weight in zip(by_set.items(), weights, strict=True):
            rows.append(place | _of_set(name, values, weight, comparisons.alpha))
        if pair in combined:
            count = sum(map(len, by_set.values()))
            rows.append(place | _of_all(combined[pair], count, levels[pair], p_holm[pair]))
    return rows


def _differences(comparisons: Comparisons, size: Size, model: str, against: str) -> dict[str, np.ndarray]:
    """By data set, one for each subject who has both scores."""
    by_set = {}
    for name, subjects in subjects_by_set(comparisons.stored).items():
        scored = [comparisons.samples.get((size, subject), {}) for subject in subjects]
        gaps = [own[model].values.mean() - own[against].values.mean() for own in scored if {model, against} <= set(own)]
        if gaps:
            by_set[str(name)] = np.array(gaps)
    return by_set


def _of_set(name: str, values: np.ndarray, weight: float | None, alpha: float) -> EffectRow:
    found = Sample(values, "subjects").estimate(alpha)
    interval = EffectRow(difference=found.mean, low=found.low, high=found.high, p=found.p)
    return EffectRow(dataset=name, n=len(values), effect_size=statistics.effect_size(values), weight=weight) | interval


def _of_all(combined: RandomEffects, n_subjects: int, level: float, p_holm: float) -> EffectRow:
    found = combined.estimate(level)
    if found.p is None or found.p > level:
        verdict = NOISE
    else:
        verdict = BETTER if found.mean > 0 else WORSE
    interval = EffectRow(difference=found.mean, low=found.low, high=found.high, p=found.p, p_holm=p_holm)
    spread = EffectRow(tau=combined.tau, i_squared=combined.i_squared, p_heterogeneity=combined.p_heterogeneity)
    return EffectRow(dataset=POOLED, n=n_subjects, verdict=verdict) | interval | spread
