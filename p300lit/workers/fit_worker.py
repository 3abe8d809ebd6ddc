"""A worker as a study uses it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from p300lit.training.fits import Fit, FitStore, Outcome
from p300lit.training.hooks import warn_of_giving_way
from p300lit.workers.worker import OnEpoch, Worker


@dataclass(frozen=True)
class FitWorker:
    """Hands the worker only what the store lacks."""

    worker: Worker
    store: FitStore

    @property
    def closed(self) -> bool:
        return self.worker.closed

    def compute(self, fit: Fit, on_epoch: OnEpoch = None) -> Outcome:
        outcome = self.store.outcome(fit.key) or self.worker.call(partial(self.store.compute, fit), on_epoch)
        if outcome.gave_way:
            warn_of_giving_way(outcome.gave_way)
        return outcome

    def scores(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        stored = self.store.stored_scores(fit, rows)
        if stored is not None:
            return stored
        return self.worker.call(partial(self.store.scores, fit, rows))
