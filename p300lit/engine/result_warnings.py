"""Warnings about the results of a run, each given once for all the models that it concerns."""

import logging
from collections.abc import Mapping, Sequence
from statistics import fmean

from p300lit.analysis.rows import group_by
from p300lit.analysis.types import SplitResult
from p300lit.errors import listing
from p300lit.protocols.splits import Split
from p300lit.scoring.metrics import chance_spread
from p300lit.study.plan import Plan

log = logging.getLogger(__name__)
_MOST_PURGED = 0.25  # of the flashes to learn from


def warn_of_purging(splits: Sequence[Split]) -> None:
    """Speaks of the split that loses most, if that is much."""

    def offered(split: Split) -> int:
        return len(split.train) + len(split.val) + split.n_purged

    worst = max(splits, key=lambda split: split.n_purged / max(offered(split), 1))
    if worst.n_purged <= _MOST_PURGED * offered(worst):
        return
    log.warning(
        f"protocol.purge removes up to {worst.n_purged:,} of the {offered(worst):,} flashes to learn from, which "
        f"leaves {len(worst.train):,} to train on. A protocol that holds out whole stretches of time loses fewer: "
        "chronological, holdout, or group: run."
    )


def warn_of_untested(plan: Plan) -> None:
    """Speaks, before any training, of the people whom the mean will lack."""
    label = plan.events["label"].to_numpy()
    of_one_class = [split.subject for split in plan.splits if len(set(label[split.test]) - {-1}) == 1]
    if of_one_class:
        log.warning(f"A test set of {listing(dict.fromkeys(of_one_class))} has only one class, so it will have no AUC.")
    tested = {*(split.subject for split in plan.splits), *plan.tune_on}
    untested = [subject for subject in plan.subjects if subject not in tested]
    if untested and plan.study.protocol.kind == "cross-session" and plan.study.protocol.per_subject:
        log.warning(f"A cross-session test needs two sessions, so it will leave out {listing(untested)}.")


def warn_of_results(results: Mapping[str, Sequence[SplitResult]], purge: float) -> None:
    """`results` has the splits of the models that have just finished."""
    poor: dict[str, dict[str, float]] = {}
    for name, splits in results.items():
        for subject, of_subject in group_by((split for split in splits if "auc" in split["test"]), "subject").items():
            auc, first = fmean(split["test"]["auc"] for split in of_subject), of_subject[0]
            if auc < 0.5 - max(3 * chance_spread(first["n_target"], first["n_test"] - first["n_target"]), 0.05):
                poor.setdefault(subject, {})[name] = auc
    for subject, aucs in poor.items():
        log.warning(
            f"{listing(aucs)}, subject {subject}: AUC {_span(aucs, '.2f')} is well below chance. "
            "Are some labels swapped?"
        )
    shares = {name: fmean(split["overlap"] for split in splits) for name, splits in results.items()}
    shares = {name: share for name, share in shares.items() if share > 0.01}
    if shares:
        if purge:
            advice = f"The gap of {purge:g} s is too short; protocol.purge: true"
        else:
            advice = "protocol.purge: true"
        log.warning(
            f"{listing(shares)}: {_span(shares, '.0%')} of test epochs share samples with training or validation "
            f"epochs, which can inflate scores. {advice} removes those."
        )


def _span(values: Mapping[str, float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(end(values.values()), form) for end in (min, max)))
