"""Which of a study's models are better than which, by test AUC on identical splits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from p300lit.analysis.dependence import FEWEST_CHARACTERS, Clusters, Traits, clusters
from p300lit.analysis.rows import group_by
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ComparisonRow, ScoredSplit, Size
from p300lit.errors import listing
from p300lit.protocols import POOLED
from p300lit.scoring import statistics
from p300lit.scoring.statistics import Estimate

BETTER, NOISE, TOO_FEW = "better", "within noise", "too few to tell"
NEEDS_REPEATS, NEEDS_SUBJECTS, NEEDS_CACHE, NEEDS_DATA = (
    f"no test: needs {what}" for what in ("repeats", "subjects", "the cache", "more test data")
)
WHY_UNTESTED = {
    NEEDS_REPEATS: "The result of a network, a resampled balance or a class of your own can depend on its seed, and "
    "one training cannot show how much. A verdict on them needs protocol.repeats, best 5 or more.",
    NEEDS_SUBJECTS: "At calibration 0 all repeats share one pretrained network, so they cannot show how much it "
    "depends on its seed. A verdict needs several subjects.",
    NEEDS_CACHE: "The test set's subjects are its independent observations, but these predictions do not say whose "
    "flash is whose, and the cached epochs are gone. Run the study again to restore them.",
    NEEDS_DATA: "A class of the test set holds only one independent observation, which shows no variance.",
}
_BY_RANK = {"wilcoxon": statistics.wilcoxon_p, "permutation": statistics.permutation_p}


@dataclass(frozen=True)
class Sample:
    """One model's AUCs, by subject or by split; or the differences between two models'."""

    values: np.ndarray
    over: str = "splits"
    test_to_train: float = 0.0
    test_set: np.ndarray | None = None  # where test sets rotate: the number of each split's
    freedom: float = np.inf  # the most that the design allows
    label: np.ndarray | None = None  # with `placed` and `clusters`: where all splits share one test set
    placed: np.ndarray | None = None
    clusters: Clusters | None = None
    lacks: str | None = None  # a key of `WHY_UNTESTED`

    def minus(self, other: "Sample") -> "Sample":
        return replace(
            self,
            values=self.values - other.values,
            placed=None if self.placed is None else self.placed - other.placed,
            clusters=self.clusters and other.clusters and self.clusters.joined(other.clusters),
            lacks=self.lacks or other.lacks,
        )

    def estimate(self, alpha: float, *, corrected: bool = True) -> Estimate:
        values, mean, sources = self.values, float(self.values.mean()), []
        if corrected and self.test_set is not None:  # meeting the same test set again is no new evidence
            values = np.bincount(self.test_set, values) / np.bincount(self.test_set)
        if corrected and self.label is not None and self.placed is not None:
            sampling = self.clusters and statistics.sampling_variance(self.label, self.placed, self.clusters.index)
            if not sampling:
                return Estimate(mean, None, None, None)
            sources.append(sampling)
        if len(values) > 1:
            spread = statistics.spread_variance(values, self.test_to_train * corrected)
            sources.append(replace(spread, freedom=min(spread.freedom, self.freedom)) if corrected else spread)
        return statistics.t_estimate(mean, sources, alpha)

    def interval(self, alpha: float) -> Estimate:
        """Of one model's AUC."""
        found = self.estimate(alpha)
        if self.label is not None or found.low is None or found.high is None or found.low == found.high:
            return statistics.on_logit_scale(found)
        return Estimate(found.mean, max(found.low, 0), min(found.high, 1), None)


