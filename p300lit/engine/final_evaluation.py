"""Meeting the test set, which only fixed models and the winners of searches do."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from p300lit.data.epoching.cache import open_epochs
from p300lit.data.epoching.epochs import idle_rows
from p300lit.data.epoching.overlap import overlaps, timeline
from p300lit.decoder.decoder import Decoder
from p300lit.decoder.following import Follower, Stored, statistics_to_store
from p300lit.decoder.origin import Origin
from p300lit.errors import UserError
from p300lit.models import LABEL_FREE
from p300lit.models.custom.code import running
from p300lit.protocols.splits import Split
from p300lit.results.types import Metrics, SplitScores
from p300lit.scoring.calibration import Calibration
from p300lit.scoring.label_free import decided_metrics
from p300lit.scoring.metrics import auc
from p300lit.study.candidate import Candidate
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.callback import CurveCallback
from p300lit.sweep.split_metrics import SplitMetrics
from p300lit.training.fits import Fit, FitFailed, Outcome
from p300lit.training.trained import Trained
from p300lit.workers.pool import Worker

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


def evaluate_on_test(
    model: ModelPlan, candidates: Sequence[Candidate], split: Split, worker: Worker, callback: CurveCallback | None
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
    starts = (own.start.key if isinstance(own.start, Fit) else own.start for own in fits)
    row: SplitScores = {
        "subject": split.subject,
        "calibration": split.calibration,
        "fold": split.fold,
        "repeat": split.repeat,
        "n_train": len(split.train) + len(split.val),
        "n_test": int((epochs.y[split.test] >= 0).sum()),
        "n_target": int((epochs.y[split.test] == 1).sum()),
        "test": measure.metrics((split.test, scores)),
        # At calibration 0 the validation rows are other people's, and say nothing about this subject.
        "val": measure.metrics((fit.val, val_scores)) if len(split.val) else {},
        "overlap": float(overlaps(timeline(epochs.events), split.test, np.r_[split.train, split.val], length).mean()),
        "fit_seconds": sum(last.seconds for last in lasts),
        "n_parameters": sum(last.n_parameters for last in lasts),
        "data": fit.data,
        "fits": [fit.key, *(final.key for final in finals), *dict.fromkeys(filter(None, starts))],
    }
    if model.study.spelling.abstain:
        row["test"] |= measure.abstaining((shown, with_idle))
    if fit.model.kind in LABEL_FREE:
        row["test"] |= decided_metrics(epochs, split.test, model.plan.store.decisions(fit, split.test))
    if model.searches and not model.entry.first_release and "auc" in row["test"]:
        with suppress(FitFailed):
            row["test"] |= _against_defaults(model, split, worker, row["test"]["auc"])
    rule = measure.rule.strength() if measure.rule else None
    return EvaluatedSplit(split, fit, finals, outcomes[0], val_scores, scores, row, rule)


def _shown(model: ModelPlan, split: Split) -> np.ndarray:
    """The test rows, and after them the idle flashes that go with them."""
    return np.r_[split.test, idle_rows(model.plan.events, split.test)]


def _test_scores(model: ModelPlan, fit: Fit, rows: np.ndarray, worker: Worker) -> np.ndarray:
    """A model that adapts is run here, just as its decoder would be."""
    if not model.entry.adapt:
        return worker.scores(fit, rows)
    trained = model.plan.store.trained(fit)
    try:
        follower = Follower(trained, _statistics(model, fit, trained))
    except UserError as error:
        raise FitFailed(f"its pretrained file cannot adapt. {error}") from error
    with running(fit.model.codes):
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
    return next(iter(model.base.pretrained.origin.statistics), None) if model.base.pretrained else None


def _against_defaults(model: ModelPlan, split: Split, worker: Worker, reached: float) -> Metrics:
    """The model without its search is a fixed model. Its test score is reported, and decides nothing."""
    worker.compute(final := model.final_fit(model.fit(model.base, split), split))
    label = model.plan.events["label"].to_numpy()[split.test]
    scores = _test_scores(model, final, _shown(model, split), worker)[: len(label)]
    plain = auc(label[label >= 0], scores[label >= 0])
    return {"auc_of_defaults": plain, "auc_gain": reached - plain}


def pretraining_gain(model: ModelPlan, candidate: Candidate, tested: EvaluatedSplit, worker: Worker) -> float | None:
    """How far the validation AUC lies above that of the same model without pretraining."""
    if fit := model.from_scratch(candidate, tested.split):
        with suppress(FitFailed):
            label = model.plan.events["label"].to_numpy()[fit.val]
            return auc(label, tested.outcome.val_scores) - auc(label, worker.compute(fit).val_scores)
    return None


def pretrained_decoder(model: ModelPlan, fit: Fit, estimate: Metrics) -> Decoder:
    """The decoder of a pretraining fit, for recordings like the study's own. It serves only to be stored."""
    (dataset, events), store, trained = model.sources, model.plan.store, model.plan.store.trained(fit, build=False)
    seen = dataset.identify(np.r_[fit.train, fit.val])
    origin = replace(Origin.of(model.plan.dataset, fit.train[:0], trained.geometry.channels, seen), estimate=estimate)
    origin.statistics, outcome = [_statistics(model, fit, trained)], store.outcome(fit.key)
    calibration = Calibration.fit(events["label"].to_numpy()[fit.val], outcome.val_scores) if outcome else Calibration()
    return Decoder(trained, open_epochs(store.cache, fit.data).epoching, calibration, origin)


def make_decoder(model: ModelPlan, tested: EvaluatedSplit, pretrained: Decoder | None = None) -> Decoder:
    """The decoder that met the test set, with probabilities calibrated on the validation scores, to be stored."""
    plan, fit = model.plan, tested.fit
    store = plan.store
    members = [(store.trained(own, build=False), open_epochs(store.cache, own.data).epoching) for own in tested.finals]
    sources = [pretrained_decoder(model, own.start, {}) for own in tested.finals if isinstance(own.start, Fit)]
    sources += [pretrained] if pretrained else []
    calibration = sources[0].calibration if sources else Calibration()
    if len(fit.val):
        calibration = Calibration.fit(plan.events["label"].to_numpy()[fit.val], tested.val_scores)
    earlier = map(list, {tuple(pair) for source in sources for pair in source.origin.seen})
    origin = replace(
        Origin.of(plan.dataset, np.r_[fit.train, fit.val], members[0][0].geometry.channels, earlier),
        estimate={name: v for name, v in tested.row["test"].items() if name not in _NOT_OF_THE_DECODER},
        sums_probabilities=model.study.spelling.sum == "probabilities",
        statistics=[_statistics(model, own, trained) for own, (trained, _) in zip(tested.finals, members, strict=True)],
    )
    return Decoder(*members[0], replace(calibration, rule=tested.rule or calibration.rule), origin, members[1:])
