"""Meeting the test set, which only fixed models and the winners of searches do."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from p300lit.analysis.types import Metrics, SplitScores
from p300lit.data.epoching.cache import open_epochs
from p300lit.data.epoching.epochs import idle_rows
from p300lit.data.epoching.overlap import overlaps, timeline
from p300lit.decoder.adaptive_model import Follower, Stored, statistics_to_store
from p300lit.decoder.decoder import Decoder
from p300lit.decoder.origin import Origin
from p300lit.decoder.scope import Scope
from p300lit.errors import UserError
from p300lit.label_free.metrics import decided_metrics
from p300lit.models import LABEL_FREE
from p300lit.protocols.splits import Split
from p300lit.scoring.calibration import Calibration
from p300lit.scoring.metrics import auc
from p300lit.scoring.statistics import Estimate, auc_gain
from p300lit.study.candidate import Candidate
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.callback import CurveCallback
from p300lit.sweep.split_metrics import SplitMetrics
from p300lit.training.fits import Fit, FitFailed, Outcome
from p300lit.training.trained import Trained
from p300lit.training.trainers import joined_trainers
from p300lit.workers.fit_worker import FitWorker

_NOT_OF_THE_DECODER = ("timing", "auc_of_defaults", "auc_gain")


@dataclass(frozen=True)
class EvaluatedSplit:
    """Of one candidate, or of several whose scores are averaged. `fit` and `outcome` are those of the first."""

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
    shown = _shown(model, split)
    with_idle = np.mean([_test_scores(model, final, shown, worker) for final in finals], axis=0)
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


def _shown(model: ModelPlan, split: Split) -> np.ndarray:
    """The test rows, and after them the idle flashes that go with them."""
    return np.r_[split.test, idle_rows(model.plan.events, split.test)]


def _test_scores(model: ModelPlan, fit: Fit, rows: np.ndarray, worker: FitWorker) -> np.ndarray:
    """A model that adapts is run here, just as its decoder would be."""
    if not model.entry.adapt:
        return worker.scores(fit, rows)
    trained = model.plan.store.trained(fit)
    try:
        follower = Follower(trained, _statistics(model, fit, trained))
    except UserError as error:
        raise FitFailed(f"its pretrained file cannot adapt. {error}") from error
    scores = follower.score_rows(open_epochs(model.plan.store.cache, fit.data).epochs, rows)
    if not np.isfinite(scores).all():
        raise FitFailed("some test scores are not finite")
    return scores


def _statistics(model: ModelPlan, fit: Fit, trained: Trained) -> Stored:
    """Of the fit's training rows, or without any, of those that it was pretrained on."""
    if len(fit.train):
        return statistics_to_store(trained, open_epochs(model.plan.store.cache, fit.data).epochs, fit.train)
    if isinstance(fit.start, Fit):
        return _statistics(model, fit.start, trained)
    if not model.base.pretrained:
        return None
    return next(iter(model.base.pretrained.origin.statistics), None)


def _scores_of_defaults(model: ModelPlan, split: Split, worker: FitWorker) -> np.ndarray | None:
    """The model without its search is a fixed model. Its test scores are reported, and decide nothing."""
    if not model.searches or not model.entry.edition.tries_defaults:
        return None
    final = model.final_fit(model.fit(model.base, split), split)
    with suppress(FitFailed):
        worker.compute(final)
        return _test_scores(model, final, _shown(model, split), worker)[: len(split.test)]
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


def pretrained_decoder(model: ModelPlan, fit: Fit, estimate: Metrics) -> Decoder:
    """The decoder of a pretraining fit, for recordings like the study's own. It serves only to be stored."""
    (dataset, events), store, trained = model.sources, model.plan.store, model.plan.store.trained(fit)
    seen = dataset.identify(np.r_[fit.train, fit.val])
    origin = replace(Origin.of(model.plan.dataset, fit.train[:0], trained.geometry.channels, seen), estimate=estimate)
    origin.statistics, outcome = [_statistics(model, fit, trained)], store.outcome(fit.key)
    if outcome:
        calibration = Calibration.fit(events["label"].to_numpy()[fit.val], outcome.val_scores)
    else:
        calibration = Calibration()
    return Decoder(trained, open_epochs(store.cache, fit.data).epoching, calibration, origin)