def _sample(stored: StoredStudy, splits: Sequence[ScoredSplit], traits: Traits) -> Sample:
    """Of one subject and size."""
    splits = sorted(splits, key=lambda split: (split["fold"], split["repeat"]))
    first, values = splits[0], np.array([split["test"]["auc"] for split in splits])
    ratio = float(np.mean([split["n_test"] / split["n_train"] if split["n_train"] else 0 for split in splits]))
    sample = Sample(values, test_to_train=ratio)
    if traits.network and traits.pretrains and first["calibration"] == 0:
        sample = replace(sample, lacks=NEEDS_SUBJECTS)
    elif traits.random and len(splits) == 1 and first["calibration"] != 0:
        sample = replace(sample, lacks=NEEDS_REPEATS)
    if first["fold"]:
        seen: dict[bytes, int] = {}
        test_set = np.array([seen.setdefault(split["row"].tobytes(), len(seen)) for split in splits])
        # Shuffling again adds no data, so the folds of one pass set the degrees of freedom.
        folds = len({split["fold"].rpartition(" fold ")[2] for split in splits})
        return replace(sample, test_set=test_set, freedom=max(folds - 1, 1))
    placed = np.mean([statistics.placements(first["label"], split["score"]) for split in splits], axis=0)
    found = clusters(stored, splits, traits)
    return replace(
        sample, label=first["label"], placed=placed, clusters=found, lacks=sample.lacks if found else NEEDS_CACHE
    )


def samples_of(stored: StoredStudy, splits: Sequence[ScoredSplit], traits: Traits) -> dict[tuple[Size, str], Sample]:
    """One model's samples by calibration size and subject. A lone subject stands as all of them."""
    samples = {}
    for size, sized in group_by(splits, "calibration").items():
        by_subject = {
            name: _sample(stored, of_subject, traits) for name, of_subject in group_by(sized, "subject").items()
        }
        if len(by_subject) == 1:
            (samples[size, POOLED],) = by_subject.values()
            continue
        means = np.array([by_subject[name].values.mean() for name in sorted(by_subject)])
        samples[size, POOLED] = Sample(means, "subjects")
        samples |= {(size, name): sample for name, sample in by_subject.items()}
    return samples


