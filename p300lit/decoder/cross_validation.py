"""The fits that make a decoder, side by side: one on all rows, and one without each fold."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from p300lit.data.epoching.cache import open_epochs
from p300lit.data.epoching.epochs import Epochs
from p300lit.errors import UserError
from p300lit.models.kinds import is_ensemble, is_network
from p300lit.models.spec import ModelSpec
from p300lit.training.hooks import warn_of_giving_way
from p300lit.training.train import train_alone
from p300lit.training.trained import Trained
from p300lit.workers.pool import Pool, default_workers
from p300lit.workers.schedule import Job, Script, drive
from p300lit.workers.worker import Worker, WorkerDied

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fold:
    """Train on `rest` and score `held_out`."""

    spec: ModelSpec
    start: Trained | None
    rest: np.ndarray
    held_out: np.ndarray
    optional: bool = False  # if it cannot be trained, its scores are NaN


@dataclass(frozen=True)
class Fitter:
    """It names the cached epochs and does not hold them, so it is cheap to send to another process."""

    cache: Path
    key: str
    events: pd.DataFrame
    seed: int

    @property
    def epochs(self) -> Epochs:
        return replace(open_epochs(self.cache, self.key).epochs, events=self.events)

    def _train(self, spec: ModelSpec, start: Trained | None, rows: np.ndarray) -> Trained:
        return train_alone(spec, self.epochs, rows, self.seed, start)

    def scores(self, fold: Fold) -> np.ndarray:
        try:
            return self._train(fold.spec, fold.start, fold.rest).score_rows(self.epochs, fold.held_out)
        except UserError:
            if not fold.optional:
                raise
            return np.full(len(fold.held_out), np.nan)

    def fit_all(
        self, spec: ModelSpec, start: Trained | None, rows: np.ndarray, folds: Sequence[Fold], pool: Pool
    ) -> tuple[Trained, list[np.ndarray]]:
        """The model of all rows, and each fold's scores. They are the same for any number of workers."""
        finished = itertools.count(1)

        def cross_validate(fold: Fold, worker: Worker) -> np.ndarray:
            scores = worker.call(partial(self.scores, fold))
            log.info(f"Cross-validated {next(finished)} of {len(folds)} folds.")
            return scores

        whole = Job(lambda worker: worker.call(partial(self._train, spec, start, rows)))
        parts = [Job(partial(cross_validate, fold)) for fold in folds]

        def script() -> Script:
            yield [whole, *parts]

        log.info(f"Training on {len(rows):,} flashes, and cross-validating.")
        try:
            drive([script()], pool)
        except WorkerDied as error:
            raise UserError(f"A fit ended early: {error}. Try fewer --workers.") from None
        if whole.result.gave_way:
            warn_of_giving_way(whole.result.gave_way)
        return whole.result, [job.result for job in parts]


def pool_for(spec: ModelSpec, workers: int | None) -> Pool:
    """Classical models are done before a process has started, and it might load other code for a user's model."""
    if spec.codes or not (is_network(spec.kind) or is_ensemble(spec.kind)):
        return Pool(1)
    return Pool(workers or default_workers())