def make_decoder(model: ModelPlan, tested: EvaluatedSplit, n_splits: int, pretrained: Decoder | None) -> Decoder:
    """The decoder that met the test set, with probabilities calibrated on the validation scores, to be stored."""
    plan, fit = model.plan, tested.fit
    store = plan.store
    members = [(store.trained(final), open_epochs(store.cache, final.data).epoching) for final in tested.finals]
    sources = [pretrained_decoder(model, final.start, {}) for final in tested.finals if isinstance(final.start, Fit)]
    sources += [pretrained] if pretrained else []
    calibration = sources[0].calibration if sources else Calibration()
    if len(fit.val):
        calibration = Calibration.fit(plan.events["label"].to_numpy()[fit.val], tested.val_scores)
    seen = [pair for source in sources for pair in source.origin.seen]
    seen += model.base.bare.seen if model.base.bare else []
    earlier = map(list, set(map(tuple, seen)))
    origin = replace(
        Origin.of(plan.dataset, np.r_[fit.train, fit.val], members[0][0].geometry.channels, earlier),
        estimate={name: v for name, v in tested.row["test"].items() if name not in _NOT_OF_THE_DECODER},
        sums_probabilities=model.study.spelling.sum == "probabilities",
        statistics=[
            _statistics(model, final, trained) for final, (trained, _) in zip(tested.finals, members, strict=True)
        ],
    )
    calibration = replace(calibration, rule=tested.rule or calibration.rule)
    return Decoder(*members[0], calibration, origin, members[1:], _scope(model, tested, n_splits))


def _scope(model: ModelPlan, tested: EvaluatedSplit, n_splits: int) -> Scope:
    events, test = model.plan.events, tested.split.test
    subjects, label = events["subject"].to_numpy()[test], events["label"].to_numpy()[test]
    aucs: dict[str, float | None] = {}
    for subject in dict.fromkeys(subjects):
        is_of_subject = (subjects == subject) & (label >= 0)
        if len(set(label[is_of_subject])) == 2:
            aucs[subject] = auc(label[is_of_subject], tested.scores[is_of_subject])
        else:
            aucs[subject] = None
    return Scope(
        tested=aucs,
        were_new=set(aucs).isdisjoint(events["subject"].to_numpy()[tested.split.train]),
        recordings=model.plan.dataset.identify(test),
        adapts=model.entry.adapt,
        n_splits=n_splits,
        caveats=_caveats(model, tested),
    )


def _caveats(model: ModelPlan, tested: EvaluatedSplit) -> list[str]:
    """Where a flash's score depends on other flashes, a decoder can meet more of them than the study showed it."""
    events = model.plan.events
    is_shown = np.isin(np.arange(len(events)), _shown(model, tested.split))
    is_extra = ~is_shown & events["dropped"].isin(["", "amplitude"]).to_numpy()

    def meets_more(within: list[str]) -> bool:
        group = events.groupby(within).ngroup().to_numpy()
        return bool(np.isin(group[is_extra], group[is_shown]).any())

    caveats = []
    if model.entry.adapt and meets_more(["file", "subject", "session"]):
        caveats.append(
            "The study adapted to the test flashes alone. Their files hold other flashes too, to which the decoder "
            "also adapts, so it cannot repeat the study's scores on them."
        )
    averages = any(final.model.steps.average > 1 for final in tested.finals)
    if averages and meets_more(["recording", "subject", "character"]):
        caveats.append(
            "The study averaged the test flashes alone. Their characters hold other flashes too, which the decoder "
            "averages with them, so it cannot repeat the study's scores on them."
        )
    return caveats
