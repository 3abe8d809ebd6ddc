"""The fit: one model, with one set of parameters, on one split, with one seed. It is computed once."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from p300lit.data.cache import open_epochs
from p300lit.errors import Setback, UserError
from p300lit.files import DamagedFile, digest, is_locked, locked, read_bundle, write_bundle
from p300lit.models.spec import ModelSpec
from p300lit.training.loop import Diverged
from p300lit.training.progress import Curve, Hooks, Stopped
from p300lit.training.train import reproducibly, train
from p300lit.training.trained import Trained

ARITHMETIC = 1  # like a card's `arithmetic`, for a change that reaches all models


class FitFailed(Exception):
    """The model cannot be trained with these parameters. Other fits are not affected."""


@dataclass(frozen=True, eq=False)
class Fit:
    """`data` is the key of cached epochs. `start` is a pretraining fit, or the key of imported weights."""

    data: str
    model: ModelSpec
    train: np.ndarray
    val: np.ndarray
    seed: int
    start: "Fit | str | None" = None
    freeze: tuple[str, ...] = ()

    @cached_property
    def key(self) -> str:
        start = self.start.key if isinstance(self.start, Fit) else self.start
        rows = self.train.astype("<i8"), self.val.astype("<i8")
        arithmetic = ARITHMETIC + self.model.arithmetic
        return digest(arithmetic, self.data, self.model.plain(), *rows, self.seed, start, self.freeze)


@dataclass(frozen=True)
class Outcome:
    val_scores: np.ndarray
    curve: Curve
    seconds: float
    n_parameters: int


@dataclass(frozen=True)
class FitStore:
    """Each fit is a few files in `folder`, named by its key. The outcome is written last."""

    folder: Path
    cache: Path

    def path(self, key: str, part: str) -> Path:
        return self.folder / key[:2] / f"{key}.{part}.npz"

    def _lock(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key}.lock"

    def _scores_path(self, fit: Fit, rows: np.ndarray) -> Path:
        return self.path(fit.key, f"scores-{digest(rows.astype('<i8'))[:12]}")

    def outcome(self, key: str) -> Outcome | None:
        try:
            header, arrays = read_bundle(self.path(key, "outcome"))
        except DamagedFile:
            return None
        return Outcome(arrays["val_scores"], **header)

    def stored_scores(self, fit: Fit, rows: np.ndarray) -> np.ndarray | None:
        try:
            return read_bundle(self._scores_path(fit, rows))[1]["scores"]
        except DamagedFile:
            return None

    def is_busy(self, fit: Fit) -> bool:
        """Whether some process is computing the fit right now."""
        return is_locked(self._lock(fit.key))

    def compute(self, fit: Fit, on_epoch: Callable[[Curve], bool] | None = None) -> Outcome:
        """The fit's outcome, from the store if it is there. Raises `FitFailed` or `Stopped`."""
        with locked(self._lock(fit.key)):
            return self.outcome(fit.key) or self._train(fit, on_epoch)[1]

    def trained(self, fit: Fit | str) -> Trained:
        """The fit's model. Weights that were cleaned away or damaged are trained again, to the same values."""
        if isinstance(fit, str):
            return Trained.restore(*read_bundle(self.path(fit, "weights")))
        with locked(self._lock(fit.key)):
            with suppress(DamagedFile):
                return self.trained(fit.key)
            return self._train(fit, None)[0]

    def scores(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        """The fit's scores for other rows than its own."""
        if (scores := self.stored_scores(fit, rows)) is None:
            model = self.trained(fit)
            with reproducibly(fit.model):
                scores = model.score_rows(open_epochs(self.cache, fit.data).epochs, rows)
            if not np.isfinite(scores).all():
                raise FitFailed("some test scores are not finite")
            write_bundle(self._scores_path(fit, rows), {}, {"scores": scores})
        return scores

    def _train(self, fit: Fit, on_epoch: Callable[[Curve], bool] | None) -> tuple[Trained, Outcome]:
        epochs = open_epochs(self.cache, fit.data).epochs
        start = self.trained(fit.start) if fit.start else None
        hooks, began = Hooks(on_epoch, self.path(fit.key, "checkpoint"), self.cache), time.perf_counter()
        try:
            model = train(fit.model, epochs, fit.train, fit.val, fit.seed, start=start, freeze=fit.freeze, hooks=hooks)
            with reproducibly(fit.model):
                scores = model.score_rows(epochs, fit.val)
            if not np.isfinite(scores).all():
                raise Diverged("training diverged: some validation scores are not finite")
            header, arrays = model.dump()
        except (OSError, Setback):
            raise
        except Exception as error:  # whatever a model raises, be it the user's own, ends only this fit
            self._drop_checkpoints(fit)
            if isinstance(error, Stopped):
                raise
            plain = isinstance(error, UserError | Diverged | ValueError)
            raise FitFailed(str(error) if plain else f"{type(error).__name__}: {error}") from error
        facts: dict[str, Any] = {
            "curve": model.curve,
            "seconds": time.perf_counter() - began,
            "n_parameters": model.n_parameters,
        }
        write_bundle(self.path(fit.key, "weights"), header, arrays)
        write_bundle(self.path(fit.key, "outcome"), facts, {"val_scores": scores})
        self._drop_checkpoints(fit)
        return model, Outcome(scores, **facts)

    def _drop_checkpoints(self, fit: Fit) -> None:
        for path in (self.folder / fit.key[:2]).glob(f"{fit.key}.checkpoint*"):
            path.unlink(missing_ok=True)
