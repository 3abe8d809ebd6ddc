"""A study's MLflow experiment. Every write is safe to repeat, and what a user deleted stays deleted."""

from p300lit.tracking.mlflow_adapter import quietly

# isort: split
import json
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from p300lit.tracking.experiments import KEY, OWNER, WORKSPACE, Home, RunIndex, our_runs, tracking_uri
from p300lit.tracking.outages import connect, patiently
from p300lit.tracking.shared_code import sharing_code
from p300lit.tracking.workspace import Workspace

__all__ = ["OWNER", "STATUS", "Experiment", "RunRef", "Series", "tracking_uri"]

T = TypeVar("T")
Series = Mapping[str, Iterable[tuple[int, float]]]
STORE = "The MLflow store"
PARENT, SUPERSEDED, COLOUR = "mlflow.parentRunId", "superseded", "mlflow.runColor"
STATUS = {"complete": "FINISHED", "pruned": "FINISHED", "failed": "FAILED", "killed": "KILLED"}


@dataclass
class RunRef:
    """What is known here of one MLflow run."""

    id: str
    status: str
    started: int
    owner: str = ""
    search: str = ""  # a trial's Optuna study
    parent: str = ""
    winner: bool = False
    superseded: bool = False
    deleted: bool = False  # nothing is written to it
    name: str = ""
    model: str = ""
    has_colour: bool = False
    artifacts: str = ""  # their URI


def _ref(run: Run) -> RunRef:
    info, tags = run.info, run.data.tags
    texts = (tags.get(name, "") for name in (OWNER, "optuna_study", PARENT))
    ref = RunRef(info.run_id, info.status, info.start_time, artifacts=info.artifact_uri or "")
    ref.owner, ref.search, ref.parent = texts
    ref.winner, ref.superseded = tags.get("winner") == "true", SUPERSEDED in tags
    ref.deleted = info.lifecycle_stage != "active"
    ref.name, ref.model, ref.has_colour = info.run_name or "", tags.get("model", ""), COLOUR in tags
    return ref


def as_text(value: Any) -> str:
    return (value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, sort_keys=True))[:5000]


def _is_gone(error: MlflowException) -> bool:
    return "must be in the 'active' state" in str(error) or error.error_code == "RESOURCE_DOES_NOT_EXIST"


