"""The objective for a search that a user's own Optuna script runs."""

import logging
import math
import os
import threading
import uuid
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from statistics import fmean
from typing import Any, NamedTuple

import optuna

from p300lit.analysis.rows import size_order
from p300lit.analysis.stored_study import StoredStudy
from p300lit.data.description.survey import match_names
from p300lit.engine.planning import planning
from p300lit.errors import RetryableError, UserError, suggest
from p300lit.files import digest, write_json
from p300lit.migrations import stored_name
from p300lit.models.custom.code import naming
from p300lit.protocols.splits import Split
from p300lit.study.candidate import Candidate
from p300lit.study.loading import Loaded, with_absolute_paths
from p300lit.study.params import decoded, fixed_entry
from p300lit.study.schema import Study
from p300lit.study.search_points import trial_settings
from p300lit.study.space import KIND
from p300lit.sweep.objective import Validation
from p300lit.tracking.curves import CurveCallback
from p300lit.tracking.runs import OWNER, Experiment, RunRef
from p300lit.tracking.workspace import Workspace
from p300lit.training.fits import FitFailed
from p300lit.transfer.pretraining import Pretraining
from p300lit.workers.fit_worker import FitWorker, Tally
from p300lit.workers.worker import Worker

log = logging.getLogger(__name__)
_TURNS = threading.Lock()  # fits seed torch's one generator, so threads must not train side by side


def _as_one_search(study: Study, name: str, subject: str | None) -> Study:
    """The study in which the model has one search, with all that keeps test labels out of it."""
    if study.protocol.rotates and not study.sweep.tune_on:
        raise UserError(
            f"With '{study.protocol.kind}', each flash is in a test set, so one search for all folds would see test "
            "labels. Set subjects aside with sweep.tune_on, or use a protocol with one test set, such as holdout."
        )
    if subject and (study.sweep.tune_on or not study.protocol.per_subject):
        raise UserError("A search for one subject needs protocol.per_subject, and no sweep.tune_on. Leave it out.")
    entry = study.models[name]
    entry = entry.model_copy(update={"search": entry.search or {KIND: [entry.kind]}})
    sweep = study.sweep.model_copy(update={"share": "none" if subject else "subjects"})
    return study.model_copy(update={"models": study.models | {name: entry}, "sweep": sweep})


class _Arguments(NamedTuple):
    loaded: Loaded
    workspace: Workspace
    name: str | None
    subject: str | None
    recordings: Any
    tracking_uri: str | None


def _opened_again(arguments: _Arguments) -> "Objective":
    arguments.loaded.find_modules()
    return Objective(*arguments)


