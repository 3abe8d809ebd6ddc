"""The fits that make a decoder, side by side: one on all rows, and one without each fold."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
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
from p300lit.training.process import Process
from p300lit.training.train import train_alone
from p300lit.training.trained import Trained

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

    def ready(self) -> None:
        """Returns once a process has done its imports."""

    def scores(self, fold: Fold) -> np.ndarray:
        epochs = self.epochs
        try:
            return train_alone(fold.spec, epochs, fold.rest, self.seed, fold.start).score_rows(epochs, fold.held_out)
        except UserError:
            if not fold.optional:
                raise
            return np.full(len(fold.held_out), np.nan)

    def fit_all(
        self, spec: ModelSpec, start: Trained | None, rows: np.ndarray, folds: Sequence[Fold], workers: int
    ) -> tuple[Trained, list[np.ndarray]]:
        """The model of all rows, and each fold's scores. They are the same for any number of workers.

        This process never waits for another to start, and does whatever the others leave or fail at.
        """
        waiting, scores = deque(range(len(folds))), dict[int, np.ndarray]()

        def take_folds(score: Callable[[Fold], np.ndarray]) -> None:
            while True:
                try:
                    number = waiting.popleft()
                except IndexError:
                    return
                scores[number] = score(folds[number])
                log.info(f"Cross-validated {len(scores)} of {len(folds)} folds.")

        def assist(process: Process) -> None:
            with suppress(Exception):  # a fold that fails is tried again below, where its error reaches the user
                process.call(self, "ready", ())
                busy.add(process)
                take_folds(lambda fold: process.call(self, "scores", (fold,)))

        count = min(workers - 1, len(folds)) if _can_share(spec) else 0
        processes, busy = [Process(number + 1) for number in range(count)], set[Process]()
        threads = [threading.Thread(target=partial(assist, process), daemon=True) for process in processes]
        try:
            for thread in threads:
                thread.start()
            log.info(f"Training on {len(rows):,} flashes, and cross-validating.")
            trained = train_alone(spec, self.epochs, rows, self.seed, start)
            take_folds(self.scores)
            for process, thread in zip(processes, threads, strict=True):
                if process in busy:
                    thread.join()
        finally:
            for process in processes:
                process.close()
        return trained, [scores[n] if n in scores else self.scores(fold) for n, fold in enumerate(folds)]


def _can_share(spec: ModelSpec) -> bool:
    """Classical models are done before a process has started, and it might load other code for a user's model."""
    return (is_network(spec.kind) or is_ensemble(spec.kind)) and not any(spec.codes.values())
