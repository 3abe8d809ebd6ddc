"""Scoring one candidate on the validation rows of some splits, as every trial is scored."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from statistics import fmean

import numpy as np

from p300lit.analysis.rows import mean_and_spread, over_splits
from p300lit.analysis.types import Metrics
from p300lit.protocols.splits import Split
from p300lit.scoring.metrics import FLASH_METRICS, flash_metrics
from p300lit.study.candidate import Candidate
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.split_metrics import SplitMetrics
from p300lit.tracking.curves import CurveCallback
from p300lit.training.fits import FitFailed
from p300lit.training.hooks import Stopped
from p300lit.training.trainers import joined_trainers, trainer_of
from p300lit.transfer.pretraining import Pretraining
from p300lit.workers.fit_worker import FitWorker


@dataclass
class Validation:
    """One candidate's scores on validation rows, as far as they have been measured."""

    model: ModelPlan
    candidate: Candidate
    pretraining: Pretraining
    scores: list[float] = field(default_factory=list)
    pretraining_runs: list[str] = field(default_factory=list)  # their ids in MLflow
    trainers: set[str] = field(default_factory=set)  # what trained the fits
    _measured: dict[str, list[Metrics]] = field(default_factory=dict)  # by subject
    _costs: list[dict[str, float]] = field(default_factory=list)

    def on(self, splits: Sequence[Split], worker: FitWorker, callback: CurveCallback | None = None) -> Iterator[float]:
        """Each split's score in turn. `callback` follows the first fit; if it stops that, nothing is yielded."""
        model, candidate, metric = self.model, self.candidate, self.model.study.sweep.metric
        epochs = model.epochs(candidate).epochs
        for i, split in enumerate(splits):
            run = self.pretraining.provide(model.first_weights(candidate, split, tuning=True), split.subject, worker)
            if run and run not in self.pretraining_runs:
                self.pretraining_runs.append(run)
            fit = model.fit(candidate, split, tuning=True)
            with suppress(Stopped):
                outcome = worker.compute(fit, None if i else callback)
                self.trainers.add(outcome.trained_by)
                if callback and i == 0:
                    callback(outcome.curve)
            if callback and callback.stopped:
                return
            if metric in FLASH_METRICS:
                measured = flash_metrics(epochs.y[fit.val], outcome.val_scores)
            else:
                measure = SplitMetrics(model, candidate, split, fit, worker)
                measured = measure.metrics((fit.val, outcome.val_scores), stopping="stop_" in metric)
            score = measured.get(metric, np.nan)
            if not np.isfinite(score):
                raise FitFailed(f"'{metric}' cannot be measured with these settings")
            self._measured.setdefault(split.subject, []).append(measured)
            self._costs.append(
                {"parameters": outcome.n_parameters, "seconds": outcome.seconds, "electrodes": epochs.X.shape[1]}
            )
            self.scores.append(float(score))
            yield self.scores[-1]

    @property
    def trained_by(self) -> str:
        """A fit that was stopped leaves no outcome, so its trainer is the one that was due."""
        return joined_trainers(self.trainers or [trainer_of(self.candidate.spec, self.model.plan.store.fast)])

    def metrics(self) -> dict[str, float]:
        """Over all splits so far, as `val_<name>`."""
        each = [over_splits(of_subject) for of_subject in self._measured.values()]
        summary = each[0] if len(each) == 1 else mean_and_spread(each)
        return {f"val_{key}": value for key, value in summary.items() if isinstance(value, float)}

    def pooled(self) -> float | None:
        """The objective, where it is not the mean over splits."""
        metric = self.model.study.sweep.metric
        if not metric.endswith("itr"):
            return None
        return self.metrics()[f"val_{metric}"]

    def costs(self) -> dict[str, float]:
        """Of one fit, on average."""
        return {name: fmean(of_fit[name] for of_fit in self._costs) for name in self._costs[0]}