class Comparisons:
    """`samples` is keyed by (calibration size, subject), then by model."""

    def __init__(self, stored: StoredStudy) -> None:
        self.stored = stored
        self.test, self.alpha = (stored.facts["study"]["compare"][key] for key in ("test", "alpha"))
        self.traits = {model: Traits.of(stored, model) for model in stored.facts["models"]}
        self.samples: dict[tuple[Size, str], dict[str, Sample]] = {}
        for model, traits in self.traits.items():
            for key, sample in samples_of(stored, stored.scored_splits(model), traits).items():
                self.samples.setdefault(key, {})[model] = sample

    def intervals(self, size: Size) -> dict[str, Estimate]:
        """Each model's AUC over all subjects, the best first."""
        found = {model: sample.interval(self.alpha) for model, sample in self.samples[size, POOLED].items()}
        return dict(sorted(found.items(), key=lambda item: -item[1].mean))

    def pairs(self, *, subjects: bool = True) -> list[ComparisonRow]:
        """Every pair of models, with Holm's correction over the tested pairs of one subject and size."""
        return [pair for key in self.samples if subjects or key[1] == POOLED for pair in self._family(*key)]

    def _family(self, size: Size, subject: str) -> list[ComparisonRow]:
        samples = self.samples[size, subject]
        ranked = sorted(samples, key=lambda model: -samples[model].values.mean())
        family = [self._test(size, subject, a, b) for a, b in combinations(ranked, 2)]
        tested = [row for row in family if row["p"] is not None]
        corrected = statistics.holm([row["p"] for row in family if row["p"] is not None])
        for row, p_holm in zip(tested, corrected, strict=True):
            self._judge(row, p_holm, len(tested))
        return family

    def _test(self, size: Size, subject: str, model: str, against: str) -> ComparisonRow:
        difference = self.samples[size, subject][model].minus(self.samples[size, subject][against])
        test, values, by_subject = self.test, difference.values, difference.over == "subjects"
        if test == "auto":
            test = "permutation" if by_subject else "corrected-t"
        if by_subject:
            test = "paired-t" if test == "corrected-t" else test
        elif difference.label is not None and not statistics.varies(values):  # repeats that agree are one split
            test = "DeLong"
        estimate = difference.estimate(self.alpha, corrected=test != "paired-t")
        if difference.lacks:
            estimate = Estimate(estimate.mean, None, None, None)
        p: float | None
        if test in _BY_RANK and estimate.p is not None:
            p = _BY_RANK[test](values)
        else:
            p = estimate.p
        found = difference.clusters if test in ("DeLong", "corrected-t") else None
        return {
            "subject": subject,
            "calibration": size,
            "model": model,
            "against": against,
            "difference": estimate.mean,
            "low": estimate.low,
            "high": estimate.high,
            "effect_size": statistics.effect_size(values),
            "n": len(values),
            "over": difference.over,
            "observations": f"{found.count:,} {found.unit}" if found else None,
            "test": test,
            "p": p,
            "p_holm": None,
            "significant": False,
            "verdict": difference.lacks or NEEDS_DATA,
            "remark": None,
        }

    def _judge(self, row: ComparisonRow, p_holm: float, n_pairs: int) -> None:
        """Give a tested pair its verdict, with a remark wherever the interval, read alone, would suggest another."""
        assert row["p"] is not None and row["low"] is not None
        significant, remark = p_holm <= self.alpha, None
        hopeless = row["test"] in _BY_RANK and n_pairs * 2.0 ** (1 - row["n"]) > self.alpha
        if significant != (row["low"] > 0):
            by_holm = not significant and row["p"] <= self.alpha
            if by_holm:
                remark = f"the interval is not corrected for {n_pairs} pairs"
            else:
                remark = "the interval comes from a t-test, and the verdict does not"
        if significant:
            verdict = BETTER
        else:
            verdict = TOO_FEW if hopeless else NOISE
        row |= {"p_holm": p_holm, "significant": significant, "verdict": verdict, "remark": remark}

    def notes(self, pairs: Sequence[ComparisonRow] | None = None) -> list[str]:
        """What a reader of these pairs, by default all, must know."""
        pairs = self.pairs() if pairs is None else pairs
        notes = [why for verdict, why in WHY_UNTESTED.items() if any(pair["verdict"] == verdict for pair in pairs)]
        notes += dict.fromkeys(
            f"{pair['n']} {pair['over']} are too few for the {pair['test']} test to reach {self.alpha:g} after Holm's "
            "correction, whatever the differences."
            for pair in pairs
            if pair["verdict"] == TOO_FEW
        )
        within = [pair for pair in pairs if pair["over"] == "splits" and pair["p"] is not None]
        plain = {pair["test"] for pair in within} & {"paired-t", *_BY_RANK}
        if plain:
            notes.append(
                f"Over splits, the {listing(plain)} test takes overlapping resamples as independent, so it overstates "
                "the evidence. compare.test: auto does not."
            )
        named = {name for pair in pairs if pair["p"] is not None for name in (pair["model"], pair["against"])}
        shared = [
            m
            for m, traits_of_model in self.traits.items()
            if m in named and traits_of_model.network and traits_of_model.pretrains
        ]
        if shared:
            notes.append(
                f"The pretraining of {listing(shared)} has one seed for all subjects and repeats, so the tests do not "
                "cover another. To see how much that matters, run the study with another seed."
            )
        compared = {name for pair in pairs for name in (pair["model"], pair["against"])}
        averaging = [m for m, traits_of_model in self.traits.items() if m in compared and traits_of_model.averages]
        if 0 < len(averaging) < len(compared):
            notes.append(
                f"With preprocess.average, the AUC of {listing(averaging)} is that of averaged rounds, which is "
                "easier to raise than the others' AUC of single flashes."
            )
        units = {pair["observations"].partition(" ")[2] for pair in within if pair["observations"]}
        if units & {"flashes", "averages"} and self.stored.facts["data"]["speller"]:
            notes.append(
                f"Where a test set has under {FEWEST_CHARACTERS} characters, or they are unknown because the cached "
                "epochs are gone, the test takes flashes (or averages) as independent and can overstate the evidence."
            )
        if units - {"subjects"}:
            notes.append("A test on one test set speaks of the people who were recorded, and not of new ones.")
        return notes
