"""A model's test scores as a sample, with all that their variance depends on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p300lit.analysis.dependence import Clusters, Traits, clusters
from p300lit.analysis.rows import group_by, over_splits
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ScoredSplit, Size
from p300lit.protocols import POOLED
from p300lit.scoring import statistics
from p300lit.scoring.metrics import FLASH_METRICS
from p300lit.scoring.statistics import Estimate, Variance

NEEDS_REPEATS, NEEDS_SUBJECTS, NEEDS_CACHE, NEEDS_DATA, NEEDS_FOLDS = (
    f"no test: needs {what}" for what in ("repeats", "subjects", "the cache", "more test data", "folds")
)
WHY_UNTESTED = {
    NEEDS_REPEATS: "The result of a network, a resampled balance or a class of your own can depend on its seed, and "
    "one training cannot show how much. A verdict on them needs protocol.repeats, best 5 or more.",
    NEEDS_SUBJECTS: "At calibration 0 all repeats share one pretrained network, so they cannot show how much it "
    "depends on its seed. A verdict needs several subjects or seeds.",
    NEEDS_CACHE: "The test set's subjects are its independent observations, but these predictions do not say whose "
    "flash is whose, and the cached epochs are gone. Run the study again to restore them.",
    NEEDS_DATA: "A class of the test set holds only one independent observation, which shows no variance.",
    NEEDS_FOLDS: "A speller's metric of one test set is one number, which shows no variance. A verdict on it needs "
    "several subjects, or a protocol whose test sets rotate.",
}


@dataclass(frozen=True)
class Sample:
    """One model's scores, by subject or by split; or the differences between two models'."""

    values: np.ndarray
    over: str = "splits"
    test_to_train: float = 0.0
    test_set: np.ndarray | None = None  # where test sets rotate: the number of each split's
    freedom: float = np.inf  # the most that the design allows
    label: np.ndarray | None = None  # with `placed` and `clusters`: where all splits share one test set
    placed: np.ndarray | None = None
    clusters: Clusters | None = None
    lacks: str | None = None  # a key of `WHY_UNTESTED`
    of_seeds: tuple["Sample", ...] = ()  # where each seed has drawn other test sets from the same flashes

    def minus(self, other: "Sample") -> "Sample":
        return self._sum(1, other, -1)

    def towards(self, other: "Sample", share: float) -> "Sample":
        """The sample that lies this share of the way to the other, on the same test sets."""
        return self._sum(1 - share, other, share)

    def _sum(self, weight: float, other: "Sample", its_weight: float) -> "Sample":
        placed = None
        if self.placed is not None and other.placed is not None:
            placed = weight * self.placed + its_weight * other.placed
        return replace(
            self,
            values=weight * self.values + its_weight * other.values,
            test_to_train=max(self.test_to_train, other.test_to_train),
            placed=placed,
            clusters=self.clusters and other.clusters and self.clusters.joined(other.clusters),
            lacks=self.lacks or other.lacks,
            of_seeds=tuple(
                ours._sum(weight, theirs, its_weight)
                for ours, theirs in zip(self.of_seeds, other.of_seeds, strict=True)
            ),
        )

    def estimate(self, alpha: float, *, corrected: bool = True) -> Estimate:
        """Seeds that resample the same flashes are no new evidence, so their mean is as unsure as one of them."""
        by_seed = [sample._variances(corrected) for sample in self.of_seeds or [self]]
        sources = [replace(one, value=one.value / len(by_seed)) for variances in by_seed for one in variances]
        return statistics.t_estimate(float(self.values.mean()), sources if all(by_seed) else [], alpha)

    def _variances(self, corrected: bool) -> list[Variance]:
        """The sources of the mean's variance. There are none if it cannot be estimated."""
        values, sources = self.values, []
        if corrected and self.test_set is not None:  # meeting the same test set again is no new evidence
            values = np.bincount(self.test_set, values) / np.bincount(self.test_set)
        if corrected and self.label is not None and self.placed is not None:
            sampling = self.clusters and statistics.sampling_variance(self.label, self.placed, self.clusters.index)
            if not sampling:
                return []
            sources.append(sampling)
        if len(values) > 1:
            spread = statistics.spread_variance(values, self.test_to_train * corrected)
            sources.append(replace(spread, freedom=min(spread.freedom, self.freedom)) if corrected else spread)
        return sources

    def interval(self, alpha: float, *, highest: float = 1.0) -> Estimate:
        """Of one model's score, which lies between 0 and `highest`."""
        if self.lacks == NEEDS_FOLDS:
            return Estimate(float(self.values.mean()), None, None, None)
        found = self.estimate(alpha)
        if self.label is not None or found.low is None or found.high is None or found.low == found.high:
            return statistics.on_logit_scale(found)
        return Estimate(found.mean, max(found.low, 0), min(found.high, highest), None)


