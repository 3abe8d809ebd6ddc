"""Jobs that outlive a few dead workers, and that fail together."""

from collections.abc import Callable
from functools import partial
from typing import Any

from p300lit.sweep.search import MOST_WORKER_DEATHS
from p300lit.training.fits import Fit, FitFailed, FitStore
from p300lit.workers.fit_worker import FitWorker, Tally
from p300lit.workers.schedule import Job
from p300lit.workers.worker import Worker, WorkerDied

Work = Callable[[FitWorker], Any]


class ModelJobs:
    """The maker of one model's jobs. Once one has failed, `failure` has the reason and the others are skipped."""

    def __init__(self, store: FitStore, tally: Tally) -> None:
        self.store, self.tally = store, tally
        self.failure = ""

    def fit_worker(self, worker: Worker) -> FitWorker:
        return FitWorker(worker, self.store, self.tally)

    def job(self, work: Work, fit: Fit | None = None) -> Job:
        """While another process computes the `fit`, other jobs go first."""
        return Job(partial(self._attempt, work), partial(self.store.is_busy, fit) if fit else None)

    def _attempt(self, work: Work, worker: Worker) -> Any:
        for n_attempts in range(1, MOST_WORKER_DEATHS + 1):
            if self.failure:
                return None
            try:
                return work(self.fit_worker(worker))
            except FitFailed as error:
                self.failure = str(error)
            except WorkerDied as error:
                if worker.closed:
                    raise
                if n_attempts == MOST_WORKER_DEATHS:
                    self.failure = str(error)
        return None
