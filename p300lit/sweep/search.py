"""One search: claiming trials, and running them on validation data."""

import time
from collections import Counter
from collections.abc import Mapping
from itertools import chain
from typing import Any

from p300lit.errors import RetryableError, UserError
from p300lit.files import seed_from
from p300lit.study.model_plan import ModelPlan
from p300lit.study.units import Unit
from p300lit.sweep.callback import CurveCallback
from p300lit.sweep.objective import Pretrain, Validation
from p300lit.sweep.pruners import Pruner
from p300lit.sweep.samplers import Sampler
from p300lit.sweep.storage import TrialStorage
from p300lit.sweep.trial import ABANDONED, ASKED, DEFAULTS, INTERRUPTED, KEPT, NEAR_DEFAULTS, QUEUED, Trial
from p300lit.tracking.runs import RunRef
from p300lit.training.fits import FitFailed
from p300lit.training.process import WorkerDied
from p300lit.workers.pool import Worker

MOST_WORKER_DEATHS, MOST_KILLS = 3, 10


def _hopeless(killed: list[Trial]) -> bool:
    """Whether a slot was cut short so often that its trial is the likely cause. Ctrl-C does not count."""
    reasons = Counter(trial.reason for trial in killed)
    deaths = len(killed) - reasons[ABANDONED] - reasons[INTERRUPTED]
    return reasons[ABANDONED] >= MOST_KILLS or deaths >= MOST_WORKER_DEATHS


def _has(trial: Trial, params: Mapping[str, Any]) -> bool:
    return params.items() <= trial.params.items()


