"""A worker as a study uses it."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from p300lit.files import Ledger
from p300lit.training.fits import Fit, FitStore, Outcome
from p300lit.training.hooks import warn_of_giving_way
from p300lit.workers.worker import OnEpoch, Worker


@dataclass
class Tally:
    """The keys of the fits that a run has trained, and of all that it has used; and the trials that it found done."""

    trained: set[str] = field(default_factory=set)
    used: set[str] = field(default_factory=set)
    earlier_trials: int = 0
    ledger: Ledger | None = None  # the study's, which outlasts the run

    def note(self, fit: Fit) -> None:
        if self.ledger and fit.key not in self.used:
            self.ledger.add(fit.key, fit.data)
        self.used.add(fit.key)

    def sentence(self) -> str:
        fits = f"Fits: {len(self.trained):,} trained, {len(self.used - self.trained):,} reused."
        if not self.earlier_trials:
            return fits
        return f"{fits} Trials that were done already: {self.earlier_trials:,}."


@dataclass(frozen=True)
class FitWorker:
    """Hands the worker only what the store lacks."""

    worker: Worker
    store: FitStore
    tally: Tally = field(default_factory=Tally)

    @property
    def closed(self) -> bool:
        return self.worker.closed

    def compute(self, fit: Fit, on_epoch: OnEpoch = None) -> Outcome:
        outcome = self.store.outcome(fit.key)
        self.tally.note(fit)
        if outcome is None:
            self.tally.trained.add(fit.key)
            outcome = self.worker.call(partial(self.store.compute, fit), on_epoch)
        if outcome.gave_way:
            warn_of_giving_way(outcome.gave_way)
        return outcome

    def scores(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        stored = self.store.stored_scores(fit, rows)
        if stored is not None:
            return stored
        return self.worker.call(partial(self.store.scores, fit, rows))
