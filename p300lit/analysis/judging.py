"""The one rule by which a difference gets its verdict and its interval, be it between models, sizes or settings.

The interval holds the differences that the test would not reject, at the level at which Holm's correction has tested
it. So it leaves out zero exactly where the verdict is "better" or "worse".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from p300lit.analysis.samples import NEEDS_DATA, Sample
from p300lit.scoring import statistics
from p300lit.scoring.statistics import Estimate

BETTER, WORSE, NOISE, TOO_FEW = "better", "worse", "within noise", "too few to tell"
BY_SIGNS = {"wilcoxon": statistics.wilcoxon_p, "permutation": statistics.permutation_p}


@dataclass(frozen=True)
class Judgement:
    """One difference as its test has found it. Without a `p`, no test could be made."""

    difference: Sample
    test: str
    p: float | None
    p_holm: float | None
    level: float  # what `p` was held to

    @property
    def mean(self) -> float:
        return float(self.difference.values.mean())

    @property
    def is_significant(self) -> bool:
        return self.p is not None and self.p <= self.level

    @cached_property
    def interval(self) -> tuple[float, float] | tuple[None, None]:
        if self.p is None:
            return None, None
        if self.test in BY_SIGNS:
            found = statistics.inverted_interval(BY_SIGNS[self.test], self.difference.values, self.level)
            return found or (None, None)
        estimate = _by_t(self.difference, self.test, self.level)
        assert estimate.low is not None and estimate.high is not None
        return estimate.low, estimate.high

    @property
    def verdict(self) -> str:
        if self.p is None:
            return self.difference.lacks or NEEDS_DATA
        if self.is_significant:
            return BETTER if self.mean > 0 else WORSE
        least_p = 2.0 ** (1 - len(self.difference.values))  # where all signs agree
        if self.test in BY_SIGNS and least_p > self.level:
            return TOO_FEW
        return NOISE


@dataclass(frozen=True)
class Rule:
    """A study's `compare.test` and `compare.alpha`."""

    test: str
    alpha: float

    def judge(self, family: Sequence[Sample]) -> list[Judgement]:
        """Each of these differences, with Holm's correction over those that can be tested."""
        tests = [self._test_for(difference) for difference in family]
        p_values = [_p(difference, test) for difference, test in zip(family, tests, strict=True)]
        tested = {index: p for index, p in enumerate(p_values) if p is not None}
        p_holm = dict(zip(tested, statistics.holm(list(tested.values())), strict=True))
        levels = dict(zip(tested, statistics.holm_levels(list(tested.values()), self.alpha), strict=True))
        return [
            Judgement(difference, tests[i], p_values[i], p_holm.get(i), levels.get(i, self.alpha))
            for i, difference in enumerate(family)
        ]

    def _test_for(self, difference: Sample) -> str:
        is_auto = self.test in ("auto", "corrected-t")
        if difference.over == "subjects":  # they are independent, which leaves nothing to correct
            return "paired-t" if is_auto else self.test
        if difference.label is not None and not statistics.varies(difference.values):  # repeats that agree are one
            return "DeLong"
        return "corrected-t" if is_auto else self.test


def _by_t(difference: Sample, test: str, level: float) -> Estimate:
    return difference.estimate(level, corrected=test != "paired-t")


def _p(difference: Sample, test: str) -> float | None:
    if difference.lacks:
        return None
    by_t = _by_t(difference, test, 0.05).p  # which does not depend on the level
    if test in BY_SIGNS and by_t is not None:
        return BY_SIGNS[test](difference.values)
    return by_t