class Objective:
    """Scores a trial on validation rows. It leaves the study's own searches and results alone."""

    def __init__(
        self,
        loaded: Loaded,
        workspace: Workspace,
        name: str | None,
        subject: str | None,
        recordings: Any,
        tracking_uri: str | None,
    ) -> None:
        self.arguments = _Arguments(with_absolute_paths(loaded), workspace, name, subject, recordings, tracking_uri)
        study = loaded.study
        if name is None:
            likely = [key for key, entry in study.models.items() if entry.search] or list(study.models)
            if len(likely) > 1:
                raise UserError(f"Say which model to search, such as model='{likely[0]}'.")
            name = likely[0]
        if name not in study.models:
            raise UserError(f"The study has no model '{name}'. {suggest(name, study.models)}")
        self.workspace, self.has_search = workspace, bool(study.models[name].search)
        one_search = replace(loaded, study=_as_one_search(study, name, subject))
        with planning(one_search, workspace, recordings) as (plan, models, _, _):
            self.model = next(model for model in models if model.name == name)
        self.subject = subject and match_names([subject], plan.subjects, "subject")[0]
        stored = StoredStudy(workspace, study.name)
        self.splits, self.worker = self._splits(), FitWorker(Worker(), plan.store, Tally(ledger=stored.ledger))
        self.pretraining = Pretraining()
        self.namer = cache(partial(stored_name, workspace.root))
        self.experiment = Experiment(workspace, tracking_uri or os.environ.get("MLFLOW_TRACKING_URI"), study.name)
        self.experiment.close_abandoned()
        write_json(stored.folder / "objective.json", {"name": study.name})  # for `ui`

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the data and the stores for itself."""
        return _opened_again, (self.arguments,)

    def _splits(self) -> list[Split]:
        """Those of the search at the largest calibration size."""
        units = [u for u in self.model.searching_units if not self.subject or u.tuning[0].subject == self.subject]
        if not units:
            raise UserError(f"The protocol gives '{self.model.name}' nothing to learn from.")
        return max(units, key=lambda unit: size_order(unit.tuning[0].calibration)).tuning

    def __call__(self, trial: Any, values: Mapping[str, Any] | None = None) -> float | tuple[float, float]:
        model, count = self.model, self._count_objectives(trial)
        if values is None and not self.has_search:
            raise UserError(
                f"'{model.name}' has no `search`. Give it one, or pass your own values, as in "
                "objective(trial, {'dropout': trial.suggest_float('dropout', 0, 0.5)})."
            )
        with _TURNS, self.workspace.presence(model.study.name) as owner, naming(self.namer):
            params = model.space.suggest(trial) if values is None else {}
            given = None if values is None else self._candidate(values)
            run = self._open(trial, owner, given.settings() if given else trial_settings(model, params))
            try:
                validation = self._validate(trial, given or model.candidate(params), run, prunes=count == 1)
            except optuna.TrialPruned as stop:
                self.experiment.close(run, "pruned", {"reason": str(stop)})
                raise
            except BaseException as error:
                state = "failed" if isinstance(error, Exception) else "killed"
                self.experiment.close(run, state, {"reason": str(error) or "it was interrupted"})
                if isinstance(error, RetryableError) or not isinstance(error, FitFailed | UserError):
                    raise
                log.warning(f"{model.name}: trial {trial.number} failed: {error}")
                return math.nan if count == 1 else (math.nan, math.nan)  # Optuna fails this trial, and goes on
            pooled, costs = validation.pooled(), validation.costs()
            score = fmean(validation.scores) if pooled is None else pooled
            metrics = validation.metrics() | {f"cost_{name}": value for name, value in costs.items()}
            self.experiment.close(run, "complete", metrics=metrics | {"score": score})
        if count == 1:
            return score
        return (score, costs[model.study.sweep.against or ""])

    def _count_objectives(self, trial: Any) -> int:
        """Optuna minimizes unless it is told otherwise, which would find the worst model."""
        sweep = self.model.study.sweep
        if not hasattr(trial, "study"):  # a trial that is replayed
            return 1
        found = [direction.name.lower() for direction in trial.study.directions]
        if found not in ([sweep.direction], sweep.directions):
            if sweep.against:
                wanted = f"directions={sweep.directions}"
            else:
                wanted = f"direction='{sweep.direction}'"
            raise UserError(f"Trials are scored by '{sweep.metric}'. Create the Optuna study with {wanted}.")
        return len(found)

    def _candidate(self, values: Mapping[str, Any]) -> Candidate:
        plan, study = self.model.plan, self.model.study
        entry = fixed_entry(self.model.entry, decoded(self.model.entry.kind, values), study)
        candidate = Candidate.of(study, entry, has_others=len(plan.subjects) > 1)
        length = plan.dataset.adapt(candidate.preprocess.epoching).length
        if study.protocol.purge is True and length > plan.gap + 1e-9:
            raise UserError(
                f"These epochs last {length:g} s, and the splits were purged for {plan.gap:g} s. Set protocol.purge to "
                "the length of your longest epochs."
            )
        return candidate

    def _open(self, trial: Any, owner: str, settings: Mapping[str, Any]) -> RunRef:
        """The script may end at any time, so the parent is never left running."""
        model, experiment = self.model, self.experiment
        search = trial.study.study_name if hasattr(trial, "study") else "replayed"
        tags = {"model": model.name, "subject": self.subject or "all", "own_study": search, OWNER: owner}
        tags |= {"data": model.plan.dataset.key, "seed": str(model.study.seed)}
        key = f"objective-{digest(model.signature, self.subject, search)}"
        parent = experiment.ensure(key, f"{model.name} {search}", tags | {"stage": "objective"})
        if parent.status != "FINISHED":
            experiment.close(parent, "complete")
        tags |= {"stage": "own-trial", "state": "running", "trial": trial.number, "mlflow.parentRunId": parent.id}
        run = experiment.ensure(f"own-{uuid.uuid4().hex}", f"{model.name} trial {trial.number}", tags, new=True)
        experiment.log(run, params=settings)
        return run

    def _validate(self, trial: Any, candidate: Candidate, run: RunRef, *, prunes: bool) -> Validation:
        validation = Validation(self.model, candidate, self.pretraining)
        callback = CurveCallback(self.experiment, run, is_logged=self.splits[0].calibration != 0)
        # This pruner pairs the scores of single splits. All others compare the mean so far.
        pairs = hasattr(trial, "study") and isinstance(trial.study.pruner, optuna.pruners.WilcoxonPruner)
        try:
            for step, score in enumerate(validation.on(self.splits, self.worker, callback), 1):
                if prunes:
                    trial.report(score if pairs else fmean(validation.scores), step)
                    if step < len(self.splits) and trial.should_prune():
                        raise optuna.TrialPruned(f"pruned after {step} of {len(self.splits)} splits")
        finally:
            callback.flush()
            self.experiment.log(run, series={"repeat_score": enumerate(validation.scores, 1)})
        return validation
