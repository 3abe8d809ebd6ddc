"""The fit: one model, with one set of parameters, on one split, with one seed. It is computed once."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from p300lit.data.epoching.cache import open_epochs
from p300lit.data.epoching.epochs import Epochs
from p300lit.errors import UserError
from p300lit.files import Arrays, DamagedFile, digest, fit_file, is_locked, locked, read_bundle, write_bundle
from p300lit.label_free.rows import spell_rows
from p300lit.migrations import read_aliases, was_tested_otherwise
from p300lit.models import LABEL_FREE
from p300lit.models.custom.code import OtherCode, has_code
from p300lit.models.custom.names import is_written_by_user
from p300lit.models.estimator import Estimator
from p300lit.models.spec import ModelSpec
from p300lit.training.failures import Diverged, FitFailed, blaming_the_model
from p300lit.training.hooks import Curve, Hooks, Stopped
from p300lit.training.threads import reproducibly
from p300lit.training.trained import Trained, restore

_CHECKED_EPOCHS = 16
ARITHMETIC = 1  # like the `arithmetic` of a model's defaults, for a change that reaches all models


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

    def __post_init__(self) -> None:
        if self.model.kind in LABEL_FREE:  # its rows are other people's, and its prior has nothing to validate
            object.__setattr__(self, "train", np.union1d(self.train, self.val))
            object.__setattr__(self, "val", self.val[:0])

    @cached_property
    def key(self) -> str:
        start = self.start.key if isinstance(self.start, Fit) else self.start
        rows = self.train.astype("<i8"), self.val.astype("<i8")
        arithmetic = ARITHMETIC + self.model.arithmetic + was_tested_otherwise(self.model)
        return digest(arithmetic, self.data, self.model.plain(), *rows, self.seed, start, self.freeze)


@dataclass(frozen=True)
class Outcome:
    val_scores: np.ndarray
    curve: Curve
    seconds: float
    n_parameters: int
    trained_by: str = ""  # see `Trained`; empty where it is not known
    gave_way: str = ""  # never stored


@dataclass(frozen=True)
class FitStore:
    """Each fit is a few files in `folder`, named by its key. The outcome is written last."""

    folder: Path
    cache: Path
    fast: bool = True  # whether the accelerator may stand in, which changes a fit by rounding alone

    def path(self, key: str, part: str) -> Path:
        return fit_file(self.folder, key, part)

    def _meant(self, kind: str, name: str) -> str:
        """The code that a name in this store stands for."""
        return read_aliases(self.folder).get(kind, {}).get(name, name)

    def _renamed(self, stored: Any) -> Any:
        """A header in which every model has the name of its code, which holds outside this workspace too."""
        if isinstance(stored, list):
            return [self._renamed(item) for item in stored]
        if not isinstance(stored, dict):
            return stored
        if {"kind", "steps", "code"} <= set(stored):
            renamed = {"code": self._meant(stored["kind"], stored["code"])}
        else:
            renamed = {}
        return {key: self._renamed(item) for key, item in stored.items()} | renamed

    def _check_code(self, fit: Fit) -> None:
        """Refuse to work on a fit with other code than its key names."""
        with reproducibly(fit.model):  # waits for any other thread that is running the model
            try:
                other = [kind for kind, name in fit.model.codes.items() if not has_code(kind, self._meant(kind, name))]
            except Exception as error:  # the file may be half written, or not on this machine
                raise OtherCode.of(fit.model.kind, f"cannot be used: {str(error).rstrip('.')}") from error
        if other:
            raise OtherCode.of(other[0])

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

    def decisions(self, fit: Fit, rows: np.ndarray) -> Arrays:
        """All that is stored with the `scores` of these rows: what a label-free fit spelled, or `repair_counts`."""
        self.scores(fit, rows)
        return read_bundle(self._scores_path(fit, rows))[1]

    def is_busy(self, fit: Fit) -> bool:
        """Whether some process is computing the fit right now."""
        return is_locked(self._lock(fit.key))

    def compute(self, fit: Fit, on_epoch: Callable[[Curve], bool] | None = None) -> Outcome:
        """The fit's outcome, from the store if it is there. Raises `FitFailed` or `Stopped`."""
        with locked(self._lock(fit.key)):
            return self.outcome(fit.key) or self._train(fit, on_epoch)

    def trained(self, fit: Fit | str) -> Trained:
        """The fit's model. Weights that were cleaned away or damaged are trained again, to the same values."""
        if isinstance(fit, str):
            header, arrays = read_bundle(self.path(fit, "weights"))
            return restore(self._renamed(header), arrays)
        with locked(self._lock(fit.key)):
            with suppress(DamagedFile):
                return self.trained(fit.key)
            self._train(fit, None)
            return self.trained(fit.key)

    def scores(self, fit: Fit, rows: np.ndarray) -> np.ndarray:
        """The fit's scores for other rows than its own."""
        scores = self.stored_scores(fit, rows)
        if scores is None:
            self._check_code(fit)
            model, epochs = self.trained(fit), open_epochs(self.cache, fit.data).epochs
            with blaming_the_model(), reproducibly(fit.model):
                if fit.model.kind in LABEL_FREE:
                    arrays = spell_rows(model.core, epochs, rows)
                else:
                    arrays = {"scores": model.score_rows(epochs, rows)}
            if model.scaler.repairs:
                arrays["repair_counts"] = model.scaler.repair_counts(epochs, rows)
            scores = arrays["scores"]
            if not np.isfinite(scores).all():
                raise FitFailed("some test scores are not finite")
            write_bundle(self._scores_path(fit, rows), {}, arrays)
        return scores

    def rehearse(self, fit: Fit) -> str:
        """A hash of the fit's scores on its validation rows or, lacking those, its training rows. Raises `FitFailed`.

        Neither it nor its pretraining is stored.
        """
        rows = fit.val if len(fit.val) else fit.train
        if not len(rows):
            raise FitFailed("it has no rows to be scored on.")
        model, epochs = self._rehearsed(fit), open_epochs(self.cache, fit.data).epochs
        with blaming_the_model(), reproducibly(fit.model):
            return digest(model.score_rows(epochs, rows))

    def _rehearsed(self, fit: Fit) -> Trained:
        from p300lit.training.train import train  # loads torch

        self._check_code(fit)
        if isinstance(fit.start, Fit):
            start: Trained | None = self._rehearsed(fit.start)
        else:
            start = self.trained(fit.start) if fit.start else None
        epochs, hooks = open_epochs(self.cache, fit.data).epochs, Hooks(scratch=self.cache, fast=self.fast)
        with blaming_the_model(), reproducibly(fit.model):
            return train(fit.model, epochs, fit.train, fit.val, fit.seed, start=start, freeze=fit.freeze, hooks=hooks)

    def _train(self, fit: Fit, on_epoch: Callable[[Curve], bool] | None) -> Outcome:
        from p300lit.training.train import train  # loads torch, which reading stored fits does not need

        self._check_code(fit)
        epochs = open_epochs(self.cache, fit.data).epochs
        start = self.trained(fit.start) if fit.start else None
        if start and isinstance(fit.start, Fit) and fit.start.data != fit.data:
            start = start.scaled_as(None)  # people of another data set are other people, whatever their names
        hooks, began = Hooks(on_epoch, self.path(fit.key, "checkpoint"), self.cache, self.fast), time.perf_counter()
        try:
            with blaming_the_model():
                with reproducibly(fit.model):
                    options: dict[str, Any] = {"start": start, "freeze": fit.freeze, "hooks": hooks}
                    model = train(fit.model, epochs, fit.train, fit.val, fit.seed, **options)
                    scores = model.score_rows(epochs, fit.val)
                if not np.isfinite(scores).all():
                    raise Diverged("training diverged: some validation scores are not finite")
                header, arrays = model.dump()
                _check_estimators(model, header, arrays, epochs, fit.val if len(fit.val) else fit.train)
        except (FitFailed, Stopped) as error:
            if not (isinstance(error, FitFailed) and error.is_transient):  # another try goes on from the checkpoint
                self._drop_checkpoints(fit)
            raise
        facts: dict[str, Any] = {
            "curve": model.curve,
            "seconds": time.perf_counter() - began,
            "n_parameters": model.n_parameters,
            "trained_by": model.trained_by,
        }
        write_bundle(self.path(fit.key, "weights"), header, arrays)
        write_bundle(self.path(fit.key, "outcome"), facts, {"val_scores": scores})
        self._drop_checkpoints(fit)
        return Outcome(scores, **facts, gave_way=model.gave_way)

    def _drop_checkpoints(self, fit: Fit) -> None:
        for path in (self.folder / fit.key[:2]).glob(f"{fit.key}.checkpoint*"):
            path.unlink(missing_ok=True)


def _check_estimators(model: Trained, header: dict[str, Any], arrays: Arrays, epochs: Epochs, rows: np.ndarray) -> None:
    """A user's estimator must score from its stored form as it does now. Networks are checked as their fit ends."""
    estimators = [part.spec for part in model.parts if isinstance(part.core, Estimator)]
    if not any(is_written_by_user(kind) for spec in estimators for kind in spec.codes):
        return
    X, subjects = epochs.X[rows[:_CHECKED_EPOCHS]], epochs.events["subject"].to_numpy()[rows[:_CHECKED_EPOCHS]]
    with reproducibly(model.spec):
        expected, scores = model.score(X, subjects), Trained.restore(header, arrays).score(X, subjects)
    if not np.allclose(scores, expected, rtol=1e-4, atol=1e-6, equal_nan=True):
        raise UserError(
            "restored from its stored form, it does not give the scores that it gave after its fit. The likely causes "
            "are random numbers in scoring, and state that is kept outside its attributes, as on its class."
        )
