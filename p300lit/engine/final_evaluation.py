"""Meeting the test set, which only fixed models and the winners of searches do."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p300lit.analysis.types import SplitScores
from p300lit.data.epoching.cache import open_epochs
from p300lit.data.epoching.epochs import idle_rows
from p300lit.data.epoching.overlap import overlaps, timeline
from p300lit.decoder.adaptive_model import Follower, Stored, statistics_to_store
from p300lit.errors import UserError
from p300lit.label_free.metrics import decided_metrics
from p300lit.models import LABEL_FREE
from p300lit.protocols.splits import Split
from p300lit.scoring.metrics import auc
from p300lit.scoring.repairs import mean_shares, repair_shares
from p300lit.scoring.statistics import Estimate, auc_gain
from p300lit.study.candidate import Candidate
from p300lit.study.defaults import tries_defaults
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.split_metrics import SplitMetrics
from p300lit.tracking.curves import CurveCallback
from p300lit.training.fits import Fit, FitFailed, Outcome
from p300lit.training.trained import Trained
from p300lit.training.trainers import joined_trainers
from p300lit.transfer.pretraining import Pretraining
from p300lit.workers.fit_worker import FitWorker


@dataclass(frozen=True)
class EvaluatedSplit:
    """A split's test of one candidate, or of several whose scores are averaged. `fit` and `outcome` are the first's."""

    split: Split
    fit: Fit  # gave the validation scores
    finals: list[Fit]  # gave the test scores
    outcome: Outcome
    val_scores: np.ndarray
    scores: np.ndarray
    row: SplitScores
    rule: dict[str, float] | None = None  # for abstaining, where the stopping rule was measured
    scores_of_defaults: np.ndarray | None = None  # of a searched model without its search


def evaluate_on_test(
    model: ModelPlan, candidates: Sequence[Candidate], split: Split, worker: FitWorker, callback: CurveCallback | None
) -> EvaluatedSplit:
    fits = [model.fit(candidate, split) for candidate in candidates]
    outcomes = [worker.compute(fit, None if i else callback) for i, fit in enumerate(fits)]
    if callback:
        callback(outcomes[0].curve)
        callback.flush()
    finals = [model.final_fit(fit, split) for fit in fits]
    lasts, fit = [worker.compute(final) for final in finals], fits[0]
    shown = shown_rows(model, split)
    tests = [_test(model, final, shown, worker) for final in finals]
    with_idle = np.mean([test.scores for test in tests], axis=0)
    scores = with_idle[: len(split.test)]
    # At calibration 0 the validation rows are the sources', and candidates may differ in their sources.
    val_scores = np.mean(
        [o.val_scores for f, o in zip(fits, outcomes, strict=True) if np.array_equal(f.val, fit.val)], axis=0
    )
    measure = SplitMetrics(model, candidates[0], split, fit, worker)
    epochs, length = measure.epochs, max(model.epochs(candidate).epoching.length for candidate in candidates)
    starts = (one_fit.start.key if isinstance(one_fit.start, Fit) else one_fit.start for one_fit in fits)
    row: SplitScores = {
        "subject": split.subject,
        "calibration": split.calibration,
        "fold": split.fold,
        "repeat": split.repeat,
        "n_train": len(split.train) + len(split.val),
        "n_test": int((epochs.y[split.test] >= 0).sum()),
        "n_target": int((epochs.y[split.test] == 1).sum()),
        "counts": {
            "n_train": len(split.train),
            "n_val": len(split.val),
            "n_purged": split.n_purged,
            "n_learnt": 0 if split.calibration == 0 else len(finals[0].train),
        },
        "test": measure.metrics((split.test, scores)),
        # At calibration 0 the validation rows are other people's, and say nothing about this subject.
        "val": measure.metrics((fit.val, val_scores)) if len(split.val) else {},
        "overlap": float(overlaps(timeline(epochs.events), split.test, np.r_[split.train, split.val], length).mean()),
        "fit_seconds": sum(last.seconds for last in lasts),
        "n_parameters": sum(last.n_parameters for last in lasts),
        "data": fit.data,
        "trained_by": joined_trainers(last.trained_by for last in lasts),
        "fits": [fit.key, *(final.key for final in finals), *dict.fromkeys(filter(None, starts))],
    }
    if any(final.model.steps.repair for final in finals):
        row["repaired"] = mean_shares([test.repaired for test in tests])
    if model.study.spelling.abstain:
        row["test"] |= measure.abstaining((shown, with_idle))
    if fit.model.kind in LABEL_FREE:
        row["test"] |= decided_metrics(epochs, split.test, model.plan.store.decisions(fit, split.test))
    of_defaults = _scores_of_defaults(model, split, worker) if "auc" in row["test"] else None
    if of_defaults is not None:
        label = epochs.y[split.test]
        plain = auc(label[label >= 0], of_defaults[label >= 0])
        row["test"] |= {"auc_of_defaults": plain, "auc_gain": row["test"]["auc"] - plain}
    rule = measure.rule.strength() if measure.rule else None
    return EvaluatedSplit(split, fit, finals, outcomes[0], val_scores, scores, row, rule, of_defaults)


def shown_rows(model: ModelPlan, split: Split) -> np.ndarray:
    """The test rows, and after them the idle flashes that go with them."""
    return np.r_[split.test, idle_rows(model.plan.events, split.test)]


class _Test(NamedTuple):
    scores: np.ndarray
    repaired: dict[str, float]  # the share of the flashes, by channel


def _test(model: ModelPlan, fit: Fit, rows: np.ndarray, worker: FitWorker) -> _Test:
    """A model that adapts is run here, just as its decoder would be."""
    store = model.plan.store
    epochs = open_epochs(store.cache, fit.data).epochs
    if not model.entry.adapt:
        scores = worker.scores(fit, rows)
        counts = store.decisions(fit, rows).get("repair_counts") if fit.model.steps.repair else None
        return _Test(scores, {} if counts is None else repair_shares(epochs.geometry.channels, counts, len(rows)))
    trained = store.trained(fit)
    try:
        follower = Follower(trained, adaptation_statistics(model, fit, trained))
    except UserError as error:
        raise FitFailed(f"its pretrained file cannot adapt. {error}") from error
    scores = follower.score_rows(epochs, rows)
    if not np.isfinite(scores).all():
        raise FitFailed("some test scores are not finite")
    return _Test(scores, repair_shares(epochs.geometry.channels, follower.repair_counts, len(rows)))


def adaptation_statistics(model: ModelPlan, fit: Fit, trained: Trained) -> Stored:
    """What a model that adapts starts from: those of the fit's training rows, or else of its pretraining's."""
    if len(fit.train):
        return statistics_to_store(trained, open_epochs(model.plan.store.cache, fit.data).epochs, fit.train)
    if isinstance(fit.start, Fit):
        return adaptation_statistics(model, fit.start, trained)
    if not model.base.decoder:
        return None
    return next(iter(model.base.decoder.origin.statistics), None)


def _scores_of_defaults(model: ModelPlan, split: Split, worker: FitWorker) -> np.ndarray | None:
    """The model without its search is a fixed model. Its test scores are reported, and decide nothing."""
    if not model.searches or not tries_defaults(model.entry):
        return None
    final = model.final_fit(model.fit(model.base, split), split)
    with suppress(FitFailed):
        Pretraining().provide(model.first_weights(model.base, split), split.subject, worker)
        worker.compute(final)
        return _test(model, final, shown_rows(model, split), worker).scores[: len(split.test)]
    return None


def pretraining_gain(
    model: ModelPlan, candidate: Candidate, tested: EvaluatedSplit, worker: FitWorker
) -> Estimate | None:
    """How far the validation AUC lies above that of the same model without pretraining."""
    fit = model.from_scratch(candidate, tested.split)
    if fit:
        with suppress(FitFailed):
            label = model.plan.events["label"].to_numpy()[fit.val]
            return auc_gain([(label, tested.outcome.val_scores, worker.compute(fit).val_scores)])
    return None
