"""How much calibration each model needs to do as well as the baseline does with all of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

import numpy as np

from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.judging import BETTER, WORSE, Judgement
from p300lit.analysis.rows import size_order
from p300lit.analysis.samples import Sample
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import Metrics, Size
from p300lit.protocols import POOLED

_STEPS = 100  # amounts of calibration at which the ends of an interval are sought


@dataclass(frozen=True)
class CalibrationCurve:
    """One model's scores over all subjects against the calibration flashes, in straight lines between its sizes."""

    samples: dict[Size, Sample]  # from the smallest size on
    flashes: list[int]  # of each size

    def at(self, flashes: float) -> Sample:
        """Beyond its sizes, that of the nearest."""
        points = list(zip(self.flashes, self.samples.values(), strict=True))
        for (fewer, before), (more, after) in pairwise(points):
            if flashes <= fewer:
                return before
            if flashes < more:
                return before.towards(after, (flashes - fewer) / (more - fewer))
        return points[-1][1]

    def reaches(self, score: float) -> int | None:
        """The fewest flashes at which its mean is that high."""
        points = [
            (n, float(sample.values.mean())) for n, sample in zip(self.flashes, self.samples.values(), strict=True)
        ]
        if points[0][1] >= score:
            return points[0][0]
        for (fewer, before), (more, after) in pairwise(points):
            if after >= score:
                return min(math.ceil(fewer + (more - fewer) * (score - before) / (after - before)), more)
        return None


@dataclass(frozen=True)
class Saving:
    """One model against the baseline. `flashes` is what it needs to match the baseline's final score, if it does.

    From `low` flashes on it is no longer reliably worse than that score, and from `high` on it is reliably better.
    Each is None if that never happens, and both are where no test can be made.
    """

    flashes: int | None
    low: int | None = None
    high: int | None = None
    curve_gain: Judgement | None = None  # its mean lead over the sizes that both models have


class Savings:
    """The calibration curves of a study with several sizes, and what each model saves.

    Without `compare.baseline`, the baseline is the best model that is not pretrained, or else the first.
    """

    def __init__(self, comparisons: Comparisons) -> None:
        self.rule, stored = comparisons.rule, comparisons.stored
        sizes = sorted({size for size, _ in comparisons.samples}, key=size_order)
        self.flashes = {size: _flashes_in(size, stored) for size in sizes}
        self.seconds_per_flash = stored.facts["effort"]["seconds_per_flash"] if "effort" in stored.facts else None
        self.curves: dict[str, CalibrationCurve] = {}
        for model in stored.facts["models"] if len(sizes) > 1 else ():
            pooled = {size: comparisons.samples[size, POOLED] for size in sizes}
            samples = {size: of_size[model] for size, of_size in pooled.items() if model in of_size}
            if samples:
                self.curves[model] = CalibrationCurve(samples, [self.flashes[size] for size in samples])
        self.baseline = self._baseline(comparisons, sizes[-1]) if self.curves else None
        self.by_model = self._by_model(self.baseline) if self.baseline else {}

    def _baseline(self, comparisons: Comparisons, largest: Size) -> str | None:
        if comparisons.baseline:
            return comparisons.baseline if comparisons.baseline in self.curves else None
        ranked, stored = list(comparisons.intervals(largest)), comparisons.stored
        plain = [model for model in ranked if "transfer.sources" not in stored.definition(model)]
        return plain[0] if plain else next(model for model in self.curves if model in ranked)

    @property
    def final_flashes(self) -> int:
        """Those of the baseline's largest size."""
        assert self.baseline is not None
        return self.curves[self.baseline].flashes[-1]

    @property
    def final(self) -> Sample:
        """The scores to match."""
        assert self.baseline is not None
        return list(self.curves[self.baseline].samples.values())[-1]

    def _by_model(self, baseline: str) -> dict[str, Saving]:
        score, others = float(self.final.values.mean()), [model for model in self.curves if model != baseline]
        verdicts, gains = self._verdicts_along(others), self._curve_gains(others, baseline)
        savings = {baseline: Saving(self.curves[baseline].reaches(score))}
        for model in others:
            flashes = self.curves[model].reaches(score)
            savings[model] = Saving(flashes, *_bounds(verdicts[model], flashes), gains.get(model))
        return savings

    def _verdicts_along(self, models: list[str]) -> dict[str, dict[int, Judgement]]:
        """Each model against the baseline's final scores, by the model's flashes."""
        steps = np.linspace(0, max(self.flashes.values()), _STEPS + 1).round().astype(int)
        verdicts: dict[str, dict[int, Judgement]] = {model: {} for model in models}
        for flashes in sorted({*steps.tolist(), *self.flashes.values()}):
            family = self.rule.judge([self.curves[model].at(flashes).minus(self.final) for model in models])
            for model, judgement in zip(models, family, strict=True):
                if self.curves[model].flashes[0] <= flashes <= self.curves[model].flashes[-1]:
                    verdicts[model][flashes] = judgement
        return verdicts

    def _curve_gains(self, models: list[str], baseline: str) -> dict[str, Judgement]:
        theirs, leads = self.curves[baseline].samples, {}
        for model in models:
            own = self.curves[model].samples
            at_sizes = [own[size].minus(theirs[size]) for size in own if size in theirs]
            if len(at_sizes) > 1:  # one size is no curve, and has its comparison already
                leads[model] = _mean(at_sizes)
        return dict(zip(leads, self.rule.judge(list(leads.values())), strict=True))

    def fields(self, model: str, size: Size) -> Metrics:
        """For the model's row over all subjects at this size. Only that of its largest gets any."""
        if model not in self.by_model or size != list(self.curves[model].samples)[-1]:
            return {}
        saving = self.by_model[model]
        fields: Metrics = {"baseline": self.baseline, "flashes_to_match": saving.flashes}
        fields |= {"flashes_to_match_low": saving.low, "flashes_to_match_high": saving.high}
        gain = saving.curve_gain
        if gain:
            low, high = gain.interval
            fields |= {"curve_gain": gain.mean, "curve_gain_low": low, "curve_gain_high": high}
            fields |= {"curve_gain_p": gain.p_holm, "curve_gain_verdict": gain.verdict}
        return fields


def _flashes_in(size: Size, stored: StoredStudy) -> int:
    if isinstance(size, int):
        return size
    if "effort" in stored.facts:
        return round(stored.facts["effort"]["all_flashes"])
    splits = [split for result in stored.results().values() for split in result["splits"]]
    return round(fmean(split["n_train"] for split in splits if split["calibration"] == size))


def _mean(samples: list[Sample]) -> Sample:
    mean = samples[0]
    for count, sample in enumerate(samples[1:], 2):
        mean = mean.towards(sample, 1 / count)
    return mean


def _bounds(verdicts: dict[int, Judgement], matched_at: int | None) -> tuple[int | None, int | None]:
    """The ends of the interval, from a model's verdicts in the order of its flashes."""
    if all(judgement.p is None for judgement in verdicts.values()):
        return None, None
    low = _from_which_on(verdicts, lambda verdict: verdict != WORSE)
    if matched_at is not None and (low is None or matched_at < low):  # it may lie between two steps
        low = matched_at
    return low, _from_which_on(verdicts, lambda verdict: verdict == BETTER)


def _from_which_on(verdicts: dict[int, Judgement], holds: Callable[[str], bool]) -> int | None:
    """The fewest flashes from which the verdict holds up to the largest size."""
    fewest = None
    for flashes, judgement in reversed(verdicts.items()):
        if not holds(judgement.verdict):
            break
        fewest = flashes
    return fewest
