"""Which of a study's models are better than which, by their test scores on identical splits."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from p300lit.analysis.dependence import FEWEST_CHARACTERS, Traits
from p300lit.analysis.judging import BY_SIGNS, TOO_FEW, Judgement, Rule
from p300lit.analysis.rows import size_order
from p300lit.analysis.samples import WHY_UNTESTED, Sample, samples_of
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ComparisonRow, Size
from p300lit.errors import listing
from p300lit.protocols import POOLED
from p300lit.scoring import statistics
from p300lit.scoring.statistics import Estimate


class Comparisons:
    """The paired tests of a study. `samples` is keyed by (calibration size, subject), then by model."""

    def __init__(self, stored: StoredStudy) -> None:
        self.stored, compare = stored, stored.compare
        self.alpha, self.metric, self.baseline = compare.alpha, compare.metric, compare.baseline
        self.rule = Rule(compare.test, compare.alpha)
        self.traits = {model: Traits.of(stored, model) for model in stored.facts["models"]}
        self.samples: dict[tuple[Size, str], dict[str, Sample]] = {}
        for model, traits in self.traits.items():
            for key, sample in samples_of(stored, stored.scored_splits(model), traits, self.metric).items():
                self.samples.setdefault(key, {})[model] = sample
        self._families: dict[tuple[Size, str], list[ComparisonRow]] = {}

    def intervals(self, size: Size) -> dict[str, Estimate]:
        """Each model's score over all subjects, the best first."""
        highest = np.inf if self.metric.endswith("itr") else 1.0
        samples = self.samples.get((size, POOLED), {})
        found = {model: sample.interval(self.alpha, highest=highest) for model, sample in samples.items()}
        return dict(sorted(found.items(), key=lambda item: -item[1].mean))

    def pairs(self, *, subjects: bool = True) -> list[ComparisonRow]:
        keys = sorted(self.samples, key=lambda key: size_order(key[0]))
        return [pair for key in keys if subjects or key[1] == POOLED for pair in self.family(*key)]

    def family(self, size: Size, subject: str = POOLED) -> list[ComparisonRow]:
        """The pairs of one size and subject, over which Holm's correction runs. The best model's come first."""
        if (size, subject) not in self._families:
            samples = self.samples.get((size, subject), {})
            planned = self._planned(sorted(samples, key=lambda model: -samples[model].values.mean()))
            judged = self.rule.judge([samples[model].minus(samples[against]) for model, against in planned])
            self._families[size, subject] = [
                self._row(size, subject, *pair, judgement) for pair, judgement in zip(planned, judged, strict=True)
            ]
        return self._families[size, subject]

    def _planned(self, ranked: list[str]) -> list[tuple[str, str]]:
        if self.baseline is None:
            return list(combinations(ranked, 2))
        if self.baseline not in ranked:
            return []
        return [(model, self.baseline) for model in ranked if model != self.baseline]

    def _row(self, size: Size, subject: str, model: str, against: str, judged: Judgement) -> ComparisonRow:
        difference, (low, high) = judged.difference, judged.interval
        clusters = difference.clusters if judged.test in ("DeLong", "corrected-t") else None
        is_jackknife = judged.test == "DeLong" and self.metric != "auc"  # of which DeLong's test is the case of the AUC
        return {
            "subject": subject,
            "calibration": size,
            "model": model,
            "against": against,
            "metric": self.metric,
            "difference": judged.mean,
            "low": low,
            "high": high,
            "effect_size": statistics.effect_size(difference.values),
            "n": len(difference.values),
            "over": difference.over,
            "observations": f"{clusters.count:,} {clusters.unit}" if clusters else None,
            "test": "jackknife" if is_jackknife else judged.test,
            "p": judged.p,
            "p_holm": judged.p_holm,
            "significant": judged.is_significant,
            "verdict": judged.verdict,
            "remark": None,
        }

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
        plain = {pair["test"] for pair in within} & {"paired-t", *BY_SIGNS}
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
        if shared and len(self.stored.seeds) == 1:
            notes.append(
                f"The pretraining of {listing(shared)} has one seed for all subjects and repeats, so the tests do not "
                "cover another. To see how much that matters, give `seed` a list, such as [0, 1, 2]."
            )
        compared = {name for pair in pairs for name in (pair["model"], pair["against"])}
        averaging = [m for m, traits_of_model in self.traits.items() if m in compared and traits_of_model.averages]
        if 0 < len(averaging) < len(compared):
            notes.append(
                f"With preprocess.average, the score of {listing(averaging)} is that of averaged rounds, which is "
                "easier to raise than the others' score of single flashes."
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