class Experiment:
    """Runs are found by a key of ours, so that a resumed study meets the ones that it made, deleted or not.

    With `rebuild`, deleted runs are restored, and those that are gone for good count as never made.
    """

    def __init__(self, workspace: Workspace, uri: str | None, name: str, *, rebuild: bool = False) -> None:
        self.workspace, self.name, self.rebuild, self.is_shared = workspace, name, rebuild, bool(uri)
        with quietly():
            connect(lambda: self._connect(uri), f"{STORE} {uri or workspace.root / 'mlflow.db'}")
        self.known: dict[str, RunRef] = {}
        self.lacks_artifacts = False  # whether some were found damaged, so that all are to be logged again
        self._doubles: set[str] = set()  # runs whose key a later run has too
        self.call(self._search)
        if rebuild:
            self._restore()
        else:
            gone = {key: RunRef(run, "FINISHED", 0, deleted=True) for run, key in self.index.keys.items()}
            self.known = gone | self.known

    def _connect(self, uri: str | None) -> None:
        home = Home(self.workspace, uri, self.name)
        with self.workspace.lock("experiments"):
            found = home.ensure()
        self.client, self.id, self.title = home.client, found.experiment_id, found.name
        self.index, self.deleted = RunIndex(home.folder, found), found.lifecycle_stage != "active"

    @property
    def logs_again(self) -> bool:
        """Whether finished runs get their contents once more."""
        return self.rebuild or self.lacks_artifacts

    def call(self, action: Callable[[], T]) -> T:
        with quietly():
            return patiently(action, STORE)

    def write(self, run: RunRef, action: Callable[[], T]) -> T | None:
        """Nothing is done if the run is deleted, which may happen at any moment."""
        try:
            return None if run.deleted else self.call(action)
        except MlflowException as error:
            if not _is_gone(error):
                raise
        run.deleted = True
        return None

    def write_artifacts(self, run: RunRef, action: Callable[[], T]) -> T | None:
        """A `write` of the run's files or its logged model. Two commands that finish the same run take turns."""
        with self.workspace.lock(f"artifacts {run.id}"):
            return self.write(run, action)

    def _search(self, query: str = "") -> None:
        found: dict[str, list[RunRef]] = {}
        for run in our_runs(self.client, self.id, query):
            if not self.is_shared or run.data.tags.get(WORKSPACE) in (None, self.workspace.id):
                found.setdefault(run.data.tags[KEY], []).append(_ref(run))
        for key, runs in found.items():
            *doubles, last = sorted(runs, key=lambda run: (not run.deleted, run.started))
            vars(self.known.setdefault(key, last)).update(vars(last))  # in place, since others hold it
            self._doubles |= {run.id for run in doubles}
        self.index.add({run.id: key for key, runs in found.items() for run in runs})

    def _restore(self) -> None:
        client = self.client

        def set_stage(run: str, stage: str) -> None:
            if client.get_run(run).info.lifecycle_stage != stage:
                (client.restore_run if stage == "active" else client.delete_run)(run)

        def restore_experiment() -> None:
            if client.get_experiment(self.id).lifecycle_stage != "active":
                client.restore_experiment(self.id)

        self.call(restore_experiment)
        self.deleted = False
        for run in self.known.values():
            if run.deleted:
                self.call(partial(set_stage, run.id, "active"))
                run.deleted = False
        for double in self._doubles:
            self.call(partial(set_stage, double, "deleted"))

    def find(self, key: str) -> RunRef | None:
        """The run as the store has it now. `key` is of our making, and holds no text of the user's."""
        if not (self.deleted or (key in self.known and self.known[key].deleted)):
            self.call(lambda: self._search(f"tags.`{KEY}` = '{key}'"))
        return self.known.get(key)

    def ensure(self, key: str, name: str, tags: Mapping[str, Any], *, new: bool = False) -> RunRef:
        """The run with this key, created if need be. With `new`, the caller knows that there is none."""
        unsure = not new

        def attempt() -> RunRef:
            nonlocal unsure
            if unsure:
                self._search(f"tags.`{KEY}` = '{key}'")
            unsure = True  # an attempt whose answer is lost may still have created the run
            if key not in self.known:
                texts = {label: as_text(value) for label, value in tags.items()}
                texts |= {KEY: key} | ({WORKSPACE: self.workspace.id} if OWNER in tags else {})
                self.known[key] = _ref(self.client.create_run(self.id, tags=texts, run_name=name))
                self.index.add({self.known[key].id: key})
            return self.known[key]

        if key in self.known:
            return self.known[key]
        nowhere = RunRef("", "RUNNING", 0, deleted=self.deleted)
        with self.workspace.lock("runs"):
            run = self.write(nowhere, attempt)
            if run:
                return run
        self.deleted = True
        return self.known.setdefault(key, nowhere)

    def children(self, key: str) -> list[RunRef]:
        """The runs under the one with this key, or under one that had the key before."""
        return [run for run in list(self.known.values()) if self.index.keys.get(run.parent) == key]

    def log(
        self,
        run: RunRef,
        *,
        params: Mapping[str, Any] | None = None,
        metrics: Mapping[str, Any] | None = None,
        series: Series | None = None,
        tags: Mapping[str, Any] | None = None,
        model: str | None = None,
    ) -> None:
        """Write in as few batches as MLflow allows. Of `metrics`, only numbers count, also for a logged `model`."""
        now, numbers = int(time.time() * 1000), (metrics or {}).items()
        points = [Metric(k, v, now, 0, model_id=model) for k, v in numbers if isinstance(v, int | float)]
        # A point's time follows from its step, which makes a second write of it a duplicate that MLflow drops.
        points += [Metric(k, v, run.started + step, step) for k, line in (series or {}).items() for step, v in line]
        pairs = [Param(key, as_text(value)) for key, value in (params or {}).items()]
        labels = [RunTag(key, as_text(value)) for key, value in (tags or {}).items()]
        while points or pairs or labels:
            self.write(run, partial(self._log_batch, run, points[:800], pairs[:100], labels[:100]))
            points, pairs, labels = points[800:], pairs[100:], labels[100:]
        if tags and not run.deleted:
            run.winner = as_text(tags.get("winner", run.winner)) == "true"
            run.parent = tags.get(PARENT, run.parent)

    def _log_batch(self, run: RunRef, points: list[Metric], pairs: list[Param], labels: list[RunTag]) -> None:
        try:
            self.client.log_batch(run.id, points, pairs, labels)
        except MlflowException as error:
            if "Changing param values" not in str(error):
                raise
            # The run's key fixes its settings, so they are only spelled differently, such as in another order.
            held = self.client.get_run(run.id).data.params
            self.client.log_batch(run.id, points, [pair for pair in pairs if pair.key not in held], labels)

    def set_status(self, run: RunRef, status: str) -> None:
        update = self.client.update_run if status == "RUNNING" else self.client.set_terminated
        self.write(run, lambda: update(run.id, status))
        run.status = status

    def take_over(self, run: RunRef, owner: str) -> None:
        """Mark the run as one that `owner` is working on."""
        self.log(run, tags={OWNER: owner, WORKSPACE: self.workspace.id, "state": "running"})
        run.owner = owner
        self.set_status(run, "RUNNING")

    def close(self, run: RunRef, state: str, tags: Mapping[str, Any] | None = None, **logged: Any) -> None:
        """`state` is complete, pruned, failed or killed; MLflow's own status has no word for pruned."""
        self.log(run, tags={**(tags or {}), "state": state}, **logged)
        self.set_status(run, STATUS[state])

    def close_abandoned(self, leaving: str = "") -> None:
        """Mark as killed the runs whose owner is dead, or is `leaving`."""
        for key, run in list(self.known.items()):
            if (
                run.status == "RUNNING"
                and run.owner
                and not run.deleted
                and (run.owner == leaving or not self.workspace.is_alive(run.owner))
            ):
                owner, now = run.owner, self.find(key)
                if now and now.status == "RUNNING" and now.owner == owner:
                    self.close(now, "killed")

    def mark_superseded(self, current: Iterable[str]) -> None:
        """Tag the runs of all models but those with these keys, so that a view can leave them out."""
        keys = set(current)
        for key, run in list(self.known.items()):
            model = self.index.keys.get(run.parent) if run.parent else key
            if model and not key.startswith("pretraining-") and run.superseded != (model not in keys):
                if run.superseded:
                    self.write(run, partial(self._drop_tag, run, SUPERSEDED))
                else:
                    self.log(run, tags={SUPERSEDED: "true"})
                run.superseded = not run.superseded

    def colour_runs(self, colours: Mapping[str, str]) -> None:
        """Give the runs that have no colour that of their model. One that the user has chosen stays."""
        for run in list(self.known.values()):
            if not run.has_colour and run.model in colours:
                self.log(run, tags={COLOUR: colours[run.model]})
                run.has_colour = True

    def _drop_tag(self, run: RunRef, name: str) -> None:
        if name in self.client.get_run(run.id).data.tags:
            self.client.delete_tag(run.id, name)

    def attach(self, run: RunRef, folder: Path) -> None:
        """Add the folder's files to the run's artifacts."""

        def attempt() -> None:
            with sharing_code(self.workspace, folder, run.artifacts):
                self.client.log_artifacts(run.id, str(folder))

        self.write_artifacts(run, attempt)
