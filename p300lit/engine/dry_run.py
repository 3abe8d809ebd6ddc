"""What running a study would do, and roughly what that would cost."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np
import optuna

from p300lit.analysis.part_list import subject_in
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ModelResult
from p300lit.data.epoching.cache import open_epochs
from p300lit.engine.key_check import check_keys_here
from p300lit.engine.planning import planning_parts
from p300lit.errors import UserError
from p300lit.files import read_json
from p300lit.protocols.splits import Split
from p300lit.study.ablation_plan import ablations_of
from p300lit.study.candidate import Candidate
from p300lit.study.loading import Loaded
from p300lit.study.model_plan import ModelPlan
from p300lit.study.plan import Plan
from p300lit.sweep.leaders import n_leaders
from p300lit.sweep.split_metrics import cross_fits
from p300lit.tracking.workspace import Workspace
from p300lit.training.fits import Fit
from p300lit.training.footprint import bytes_to_fit
from p300lit.training.pace import Pace

_SAMPLED = 4  # points of a search that stand for its trials
_BUSY = 0.8  # the share of the time in which several workers all have something to do
# In seconds: starting and the report; a trial's bookkeeping; storing and scoring a fit; logging a model to MLflow.
_TO_START, _PER_TRIAL, _PER_FIT, _PER_MODEL = 22.0, 0.15, 0.08, 0.35
_PER_PROCESS = 550 * 2**20  # bytes of libraries


@dataclass(frozen=True)
class Forecast:
    """Of one model. For a search, the fits are the most that it can take."""

    model: str
    trials: int
    fits: int
    stored: int
    seconds: float  # of one core, for what is not stored
    bytes_to_fit: int


@dataclass(frozen=True)
class DryRun:
    splits: list[Split]
    forecasts: list[Forecast]
    workers: int
    seconds: float
    memory: int


def dry_run(loaded: Loaded, workspace: Workspace, workers: int, fast: bool | None) -> DryRun:
    """It reads and cuts the recordings into the workspace's cache, and records nothing of the study."""
    with planning_parts(loaded, workspace, None, fast) as planned:
        models = [model for one in planned for model in one.models]
        for model in [*ablations_of(planned[0].models, loaded.cells), *models]:
            if model.searching_units:
                check_keys_here(model)
        pace, counted = Pace(planned[0].plan.store.fast), set[str]()
        forecasts = [
            _Forecaster(model, StoredStudy(workspace, model.study.name), pace, counted).forecast()
            for model in models
            if model.units
        ]
        cached = {model.epochs(model.base).key: model.epochs(model.base).epochs.X.nbytes for model in models}
    n_missing = sum(forecast.fits - forecast.stored for forecast in forecasts)
    at_once = max(1, _BUSY * min(workers, n_missing))
    seconds = _TO_START + sum(forecast.seconds for forecast in forecasts) / at_once
    processes = 1 if workers == 1 else workers + 1
    largest = max(forecast.bytes_to_fit for forecast in forecasts)
    memory = processes * _PER_PROCESS + sum(cached.values()) + workers * largest
    return DryRun([split for one in planned for split in _named_splits(one.plan)], forecasts, workers, seconds, memory)


def _named_splits(plan: Plan) -> list[Split]:
    """With their subjects' names in the whole study."""
    dataset = plan.part.dataset if plan.part else None
    return [replace(split, subject=subject_in(dataset, split.subject)) for split in plan.splits]


