"""The metrics of one model on one split, for trials and for the test."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from p300lit.analysis.types import Metrics
from p300lit.data.epoching.epochs import with_idle
from p300lit.data.epoching.overlap import overlaps, timeline
from p300lit.errors import UserError
from p300lit.files import seed_from
from p300lit.protocols.groups import Groups, time_blocks
from p300lit.protocols.splits import Split
from p300lit.scoring.abstention import Abstention
from p300lit.scoring.evaluation import Scored, evaluate, stopping_rule
from p300lit.scoring.selecting import abstention_metrics, select
from p300lit.scoring.spelling import characters
from p300lit.scoring.stopping import Stopping
from p300lit.study.candidate import Candidate
from p300lit.study.model_plan import ModelPlan
from p300lit.training.fits import Fit, FitFailed
from p300lit.workers.fit_worker import FitWorker

_FOLDS = 3
_PLENTY = 20  # validation characters that make further fits needless


class SplitMetrics:
    """`fit` is the candidate's fit on the split. The stopping rule comes from its training and validation rows."""

    def __init__(self, model: ModelPlan, candidate: Candidate, split: Split, fit: Fit, worker: FitWorker) -> None:
        self.model, self.candidate, self.split, self.fit, self.worker = model, candidate, split, fit, worker
        self.epochs = replace(model.epochs(candidate).epochs, events=model.plan.events)
        self.language, self._is_measured = model.language, False
        self.rule: Stopping | None = None  # once some metric has needed it

    def metrics(self, scored: Scored, *, stopping: bool = True) -> Metrics:
        spelling = self.model.study.spelling
        return evaluate(
            self.epochs,
            scored,
            self._rule,
            step=self.candidate.preprocess.average,
            probabilities=spelling.sum == "probabilities",
            stops=stopping and spelling.stopping,
            language=self.language,
        )

    def abstaining(self, scored: Scored) -> Metrics:
        """False and missed selections. `scored` also holds the idle flashes."""
        summed = self.model.study.spelling.sum == "probabilities"
        found = characters(with_idle(self.epochs.events), self.epochs.spellers, *scored, probabilities=summed)
        if not (found and (rule := self._rule())):
            return {}
        chosen = select(found, None, Abstention(**rule.strength()), self.language, abstain=True)
        return abstention_metrics(found, chosen)

    def _rule(self) -> Stopping | None:
        if not self._is_measured:
            self.rule, self._is_measured = self._stopping_rule(), True
        return self.rule

    def _stopping_rule(self) -> Stopping | None:
        folds: list[Scored] = []
        for fit, rows in cross_fits(self.model, self.candidate, self.split, self.fit):
            with suppress(FitFailed):  # too little is left to learn from
                folds.append((rows, self.worker.scores(fit, rows)))
        return stopping_rule(self.epochs, folds or [(self.fit.val, self.worker.compute(self.fit).val_scores)])


def cross_fits(model: ModelPlan, candidate: Candidate, split: Split, fit: Fit) -> list[tuple[Fit, np.ndarray]]:
    """Fits that between them score all rows but the test's, each with the rows that it holds out.

    They do not depend on which rows validate, so the repeats against one test set share them.
    """
    events = model.plan.events
    label, groups = events["label"].to_numpy(), Groups(events, "character")
    pool = np.union1d(split.train, split.val)
    if not len(pool) or len(np.setdiff1d(groups.group[split.val], groups.group[split.train])) >= _PLENTY:
        return []
    seed = seed_from(model.study.seed, split.subject, split.fold, "stopping")
    time, fits = timeline(events), []
    with suppress(UserError):
        count = groups.count(pool)
        if count > 1:
            folds = groups.folds(pool, min(count, _FOLDS), np.random.default_rng(seed))
        else:
            folds = [pool[block] for block in time_blocks(label[pool], _FOLDS)]
        for held in folds:
            rest = pool[~np.isin(pool, held) & ~overlaps(time, pool, held, candidate.preprocess.length)]
            if fit.model.stops_early:
                val = rest[time_blocks(label[rest], 5)[-1]]
            else:
                val = rest[:0]
            fits.append((replace(fit, train=np.setdiff1d(rest, val), val=val, seed=seed), held))
    return fits
