"""Where fits are computed: in this process, or in child processes that share the mapped epochs."""

from typing import Any

import numpy as np

from p300lit.training.fits import Fit, FitStore, Outcome
from p300lit.training.hooks import warn_of_giving_way
from p300lit.training.process import OnEpoch, Process


class Worker:
    """Computes one fit at a time, in this process."""

    def __init__(self, store: FitStore) -> None:
        self.store, self.closed = store, False

    def compute(self, fit: Fit, on_epoch: OnEpoch = None) -> Outcome:
        outcome = self.store.outcome(fit.key) or self._call("compute", (fit,), on_epoch)
        if outcome.gave_way:
            warn_of_giving_way(outcome.gave_way)
        return outcome

    def scores(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        stored = self.store.stored_scores(fit, rows)
        return self._call("scores", (fit, rows), None) if stored is None else stored

    def _call(self, method: str, arguments: tuple, on_epoch: OnEpoch) -> Any:
        return getattr(self.store, method)(*arguments, *([on_epoch] if on_epoch else []))

    def close(self) -> None:
        """Stop at once. Safe to call from another thread."""
        self.closed = True


class ProcessWorker(Worker):
    def __init__(self, store: FitStore, number: int) -> None:
        super().__init__(store)
        self.process = Process(number)

    def _call(self, method: str, arguments: tuple, on_epoch: OnEpoch) -> Any:
        return self.process.call(self.store, method, arguments, on_epoch)

    def close(self) -> None:
        super().close()
        self.process.close()


class Pool:
    """A fixed number of workers on this machine. A single one works in this process."""

    def __init__(self, store: FitStore, count: int) -> None:
        self.inline = count == 1
        self.workers: list[Worker] = [Worker(store)] if self.inline else [ProcessWorker(store, i) for i in range(count)]

    def available(self) -> list[Worker]:
        return list(self.workers)

    def close(self) -> None:
        for worker in self.workers:
            worker.close()