class _Forecaster:
    """`counted` has the keys of the fits that the models before this one will have made."""

    def __init__(self, model: ModelPlan, stored: StoredStudy, pace: Pace, counted: set[str]) -> None:
        self.model, self.stored, self.pace, self.counted = model, stored, pace, counted
        self.store = model.plan.store

    def forecast(self) -> Forecast:
        model = self.model
        fixed = [fit for key, fit in self._test_fits(model.base).items() if key not in self.counted]
        self.counted.update(fit.key for fit in fixed)
        missing = [fit for fit in fixed if not self.store.outcome(fit.key)]
        n_fits, n_stored, seconds = len(fixed), len(fixed) - len(missing), sum(map(self._seconds, missing))
        if model.searches:
            of_search, done, more_seconds = self._search()
            n_fits, n_stored, seconds = n_fits + of_search, n_stored + done, seconds + more_seconds
        if n_stored < n_fits:
            seconds += _PER_MODEL * len(model.units)
        n_trials = model.n_trials * len(model.searching_units)
        return Forecast(model.title, n_trials, n_fits, n_stored, seconds, max(map(self._bytes, fixed), default=0))

    def _search(self) -> tuple[int, int, float]:
        """Its fits with those of its winners' tests, how many are stored, and the seconds that the others take."""
        model, sweep = self.model, self.model.study.sweep
        candidates, n_searches = self._sampled(), len(model.searching_units)
        tuning = [split for unit in model.searching_units for split in unit.tuning]
        of_trials = [self._fits(candidate, tuning, tuning=True) for candidate in candidates]
        # Pretraining that the searched values leave alone is done once.
        shared = set.intersection(*map(set, of_trials)) if len(of_trials) > 1 else set()
        of_trials = [{key: fit for key, fit in fits.items() if key not in shared} for fits in of_trials]
        of_tests = [
            {key: fit for key, fit in self._test_fits(candidate).items() if key not in fits and key not in shared}
            for candidate, fits in zip(candidates, of_trials, strict=True)
        ]
        progress = read_json(self.stored.path(model.signature, "progress.json")) or {}
        ended = sum(trial["state"] in ("complete", "pruned") for trial in progress.get("trials", []))
        n_done = min(ended / n_searches, model.n_trials)
        result: ModelResult | None = read_json(self.stored.path(model.signature, "result.json"))
        is_tested = bool(result) and n_done == model.n_trials
        repeats = model.study.protocol.repeats
        n_confirmed = n_leaders(sweep) + 1  # and the defaults
        n_rounds = model.n_trials + n_confirmed * sweep.confirm / repeats
        rounds_done = n_rounds if is_tested else n_done
        fits_in_trial, fits_in_test = fmean(map(len, of_trials)), fmean(map(len, of_tests))
        in_search = (n_rounds - rounds_done) * (self._mean_seconds(of_trials) + _PER_TRIAL * n_searches)
        if sweep.timeout:
            in_search = min(in_search, sweep.timeout)
        n_kept = min(sweep.keep, model.n_trials)
        in_tests = 0.0 if is_tested else n_kept * self._mean_seconds(of_tests)
        n_fits = round(n_rounds * fits_in_trial + n_kept * fits_in_test)
        n_stored = n_fits if is_tested else round(rounds_done * fits_in_trial)
        return n_fits, n_stored, in_search + in_tests

    def _sampled(self) -> list[Candidate]:
        study, candidates = optuna.create_study(sampler=optuna.samplers.RandomSampler(0)), [self.model.base]
        for _ in range(_SAMPLED):
            with suppress(UserError):  # a bad combination fails at once
                candidates.append(self.model.candidate(self.model.space.suggest(study.ask())))
        return candidates

    def _fits(self, candidate: Candidate, splits: list[Split], *, tuning: bool) -> dict[str, Fit]:
        fits = [self.model.fit(candidate, split, tuning=tuning) for split in splits]
        starts = [fit.start for fit in fits if isinstance(fit.start, Fit)]
        return {fit.key: fit for fit in (*starts, *fits)}

    def _test_fits(self, candidate: Candidate) -> dict[str, Fit]:
        splits = [split for unit in self.model.units for split in unit.tested]
        return self._fits(candidate, splits, tuning=False) | {fit.key: fit for fit in self._further_fits(candidate)}

    def _further_fits(self, candidate: Candidate) -> Iterator[Fit]:
        """Refits, the comparison with no pretraining, and those that set a stopping rule."""
        model = self.model
        epochs = model.epochs(candidate).epochs
        stops = model.study.spelling.stopping and epochs.spellers and candidate.preprocess.average == 1
        for unit in model.units:
            from_scratch = model.from_scratch(candidate, unit.tested[0])
            if from_scratch:
                yield from_scratch
            for split in unit.tested:
                fit = model.fit(candidate, split)
                yield model.final_fit(fit, split)
                if stops:
                    yield from (one for one, _ in cross_fits(model, candidate, split, fit))

    def _mean_seconds(self, groups: list[dict[str, Fit]]) -> float:
        return fmean(sum(map(self._seconds, fits.values())) for fits in groups)

    def _seconds(self, fit: Fit) -> float:
        epochs = open_epochs(self.store.cache, fit.data).epochs
        is_pretraining = self.model.base.start and fit.start is None and fit.model == self.model.base.start.pretraining
        logging = _PER_MODEL if is_pretraining else 0.0
        return self.pace.seconds(fit.model, epochs, fit.train) + _PER_FIT + logging

    def _bytes(self, fit: Fit) -> int:
        epochs = open_epochs(self.store.cache, fit.data).epochs
        examples = 3 * len(fit.train) * int(np.prod(epochs.X.shape[1:])) * epochs.X.itemsize  # as cut, scaled and fed
        specs = fit.model.members or [fit.model]
        return examples + max(bytes_to_fit(spec, epochs.geometry, len(fit.train)) for spec in specs)