def _sample(stored: StoredStudy, splits: Sequence[ScoredSplit], traits: Traits, metric: str) -> Sample:
    """Of one subject and size. Seeds that meet the same test sets count as repeats do."""
    by_seed = list(group_by(splits, "seed").values()) if "seed" in splits[0] else []
    test_sets = {frozenset(split["row"].tobytes() for split in of_seed) for of_seed in by_seed}
    if len(test_sets) <= 1:
        return _of_repeats(stored, splits, traits, metric)
    of_seeds = tuple(_of_repeats(stored, of_seed, traits, metric) for of_seed in by_seed)
    first, mean = of_seeds[0], _pooled(splits, metric)
    return replace(first, values=first.values - first.values.mean() + mean, of_seeds=of_seeds)


def _of_repeats(stored: StoredStudy, splits: Sequence[ScoredSplit], traits: Traits, metric: str) -> Sample:
    splits = sorted(splits, key=lambda split: (split["fold"], split["repeat"]))
    has_one_training = traits.network and traits.pretrains and splits[0]["calibration"] == 0  # for each seed
    has_seeds = len({split.get("seed") for split in splits}) > 1
    if has_one_training and has_seeds:
        splits = [split for split in splits if split["repeat"] == 0]
    first, values = splits[0], np.array([split["test"][metric] for split in splits])
    ratio = float(np.mean([split["n_test"] / split["n_train"] if split["n_train"] else 0 for split in splits]))
    sample = Sample(values, test_to_train=ratio)
    if has_one_training and not has_seeds:
        sample = replace(sample, lacks=NEEDS_SUBJECTS)
    elif traits.random and len(splits) == 1 and first["calibration"] != 0:
        sample = replace(sample, lacks=NEEDS_REPEATS)
    if metric not in FLASH_METRICS:  # the table pools these over splits, and a rate's mean would be too high
        sample = replace(sample, values=values + _pooled(splits, metric) - values.mean())
    if first["fold"]:
        seen: dict[bytes, int] = {}
        test_set = np.array([seen.setdefault(split["row"].tobytes(), len(seen)) for split in splits])
        # Shuffling again adds no data, so the folds of one pass set the degrees of freedom.
        folds = len({split["fold"].rpartition(" fold ")[2] for split in splits})
        return replace(sample, test_set=test_set, freedom=max(folds - 1, 1))
    if metric not in FLASH_METRICS:
        return replace(sample, lacks=NEEDS_FOLDS)
    placed = np.mean([statistics.influences(metric, first["label"], split["score"]) for split in splits], axis=0)
    found = clusters(stored, splits, traits)
    return replace(
        sample, label=first["label"], placed=placed, clusters=found, lacks=sample.lacks if found else NEEDS_CACHE
    )


def _pooled(splits: Sequence[ScoredSplit], metric: str) -> float:
    return over_splits([split["test"] for split in splits])[metric]


def samples_of(
    stored: StoredStudy, splits: Sequence[ScoredSplit], traits: Traits, metric: str = "auc"
) -> dict[tuple[Size, str], Sample]:
    """One model's samples by calibration size and subject. A lone subject stands as all of them."""
    samples = {}
    measured = [split for split in splits if split["test"].get(metric) is not None]
    for size, sized in group_by(measured, "calibration").items():
        subjects = group_by(sized, "subject")
        by_subject = {name: _sample(stored, of_subject, traits, metric) for name, of_subject in subjects.items()}
        if len(by_subject) == 1:
            (samples[size, POOLED],) = by_subject.values()
            continue
        means = np.array([by_subject[name].values.mean() for name in sorted(by_subject)])
        samples[size, POOLED] = Sample(means, "subjects")
        samples |= {(size, name): sample for name, sample in by_subject.items()}
    return samples