class Search:
    """`unit` is the first of those that take their parameters from this search."""

    def __init__(self, model: ModelPlan, unit: Unit, storage: TrialStorage, pretrain: Pretrain) -> None:
        self.model, self.unit, self.storage, self.pretrain = model, unit, storage, pretrain
        self.sweep = model.study.sweep
        self.sampler = Sampler(model.space, self.sweep, seed_from(model.study.seed, model.name, unit.search))
        self.pruner = Pruner(self.sweep, len(unit.tuning), first_release=model.entry.first_release)
        with storage.lock():
            storage.refresh()

    @property
    def trials(self) -> list[Trial]:
        """Trials that a user asked for, or that were kept, count even beyond `sweep.trials`."""
        found = list(self.storage.trials.values())
        return [t for t in found if t.slot >= 0 and (t.slot < self.model.n_trials or t.origin in (KEPT, ASKED, QUEUED))]

    def _holds_slot(self, trial: Trial) -> bool:
        """A failure that may have passed is tried once more by each later command."""
        return trial.state != "killed" and not (trial.passing and trial.owner != self.storage.stores.owner)

    def _further_slots(self) -> list[int]:
        """Those beyond `sweep.trials`, which may be too many to list."""
        return sorted({trial.slot for trial in self.trials if trial.slot >= self.model.n_trials})

    def _free_slot(self) -> int | None:
        held = {trial.slot for trial in self.trials if self._holds_slot(trial)}
        slots = chain(range(self.model.n_trials), self._further_slots())
        return next((slot for slot in slots if slot not in held), None)

    def _wanted(self) -> list[dict[str, Any]]:
        trials, wanted = self.trials, [*self.storage.facts.get("again", []), *self.model.start_with]
        return [params for params in wanted if not any(_has(trial, params) for trial in trials)]

    @property
    def remaining(self) -> int:
        trials, n_slots = self.trials, self.model.n_trials + len(self._further_slots())
        unfinished = n_slots - len({t.slot for t in trials if t.state != "running" and self._holds_slot(t)})
        unused = n_slots - len({trial.slot for trial in trials})
        return unfinished + max(len(self._wanted()) + len(self.storage.waiting) - unused, 0)

    @property
    def defaults(self) -> Trial | None:
        """The complete trial of the model's defaults, or of the searched values nearest to them."""
        own = self.model.default_params
        return next((t for t in self.trials if own is not None and t.state == "complete" and _has(t, own)), None)

    def run_trial(self, worker: Worker) -> None:
        """Run the next trial. If other commands hold all that are left, wait a little."""
        if (claimed := self._claim()) is None:
            time.sleep(0.3 if self.remaining else 0)
            return
        trial, run = claimed
        callback = CurveCallback(self.storage.stores.experiment, run, self.pruner.poor_curve)
        try:
            if trial.state == "running":
                self._try(trial, worker, callback)
        except WorkerDied as error:
            if worker.closed:
                raise
            trial.state, trial.reason = "killed", str(error)
        except RetryableError:
            raise
        except (FitFailed, UserError) as error:
            trial.state, trial.reason = "failed", str(error)
            trial.passing = isinstance(error, FitFailed) and error.passing
        trial.curve = callback.curve
        self.storage.finish(trial, run, callback.logged)

    def _claim(self) -> tuple[Trial, RunRef] | None:
        with self.storage.lock():
            self.storage.refresh()
            trials, waiting = self.trials, None
            free = self._free_slot()
            if free is None and not (self._wanted() or self.storage.waiting):
                return None
            after_all = max((trial.slot for trial in self.storage.trials.values()), default=-1) + 1
            slot = after_all if free is None else free
            self.sampler.learn(trials)
            self.pruner.learn(trials)
            trial = Trial(slot, self.storage.stores.owner, {})
            if before := [earlier for earlier in trials if earlier.slot == slot]:
                trial.params, trial.origin = before[0].params, before[0].origin
                if _hopeless(killed := [earlier for earlier in before if earlier.state == "killed"]):
                    trial.state = "failed"
                    trial.reason = f"given up after {len(killed)} attempts; the last time {killed[-1].reason}"
            else:
                waiting = self._propose(trial, may_sample=free is not None)
            trial.settings = self.model.trial_settings(trial.params)
            return trial, self.storage.begin(trial, self.model.space.distributions(trial.params), waiting)

    def _propose(self, trial: Trial, *, may_sample: bool) -> int | None:
        """The defaults first, then what the user asked for, then the sampler's. Returns a queued trial's number."""
        fixed: dict[str, Any] = {}
        defaults, waiting, tried = self.model.default_params, None, self.trials
        if may_sample and defaults is not None and not any(_has(earlier, defaults) for earlier in tried):
            fixed, trial.origin = defaults, DEFAULTS
        elif wanted := self._wanted():
            fixed, trial.origin = wanted[0], ASKED
        elif self.storage.waiting:
            waiting, trial.origin = min(self.storage.waiting), QUEUED
            try:
                fixed = self.model.space.params(self.storage.waiting[waiting])
            except UserError as error:
                trial.state, trial.reason = "failed", f"it was queued, but {error}"
                return waiting
        elif self.sweep.sampler in ("tpe", "gp"):
            fixed = self.sampler.around(self.model.promising, trial.slot, [earlier.params for earlier in tried])
        trial.params = self.sampler.propose(trial.slot, [earlier.params for earlier in tried], fixed)
        if trial.origin == DEFAULTS and not self.model.are_defaults(trial.params):
            trial.origin = NEAR_DEFAULTS
        return waiting

    def _try(self, trial: Trial, worker: Worker, callback: CurveCallback) -> None:
        validation = Validation(self.model, self.model.candidate(trial.params), self.pretrain)
        trial.scores, trial.pretraining = validation.scores, validation.pretraining
        if trial.origin in (DEFAULTS, NEAR_DEFAULTS, ASKED, QUEUED):  # these were asked for, so they run to their end
            callback.is_poor = None
        trial.trained_by = validation.trained_by
        for _ in validation.on(self.unit.tuning, worker, callback):
            trial.trained_by = validation.trained_by
            unfinished = callback.is_poor and len(trial.scores) < len(self.unit.tuning)
            if unfinished and (reason := self.pruner.poor_scores(trial.scores)):
                trial.state, trial.reason = "pruned", reason
                return
        if callback.stopped:
            trial.state, trial.reason = "pruned", callback.stopped
        else:
            trial.state, trial.metrics, trial.pooled = "complete", validation.metrics(), validation.pooled()
            trial.costs = validation.costs()
