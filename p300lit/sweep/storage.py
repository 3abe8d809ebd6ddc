"""One search's trials, kept in step in Optuna and MLflow.

Optuna holds the truth. A trial's MLflow run follows from what is stored there, and is mended from it after a crash.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self, TypeVar, get_args

import optuna
from optuna.distributions import BaseDistribution
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import FrozenTrial, TrialState

from p300lit.study.model_plan import ModelPlan
from p300lit.study.schema import Objective
from p300lit.sweep.trial import ABANDONED, ATTRIBUTE, INTERRUPTED, OPTUNA_STATE, Trial
from p300lit.tracking.outages import patiently
from p300lit.tracking.runs import STATUS, RunRef, Series
from p300lit.tracking.stores import Stores
from p300lit.tracking.trials import STORE, claim_search
from p300lit.training.hooks import Curve

T = TypeVar("T")
_RESULT_NAMES = {"train_loss", "val_loss", "score", "overlap", "fit_seconds"}
_RESULT_NAMES |= {f"val_{metric}" for metric in get_args(Objective)}


def curve_series(curve: Curve, start: int = 0) -> Series:
    series: dict[str, list[tuple[int, float]]] = {}
    for epoch in range(start, len(curve)):
        for name, value in curve[epoch].items():
            series.setdefault(_metric_name(name), []).append((epoch + 1, value))
    return series


def _metric_name(logged: str) -> str:
    """What a module logs keeps its name, unless a run's results may have the same."""
    name = re.sub(r"[^\w./ -]|\.\.|//|^[./]|[./]$", "_", logged)[:200]
    is_taken = name in _RESULT_NAMES or name.startswith(("test_", "repeat_", "cost_", "source_", "n_"))
    return f"epoch_{name}" if is_taken else name


def _values(trial: Trial, facts: Mapping[str, Any]) -> list[float] | None:
    cost = [trial.costs.get(facts["against"], 0.0)] if facts.get("against") else []
    return [trial.value, *cost] if trial.state == "complete" else None


def _frozen(trial: Trial, distributions: dict[str, BaseDistribution], facts: Mapping[str, Any]) -> FrozenTrial:
    return optuna.trial.create_trial(
        state=TrialState.RUNNING if trial.state == "running" else OPTUNA_STATE.get(trial.state, TrialState.FAIL),
        values=_values(trial, facts),
        params=trial.params,
        distributions=distributions,
        user_attrs={"reason": trial.reason} if trial.reason else {},
        system_attrs={ATTRIBUTE: asdict(trial)},
    )


@dataclass(frozen=True)
class Start:
    """What a new Optuna study begins with. `token` is that of a deleted one, whose runs it takes over."""

    trials: list[Trial]
    token: str = ""
    again: list[dict[str, Any]] = field(default_factory=list)  # parameters of pruned trials that must now finish
    offered: int = 0  # how many trials the earlier revisions had
    is_restored: bool = False  # whether the trials are those of this very search, which Optuna had lost


