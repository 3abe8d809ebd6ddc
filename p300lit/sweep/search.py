"""One search: claiming trials, and running them on validation data."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import optuna
from optuna.trial import FrozenTrial

from p300lit.errors import RetryableError, UserError
from p300lit.migrations import sampler_seed
from p300lit.study.defaults import auto_pruner
from p300lit.study.model_plan import ModelPlan
from p300lit.study.search_points import asked_points, default_point, is_default, promising_point, trial_settings
from p300lit.study.units import Unit
from p300lit.sweep.objective import Validation
from p300lit.sweep.optuna_objects import optuna_pruner, users_sampler
from p300lit.sweep.optuna_study import SearchStudy
from p300lit.sweep.pruners import PruningRules
from p300lit.sweep.samplers import RepeatableSampler, near_promising
from p300lit.sweep.steps import Reporter, Steps
from p300lit.sweep.storage import TrialStorage
from p300lit.sweep.trial import (
    ABANDONED,
    ASKED,
    ATTRIBUTE,
    DEFAULTS,
    FIXED,
    INTERRUPTED,
    KEPT,
    NEAR_DEFAULTS,
    QUEUED,
    Trial,
)
from p300lit.tracking.curves import CurveCallback
from p300lit.tracking.outages import patiently
from p300lit.tracking.trials import STORE
from p300lit.training.fits import FitFailed
from p300lit.transfer.pretraining import Pretraining
from p300lit.workers.fit_worker import FitWorker
from p300lit.workers.worker import WorkerDied

MOST_WORKER_DEATHS, MOST_KILLS = 3, 10


def _is_to_blame(killed: list[Trial]) -> bool:
    """Whether a slot was cut short so often that its trial is the likely cause. Ctrl-C does not count."""
    reasons = Counter(trial.reason for trial in killed)
    deaths = len(killed) - reasons[ABANDONED] - reasons[INTERRUPTED]
    return reasons[ABANDONED] >= MOST_KILLS or deaths >= MOST_WORKER_DEATHS


def _has(trial: Trial, params: Mapping[str, Any]) -> bool:
    return params.items() <= trial.params.items()


@dataclass(frozen=True)
class _Claim:
    trial: Trial
    asked: optuna.Trial
    refusal: str  # why it fails without being run, if it does


class Search:
    """One Optuna study of a model. `unit` is the first of those that take their parameters from it."""

    def __init__(
        self, model: ModelPlan, unit: Unit, storage: TrialStorage, steps: Steps, pretraining: Pretraining
    ) -> None:
        self.model, self.unit, self.storage, self.steps = model, unit, storage, steps
        self.pretraining = pretraining
        self.default_point, self.asked_points = default_point(model), asked_points(model)
        self.sweep, self.owner = model.study.sweep, storage.stores.owner
        self.seed = sampler_seed(storage.facts, model.study.seed, model.name, unit.search)
        self.rules = PruningRules(self.sweep, len(unit.tuning), auto_pruner(model.entry))
        sampler = users_sampler(self.sweep, self.seed)
        self.has_users_sampler, self.is_reseeded = sampler is not None, False
        sampler = sampler or RepeatableSampler(model.space, self.sweep, self.seed, lambda: self.trials)
        self.study = patiently(lambda: SearchStudy(storage, model.space, sampler, optuna_pruner(self.sweep)), STORE)
        with storage.lock():
            self._refresh()

    @property
    def trials(self) -> list[Trial]:
        """Trials that a user asked for, or that were kept, count even beyond `sweep.trials`."""
        found, n_trials = list(self.storage.trials.values()), self.model.n_trials
        return [t for t in found if t.slot >= 0 and (t.slot < n_trials or t.origin in (KEPT, ASKED, QUEUED))]

    @property
    def defaults(self) -> Trial | None:
        """The complete trial of the model's defaults, or of the searched values nearest to them."""
        params = self.default_point
        if params is None:
            return None
        return next((trial for trial in self.trials if trial.state == "complete" and _has(trial, params)), None)

    # Slots

    def _n_slots(self) -> int:
        """`sweep.trials`, or as many as the sampler had filled when it ran out."""
        if not self.study.is_exhausted:
            return self.model.n_trials
        return min(self.model.n_trials, self._slot_after_all())

    def _slot_after_all(self) -> int:
        return max((trial.slot for trial in list(self.storage.trials.values())), default=-1) + 1

    def _holds_slot(self, trial: Trial) -> bool:
        """A transient failure is tried once more by each later command."""
        return trial.state != "killed" and not (trial.is_transient and trial.owner != self.owner)

    def _further_slots(self) -> list[int]:
        """Those beyond `sweep.trials`, which may be too many to list."""
        n_trials = self.model.n_trials
        return sorted({trial.slot for trial in self.trials if trial.slot >= n_trials})

    def _first_slot_outside(self, taken: set[int]) -> int | None:
        slots = chain(range(self._n_slots()), self._further_slots())
        return next((slot for slot in slots if slot not in taken), None)

    def _wanted(self) -> list[dict[str, Any]]:
        """The parameters that must be tried, and have not been."""
        trials, wanted = self.trials, [*self.storage.facts.get("again", []), *self.asked_points]
        return [params for params in wanted if not any(_has(trial, params) for trial in trials)]

    @property
    def remaining(self) -> int:
        trials, n_slots = self.trials, self._n_slots() + len(self._further_slots())
        n_finished = len({trial.slot for trial in trials if trial.state != "running" and self._holds_slot(trial)})
        n_unused = n_slots - len({trial.slot for trial in trials})
        n_asked_for = len(self._wanted()) + len(self.storage.waiting)
        return n_slots - n_finished + max(n_asked_for - n_unused, 0)

    # Claiming a trial

    def _refresh(self) -> None:
        self.storage.refresh()
        if not self.has_users_sampler:
            return
        patiently(self.study.read_exhaustion, STORE)
        # Another command's sampler began with the same seed, and this one would only repeat its points.
        if not self.is_reseeded and any(trial.owner != self.owner for trial in self.trials):
            self.study.sampler.reseed_rng()
            self.is_reseeded = True

    def _claim(self) -> _Claim | None:
        """Safe to repeat, at whichever call to the storage it was cut short."""
        self._refresh()
        if self.storage.waiting:
            trial: Trial | None = self._take_waiting(self.storage.waiting[0])
        else:
            trial = self._enqueue_next()
        if trial is None:
            return None
        self.rules.learn(self.trials)
        asked = self.study.ask()
        trial.number = asked.number
        if not trial.reason:
            trial.params = self.study.suggest(asked)
        if trial.origin == DEFAULTS and not is_default(self.model, trial.params):
            trial.origin = NEAR_DEFAULTS
        trial.state, trial.owner, trial.settings = "running", self.owner, trial_settings(self.model, trial.params)
        self.storage.write(trial)
        self.storage.active.add(trial.number)
        self.storage.remember(trial)
        self.storage.waiting = self.storage.waiting[1:]
        return _Claim(trial, asked, trial.reason or self._reason_to_give_up(trial.slot))

    def _take_waiting(self, waiting: FrozenTrial) -> Trial:
        """One that the user has queued, or one of ours that a kill left there. One that cannot run has a reason."""
        if ATTRIBUTE in waiting.system_attrs:
            trial = Trial.of(waiting)
        else:
            slot = self._first_slot_outside({trial.slot for trial in self.trials})
            slot = self._slot_after_all() if slot is None else slot
            trial = Trial(slot, self.owner, {}, "waiting", origin=QUEUED, number=waiting.number)
            self.storage.write(trial)
        if trial.origin == QUEUED:
            try:
                self.study.fix(trial, self.model.space.params(waiting.system_attrs.get(FIXED, {})))
            except UserError as error:
                trial.reason = f"it was queued, but {error}"
        return trial

    def _enqueue_next(self) -> Trial | None:
        """Another attempt in a slot that was cut short, the defaults, what the user asked for, or the sampler's."""
        trials, wanted = self.trials, self._wanted()
        free = self._first_slot_outside({trial.slot for trial in trials if self._holds_slot(trial)})
        if free is None and not wanted:
            return None
        trial = Trial(self._slot_after_all() if free is None else free, self.owner, {}, "waiting")
        attempts = [earlier for earlier in trials if earlier.slot == trial.slot]
        if attempts:
            trial.origin = attempts[0].origin
            self.study.enqueue(trial, attempts[0].params, attempts[0])
            return trial
        fixed, defaults = {}, self.default_point
        if free is not None and defaults is not None and not any(_has(earlier, defaults) for earlier in trials):
            fixed, trial.origin = defaults, DEFAULTS
        elif wanted:
            fixed, trial.origin = wanted[0], ASKED
        elif self.sweep.sampler in ("tpe", "gp"):
            tried = [earlier.params for earlier in trials]
            fixed = near_promising(promising_point(self.model), self.model.space, trial.slot, tried, self.seed)
        self.study.enqueue(trial, fixed)
        return trial

    def _reason_to_give_up(self, slot: int) -> str:
        killed = [trial for trial in self.trials if trial.slot == slot and trial.state == "killed"]
        if not _is_to_blame(killed):
            return ""
        return f"given up after {len(killed)} attempts; the last time {killed[-1].reason}"

    # Running it

    def run_trial(self, worker: FitWorker) -> None:
        """Run the next trial. If other commands hold all that are left, wait a little."""
        storage = self.storage
        with storage.lock(), self.study.blaming_the_sampler():
            claim = patiently(self._claim, STORE)
        if claim is None:
            time.sleep(0.3 if self.remaining else 0)
            return
        trial, run = claim.trial, storage.runs.open(claim.trial, new=True)
        was_asked_for = trial.origin in (DEFAULTS, NEAR_DEFAULTS, ASKED, QUEUED)  # these run to their end
        reporter = Reporter(claim.asked, self.steps, self.rules, may_stop=not was_asked_for)
        callback = CurveCallback(
            storage.stores.experiment, run, reporter.after_epoch, is_logged=storage.runs.logs_curves
        )
        try:
            if claim.refusal:
                raise FitFailed(claim.refusal)
            self._validate(trial, worker, callback, reporter)
        except WorkerDied as error:
            if worker.closed:
                raise
            trial.state, trial.reason = "killed", str(error)
        except RetryableError:
            raise
        except (FitFailed, UserError) as error:
            trial.state, trial.reason = "failed", str(error)
            trial.is_transient = isinstance(error, FitFailed) and error.is_transient
        trial.curve = callback.curve
        with storage.lock():
            with self.study.blaming_the_sampler():
                patiently(lambda: self.study.tell_of(trial, self.sweep.against), STORE)
            storage.runs.close(trial, run, callback.logged)
            storage.remember(trial)
            storage.active.discard(trial.number)

    def _validate(self, trial: Trial, worker: FitWorker, callback: CurveCallback, reporter: Reporter) -> None:
        validation = Validation(self.model, self.model.candidate(trial.params), self.pretraining)
        trial.scores, trial.pretraining = validation.scores, validation.pretraining_runs
        trial.trained_by = validation.trained_by
        for _ in validation.on(self.unit.tuning, worker, callback):
            trial.trained_by = validation.trained_by
            reason = reporter.after_split(trial.scores)
            if reason:
                trial.state, trial.reason = "pruned", reason
                return
        if callback.stopped:
            trial.state, trial.reason = "pruned", callback.stopped
            return
        trial.state, trial.metrics, trial.pooled = "complete", validation.metrics(), validation.pooled()
        trial.costs = validation.costs()
