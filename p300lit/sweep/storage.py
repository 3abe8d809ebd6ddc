"""What Optuna's storage holds of one search, and putting it right after a crash.

Beside what Optuna records, each trial has one system attribute with our own record of it, a `Trial`.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import FrozenTrial, TrialState, create_trial

from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.steps import Steps
from p300lit.sweep.trial import ABANDONED, ATTRIBUTE, INTERRUPTED, Trial
from p300lit.sweep.trial_runs import TrialRuns
from p300lit.tracking.outages import patiently
from p300lit.tracking.stores import Stores
from p300lit.tracking.trials import STORE, claim_search, searches_of


@dataclass(frozen=True)
class FirstTrials:
    """What a new Optuna study begins with. `token` is that of a deleted one, whose runs it takes over."""

    trials: list[Trial]
    token: str = ""
    again: list[dict[str, Any]] = field(default_factory=list)  # parameters of pruned trials that must now finish
    offered: int = 0  # how many trials the earlier revisions had
    is_restored: bool = False  # whether the trials are those of this very search, which Optuna had lost


class TrialStorage:
    """One search's trials in Optuna's storage.

    Call `refresh` and start trials while holding `lock`, so that commands which share a search take turns.
    """

    def __init__(self, stores: Stores, name: str, facts: Mapping[str, Any]) -> None:
        self.stores, self.name, self.facts = stores, name, facts
        self.id = patiently(lambda: stores.storage.get_study_id_from_name(name), STORE)
        self.runs = TrialRuns(stores.experiment, name, facts)
        self.trials: dict[int, Trial] = {}
        self.active: set[int] = set()  # the trials that this command is running
        self.waiting: list[FrozenTrial] = []  # in the order in which `ask` will give them
        self.foreign_trials: set[int] = set()  # the numbers of those that another program ran

    @classmethod
    def create(
        cls,
        stores: Stores,
        name: str,
        model: ModelPlan,
        steps: Steps,
        facts: Mapping[str, Any],
        start: Callable[[str], FirstTrials],
        seed: int,
    ) -> Self:
        """Open the Optuna study of this name. If need be it is created, with what `start` gives for the name.

        A new one also notes the `seed` of its sampler.
        """
        sweep = model.study.sweep

        def fill(taken: str, study_id: int) -> dict[str, Any]:
            first, storage = start(taken), stores.storage
            n_there = sum(ATTRIBUTE in trial.system_attrs for trial in storage.get_all_trials(study_id, deepcopy=False))
            for trial in first.trials[n_there:]:
                storage.create_new_trial(study_id, _as_finished(trial, model, steps))
            return {"again": first.again, "seed": seed} | ({"token": first.token} if first.token else {})

        facts = {**facts, "against": sweep.against}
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
        for frozen in searches_of(stores.workspace, stores.storage, study):
            storage = TrialStorage(stores, frozen.study_name, frozen.system_attrs[ATTRIBUTE])
            with storage.lock():
                storage.refresh()

    def lock(self) -> AbstractContextManager[None]:
        return self.stores.workspace.lock(f"search {self.name}")

    def refresh(self) -> None:
        """Learn of other commands' trials, end those whose owner has gone, and mend their runs."""
        patiently(self._refresh, STORE)

    def _refresh(self) -> None:
        waiting = []
        for frozen in self.stores.storage.get_all_trials(self.id, deepcopy=False):
            known = self.trials.get(frozen.number)
            if frozen.number in self.active or (known and known.state != "running"):
                continue
            if frozen.state == TrialState.WAITING:
                waiting.append(frozen)
            elif ATTRIBUTE not in frozen.system_attrs:
                self.foreign_trials.add(frozen.number)
            elif (trial := Trial.of(frozen)).state == "waiting":  # cut short while it got its parameters
                self.stores.storage.set_trial_state_values(self.id_of(trial), TrialState.WAITING)
                waiting.append(frozen)
            else:
                self._settle(trial)
        self.waiting = waiting

    def _settle(self, trial: Trial) -> None:
        if trial.state == "running" and trial.owner == self.stores.owner:
            self._end_as_killed(trial, INTERRUPTED)
        elif trial.state == "running" and not self.stores.workspace.is_alive(trial.owner):
            self._end_as_killed(trial, ABANDONED)
        if trial.state != "running":
            self.runs.mend(trial)
        self.remember(trial)

    def _end_as_killed(self, trial: Trial, reason: str) -> None:
        trial.state, trial.reason = "killed", reason
        self.fail(trial)

    def fail(self, trial: Trial) -> None:
        """As with Optuna's own stale trials, the sampler is not told."""
        self.write(trial)
        with suppress(UpdateFinishedTrialError):
            self.stores.storage.set_trial_state_values(self.id_of(trial), TrialState.FAIL)

    def id_of(self, trial: Trial) -> int:
        return self.stores.storage.get_trial_id_from_study_id_trial_number(self.id, trial.number)

    def write(self, trial: Trial) -> None:
        """Store our record of the trial, unless Optuna has closed it."""
        storage, trial_id = self.stores.storage, self.id_of(trial)
        with suppress(UpdateFinishedTrialError):
            storage.set_trial_system_attr(trial_id, ATTRIBUTE, trial.record())
            if trial.reason:
                storage.set_trial_user_attr(trial_id, "reason", trial.reason)

    def remember(self, trial: Trial) -> None:
        """Keep only what sampling, pruning and importance need, so that many trials take little memory."""
        curve = [{"val_auc": point["val_auc"]} for point in trial.curve if "val_auc" in point]
        self.trials[trial.number] = replace(trial, settings={}, metrics={}, curve=curve, pretraining=[])


def _as_finished(trial: Trial, model: ModelPlan, steps: Steps) -> FrozenTrial:
    return create_trial(
        state=trial.optuna_state,
        values=trial.objectives(model.study.sweep.against),
        params=trial.params,
        distributions=model.space.distributions(trial.params),
        intermediate_values=steps.values(trial.curve, trial.scores),
        user_attrs={"reason": trial.reason} if trial.reason else {},
        system_attrs={ATTRIBUTE: trial.record()},
    )
