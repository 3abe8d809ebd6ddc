"""The MLflow run of each trial. It follows from what Optuna has stored, and is mended from that after a crash."""

from collections.abc import Mapping
from typing import Any

from p300lit.sweep.trial import Trial
from p300lit.tracking.curves import curve_series
from p300lit.tracking.descriptions import PRETRAINING_RUNS, describe_run
from p300lit.tracking.runs import STATUS, Experiment, RunRef


class TrialRuns:
    """The runs of the trials of the Optuna study `search`.

    `facts` has its `token` and `signature`, and the `tags` and `title` of its runs.
    """

    def __init__(self, experiment: Experiment, search: str, facts: Mapping[str, Any]) -> None:
        self.experiment, self.search, self.facts = experiment, search, facts
        self.logs_curves: bool = facts.get("logs_curves", True)

    def _key(self, trial: Trial) -> str:
        return f"trial-{self.facts['token']}-{trial.number}"

    def run_of(self, trial: Trial, *, new: bool = False) -> RunRef:
        tags = self.facts["tags"] | {"stage": "trial", "state": "running", "trial": trial.number}
        tags["optuna_study"] = self.search
        parent = self.experiment.known.get(self.facts["signature"])
        if parent:
            tags["mlflow.parentRunId"] = parent.id
        return self.experiment.ensure(self._key(trial), f"{self.facts['title']} trial {trial.number}", tags, new=new)

    def open(self, trial: Trial, *, new: bool = False) -> RunRef:
        run = self.run_of(trial, new=new)
        self.experiment.log(run, params=trial.settings)
        return run

    def close(self, trial: Trial, run: RunRef, logged_epochs: int) -> None:
        curve = curve_series(trial.curve, logged_epochs) if self.logs_curves else {}
        series = {**curve, "repeat_score": enumerate(trial.scores, 1)}
        metrics = {}
        if trial.state == "complete":
            costs = {f"cost_{name}": value for name, value in trial.costs.items()}
            metrics = trial.metrics | costs | {"score": trial.value}
        tags = {"reason": trial.reason, "origin": trial.origin, PRETRAINING_RUNS: " ".join(trial.pretraining)}
        tags["trained_by"] = trial.trained_by
        tags = {key: text for key, text in tags.items() if text}
        if trial.pretraining:
            describe_run(self.experiment, run, pretraining=trial.pretraining)
        self.experiment.close(run, trial.state, tags, metrics=metrics, series=series)

    def mend(self, trial: Trial) -> None:
        """Give a trial that has ended a run in the same state."""
        if self.facts["signature"] not in self.experiment.known:  # an old revision, recorded in another MLflow store
            return
        run, wanted = self.experiment.known.get(self._key(trial)), STATUS[trial.state]
        if run is None or run.status != wanted:
            run = self.experiment.find(self._key(trial))
        if run is None or run.status != wanted:
            self.close(trial, self.open(trial), 0)
