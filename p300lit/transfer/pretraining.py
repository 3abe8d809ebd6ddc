"""The stage before a fit that has a start: pretraining it, or importing its file."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from p300lit.data.epoching.cache import open_epochs
from p300lit.decoder.adaptive_model import statistics_to_store
from p300lit.decoder.decoder import Decoder
from p300lit.decoder.origin import Origin
from p300lit.errors import listing
from p300lit.files import write_bundle
from p300lit.scoring.calibration import Calibration
from p300lit.scoring.metrics import flash_metrics
from p300lit.tracking.curves import CurveCallback
from p300lit.tracking.model_runs import ModelRuns
from p300lit.tracking.runs import RunRef
from p300lit.training.fits import Fit, FitFailed, FitStore, Outcome
from p300lit.training.hooks import Curve
from p300lit.training.trainers import joined_trainers
from p300lit.transfer.files import ImportedWeights
from p300lit.transfer.sources import FirstWeights, Sources
from p300lit.workers.fit_worker import FitWorker


class Observer(Protocol):
    """Whatever shows how far the pretraining for a subject has come."""

    def stage(self, subject: str, stage: str) -> str: ...

    def pretraining(self, subject: str, epoch: int, most_epochs: int) -> None: ...


class Pretraining:
    """The stage that puts into the store of fits the weights that other fits go on from."""

    def __init__(self) -> None:
        self._imported: set[str] = set()

    def provide(self, weights: FirstWeights | None, target: str, worker: FitWorker) -> str | None:
        """Make sure that the store has them. Returns the id of their MLflow run, if they have one."""
        if isinstance(weights, Fit):
            return self._pretrain(weights, target, worker)
        if weights:
            self._import(weights, worker.store)
        return None

    def _pretrain(self, fit: Fit, target: str, worker: FitWorker) -> str | None:
        worker.compute(fit)
        return None

    def _import(self, weights: ImportedWeights, store: FitStore) -> None:
        if weights.key not in self._imported:
            write_bundle(store.path(weights.key, "weights"), *weights.trained().dump())
            self._imported.add(weights.key)


class LoggedPretraining(Pretraining):
    """Pretraining that gives each fit one MLflow run, with its curve and its decoder, whichever models share it."""

    def __init__(self, sources: Sources, runs: ModelRuns, observer: Observer, folds: int | None) -> None:
        super().__init__()
        self.sources, self.runs, self.observer, self.folds = sources, runs, observer, folds
        self.experiment = runs.stores.experiment

    def _pretrain(self, fit: Fit, target: str, worker: FitWorker) -> str:
        key = f"pretraining-{fit.key}"
        with self.runs.stores.workspace.lock(key):
            if self._is_logged(key):
                return self.experiment.known[key].id
            before = self.observer.stage(target, "pretraining")
            run = self._open(key, fit, target)
            outcome = self._train(fit, target, worker, run)
            self._close(run, fit, outcome, worker.store)
            self.observer.stage(target, "pretrained" if before == "waiting" else before)
            return run.id

    def _is_logged(self, key: str) -> bool:
        run = self.experiment.known.get(key)
        if run is None or (self.experiment.logs_again and run.owner != self.runs.stores.owner):
            return False
        return run.deleted or run.status == "FINISHED"

    def _open(self, key: str, fit: Fit, target: str) -> RunRef:
        sources = sorted(set(self.sources.events["subject"].to_numpy()[fit.train]))
        targets = self.sources.cohort.fold_of(target, self.folds)
        tags = {"stage": "pretraining", "subject": ", ".join(targets), "sources": ", ".join(sources)}
        params = {"kind": fit.model.kind, **fit.model.params}
        return self.runs.open_child(key, f"pretraining for {listing(targets, 3)}", tags, params)

    def _train(self, fit: Fit, target: str, worker: FitWorker, run: RunRef) -> Outcome:
        callback = CurveCallback(self.experiment, run)

        def after_epoch(curve: Curve) -> bool:
            self.observer.pretraining(target, len(curve), fit.model.recipe.max_epochs)
            return callback(curve)

        try:
            outcome = worker.compute(fit, after_epoch)
        except FitFailed as error:
            self.experiment.close(run, "failed", {"reason": str(error)})
            raise
        callback(outcome.curve)
        callback.flush()
        return outcome

    def _close(self, run: RunRef, fit: Fit, outcome: Outcome, store: FitStore) -> None:
        sources = self.sources
        estimate = flash_metrics(sources.events["label"].to_numpy()[fit.val], outcome.val_scores)
        decoder = pretrained_decoder(fit, sources, store, estimate)
        with self.runs.artifacts(run) as folder:
            decoder.save(folder / "pretrained.p300")
        with self.runs.scratch() as folder:
            logged = self.runs.log_decoder(run, decoder, "pretrained", folder)
        data = sources.dataset.data if sources.other else sources.cohort.data
        self.runs.log_dataset(run, sources.dataset, data.source, "pretraining")
        tags = {"trained_by": joined_trainers([outcome.trained_by])}
        metrics = {f"source_{name}": value for name, value in estimate.items()}
        self.experiment.close(run, "complete", tags, metrics=metrics, model=logged)


def pretrained_decoder(fit: Fit, sources: Sources, store: FitStore, estimate: dict[str, float]) -> Decoder:
    """The decoder of a pretraining fit, for recordings like the study's own. It serves only to be stored."""
    trained, cached, outcome = store.trained(fit), open_epochs(store.cache, fit.data), store.outcome(fit.key)
    seen = sources.dataset.identify(np.r_[fit.train, fit.val])
    origin = replace(
        Origin.of(sources.cohort.dataset, fit.train[:0], trained.geometry.channels, seen),
        estimate=estimate,
        statistics=[statistics_to_store(trained, cached.epochs, fit.train)],
    )
    if outcome:
        calibration = Calibration.fit(sources.events["label"].to_numpy()[fit.val], outcome.val_scores)
    else:
        calibration = Calibration()
    return Decoder(trained, cached.epoching, calibration, origin)