class TrialStorage:
    """Call `refresh` and `begin` while holding `lock`, so that commands which share a search take turns."""

    def __init__(self, stores: Stores, name: str, facts: Mapping[str, Any]) -> None:
        """`facts` has the search's `token`, and the `tags` and `title` of its runs."""
        self.stores, self.name, self.facts = stores, name, facts
        self.id = self._call(lambda: stores.storage.get_study_id_from_name(name))
        self.trials: dict[int, Trial] = {}
        self.active: set[int] = set()
        self.waiting: dict[int, dict[str, Any]] = {}  # the parameters of trials that a user has queued, by number
        self.strangers: set[int] = set()  # trials that another program ran

    @classmethod
    def create(
        cls, stores: Stores, name: str, model: ModelPlan, facts: Mapping[str, Any], start: Callable[[str], Start]
    ) -> Self:
        """Open the Optuna study of this name. If need be it is created, with what `start` gives for the name."""
        sweep = model.study.sweep
        facts = {**facts, "against": sweep.against}

        def fill(taken: str, number: int) -> dict[str, Any]:
            first, storage = start(taken), stores.storage
            there = sum(ATTRIBUTE in trial.system_attrs for trial in storage.get_all_trials(number, deepcopy=False))
            for trial in first.trials[there:]:
                storage.create_new_trial(number, _frozen(trial, model.space.distributions(trial.params), facts))
            return {"again": first.again} | ({"token": first.token} if first.token else {})

        name, stored = claim_search(stores.workspace, stores.storage, name, sweep.directions, facts, fill)
        return cls(stores, name, {**stored, **facts})

    @staticmethod
    def stored_trials(stores: Stores, signature: str, title: str) -> list[Trial]:
        """The trials of one search of any revision, whole."""
        wanted, storage = {"signature": signature, "title": title, "workspace": stores.workspace.id}, stores.storage
        studies = patiently(storage.get_all_studies, STORE)
        names = [s.study_name for s in studies if wanted.items() <= s.system_attrs.get(ATTRIBUTE, {}).items()]
        found = [t for name in names for t in storage.get_all_trials(storage.get_study_id_from_name(name))]
        return [Trial.of(frozen) for frozen in found if ATTRIBUTE in frozen.system_attrs]

    @staticmethod
    def settle_all(stores: Stores, study: str) -> None:
        """End the trials that nobody works on, in every search that the study ever had."""
        for frozen in patiently(stores.storage.get_all_studies, STORE):
            facts = frozen.system_attrs.get(ATTRIBUTE, {})
            if (facts.get("study"), facts.get("workspace")) == (study, stores.workspace.id):
                storage = TrialStorage(stores, frozen.study_name, facts)
                with storage.lock():
                    storage.refresh()

    def _call(self, action: Callable[[], T]) -> T:
        return patiently(action, STORE)

    def lock(self) -> AbstractContextManager[None]:
        return self.stores.workspace.lock(f"search {self.name}")

    def refresh(self) -> None:
        """Learn of other commands' trials, end those whose owner has gone, and mend their runs."""
        stores, waiting = self.stores, {}
        for frozen in self._call(lambda: stores.storage.get_all_trials(self.id, deepcopy=False)):
            known = self.trials.get(frozen.number)
            if frozen.number in self.active or (known and known.state != "running"):
                continue
            if ATTRIBUTE not in frozen.system_attrs:
                if frozen.state == TrialState.WAITING:
                    waiting[frozen.number] = frozen.system_attrs.get("fixed_params", {})
                else:
                    self.strangers.add(frozen.number)
                continue
            trial = Trial.of(frozen)
            if trial.state != "running":
                self._mend_run(trial)
                self._remember(trial)
            elif trial.owner == stores.owner or not stores.workspace.is_alive(trial.owner):
                trial.state, trial.reason = ("killed", INTERRUPTED if trial.owner == stores.owner else ABANDONED)
                self._end_in_optuna(trial)
                self._mend_run(trial)
                self._remember(trial)
            else:
                self._remember(trial)
        self.waiting = waiting

    def _remember(self, trial: Trial) -> None:
        """Keep only what sampling, pruning and importance need, so that many trials take little memory."""
        curve = [{"val_auc": point["val_auc"]} for point in trial.curve if "val_auc" in point]
        self.trials[trial.number] = replace(trial, settings={}, metrics={}, curve=curve, pretraining=[])

    def begin(self, trial: Trial, distributions: dict[str, BaseDistribution], waiting: int | None = None) -> RunRef:
        """Enter a new trial in both stores, or take up the queued one with the number `waiting`."""
        storage = self.stores.storage

        def take_up(number: int) -> int:
            identifier = storage.get_trial_id_from_study_id_trial_number(self.id, number)
            storage.set_trial_system_attr(identifier, ATTRIBUTE, asdict(trial))  # first: it is ours from here on
            for name in trial.params.keys() - storage.get_trial_params(identifier).keys():
                own = distributions[name]
                storage.set_trial_param(identifier, name, own.to_internal_repr(trial.params[name]), own)
            storage.set_trial_state_values(identifier, TrialState.RUNNING)
            return identifier

        if waiting is None:
            template = _frozen(replace(trial, state="running"), distributions, self.facts)
            identifier = self._call(lambda: storage.create_new_trial(self.id, template))
        else:
            identifier = self._call(lambda: take_up(waiting))
            del self.waiting[waiting]
        trial.number = self._call(lambda: storage.get_trial_number_from_id(identifier))
        self.active.add(trial.number)
        self._remember(trial)
        run = self.run_of(trial, new=True)
        self.stores.experiment.log(run, params=trial.settings)
        return run

    def finish(self, trial: Trial, run: RunRef, logged_epochs: int) -> None:
        with self.lock():
            self._end_in_optuna(trial)
            self._close_run(trial, run, logged_epochs)
            self._remember(trial)
            self.active.discard(trial.number)

    def _end_in_optuna(self, trial: Trial) -> None:
        storage = self.stores.storage

        def write() -> None:
            number = storage.get_trial_id_from_study_id_trial_number(self.id, trial.number)
            with suppress(UpdateFinishedTrialError):
                storage.set_trial_system_attr(number, ATTRIBUTE, asdict(trial))
                if trial.reason:
                    storage.set_trial_user_attr(number, "reason", trial.reason)
                values = _values(trial, self.facts)
                storage.set_trial_state_values(number, OPTUNA_STATE.get(trial.state, TrialState.FAIL), values)

        self._call(write)

    def _key(self, trial: Trial) -> str:
        return f"trial-{self.facts['token']}-{trial.number}"

    def run_of(self, trial: Trial, *, new: bool = False) -> RunRef:
        experiment = self.stores.experiment
        tags = self.facts["tags"] | {"stage": "trial", "state": "running", "trial": trial.number}
        tags["optuna_study"] = self.name
        if parent := experiment.known.get(self.facts["signature"]):
            tags["mlflow.parentRunId"] = parent.id
        return experiment.ensure(self._key(trial), f"{self.facts['title']} trial {trial.number}", tags, new=new)

    def _mend_run(self, trial: Trial) -> None:
        experiment, wanted = self.stores.experiment, STATUS[trial.state]
        if self.facts["signature"] not in experiment.known:  # an old revision, recorded in another MLflow store
            return
        run = experiment.known.get(self._key(trial))
        if run is None or run.status != wanted:
            run = experiment.find(self._key(trial))
        if run is None or run.status != wanted:
            run = self.run_of(trial)
            experiment.log(run, params=trial.settings)
            self._close_run(trial, run, 0)

    def _close_run(self, trial: Trial, run: RunRef, logged_epochs: int) -> None:
        series = {**curve_series(trial.curve, logged_epochs), "repeat_score": enumerate(trial.scores, 1)}
        costs = {f"cost_{name}": value for name, value in trial.costs.items()}
        metrics = trial.metrics | costs | {"score": trial.value} if trial.state == "complete" else {}
        tags = {"reason": trial.reason, "origin": trial.origin, "pretraining_runs": " ".join(trial.pretraining)}
        tags["trained_by"] = trial.trained_by
        tags = {key: text for key, text in tags.items() if text}
        self.stores.experiment.close(run, trial.state, tags, metrics=metrics, series=series)
