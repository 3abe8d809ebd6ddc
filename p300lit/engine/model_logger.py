"""What one model writes to MLflow besides its trials: its parent run, pretraining, and test results."""

import platform
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from p300lit.analysis.gains import with_gains
from p300lit.analysis.rows import metric_of, model_rows
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import Metrics, ModelResult, ResultRow
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.settings import Data
from p300lit.decoder.decoder import Decoder
from p300lit.engine.final_evaluation import EvaluatedSplit
from p300lit.files import digest, read_json
from p300lit.study.candidate import Candidate
from p300lit.study.model_plan import ModelPlan
from p300lit.study.units import Unit
from p300lit.text import to_csv
from p300lit.tracking.descriptions import as_markdown, describe_run
from p300lit.tracking.models import log_data, log_model, mark_former_winners
from p300lit.tracking.pyfunc import save_model
from p300lit.tracking.runs import OWNER, PARENT, RunRef
from p300lit.tracking.stores import Stores
from p300lit.tracking.views import TRAINING_MODE
from p300lit.training.fits import Fit
from p300lit.training.trainers import joined_trainers

_MOST_LINKS = 30
_PREDICTED = ["subject", "file", "onset", "stimulus", "label"]


@cache
def versions() -> dict[str, str]:
    names = ("p300lit", "torch", "pytorch_lightning", "optuna", "mlflow", "mne", "scikit-learn", "pyriemann", "numpy")
    return {"python": platform.python_version()} | {name: version(name) for name in (*names, "numba")}


def run_metrics(row: ResultRow, objective: str) -> Metrics:
    """A row of results under the names that all runs share. `score` is the objective on validation data."""
    skipped = ("model", "subject", "calibration")
    plain = ("val_", "n_", "fit_", "overlap")
    named = {name if name.startswith(plain) else f"test_{name}": v for name, v in row.items() if name not in skipped}
    return {"score": metric_of(row, f"val_{objective}")} | named


class ModelLogger:
    def __init__(self, model: ModelPlan, stores: Stores, title: str) -> None:
        self.model, self.stores, self.experiment, self.title = model, stores, stores.experiment, title
        self.tags = {"model": model.name, "kind": model.entry.kind, "data": model.plan.dataset.key}
        self.tags |= {"seed": str(model.study.seed), "data_source": model.study.data.source}

    @property
    def is_closed(self) -> bool:
        """Whether MLflow has all of the stored result that the user has not deleted."""
        experiment, signature = self.experiment, self.model.signature
        if experiment.logs_again or experiment.deleted:
            return experiment.deleted
        parent = experiment.known.get(signature)
        result = read_json(StoredStudy(self.stores.workspace, self.model.study.name).path(signature, "result.json"))
        tested = {unit["run"] for unit in result["units"]} if result else set()
        # A run that was restored in the UI lacks what happened while it was deleted.
        behind = any(run.id in tested and not (run.winner or run.deleted) for run in list(experiment.known.values()))
        return parent is not None and (parent.deleted or parent.status == "FINISHED") and not behind

    def open(self) -> None:
        tags = self.tags | {"stage": "model", "subject": "all"} | {f"version.{k}": v for k, v in versions().items()}
        self.parent = self._start(self.model.signature, self.title, tags, self.model.definition)
        self._log_data(self.parent, self.model.plan.dataset, "training")
        for child in self.experiment.children(self.model.signature):
            if child.parent != self.parent.id:
                self.experiment.log(child, tags={PARENT: self.parent.id})
            if child.winner and self.experiment.rebuild:  # it may have lost while it was deleted
                self.experiment.log(child, tags={"winner": "false"})
        with self._artifacts(self.parent) as folder:
            text = yaml.safe_dump(self.model.study.resolved(), sort_keys=False, allow_unicode=True)
            (folder / "study.yaml").write_text(text, encoding="utf-8")

    def _start(self, key: str, name: str, tags: Mapping[str, Any], params: Mapping[str, Any]) -> RunRef:
        run = self.experiment.ensure(key, name, {**tags, OWNER: self.stores.owner, "state": "running"})
        if (run.owner, run.status) != (self.stores.owner, "RUNNING"):
            self.experiment.take_over(run, self.stores.owner)
        self.experiment.log(run, params=params)
        return run

    def _child(self, key: str, name: str, tags: Mapping[str, Any], params: Mapping[str, Any]) -> RunRef:
        return self._start(key, f"{self.title} {name}", {**self.tags, **tags, PARENT: self.parent.id}, params)

    def _log_data(self, run: RunRef, dataset: Dataset, context: str) -> None:
        is_of_study, files = dataset is self.model.plan.dataset, [file["name"] for file in dataset.survey.files]
        if is_of_study or not self.model.base.transfer:
            data: Data | None = self.model.study.data
        else:
            data = self.model.base.transfer.data
        if data and data.source != "recordings":
            name: str = data.source
        else:
            name = f"{self.model.study.name} {context} data"
        log_data(self.experiment, run, name, dataset.key, files, context)

    @contextmanager
    def _scratch(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.stores.workspace.cache) as folder:
            yield Path(folder)

    @contextmanager
    def _artifacts(self, run: RunRef) -> Iterator[Path]:
        with self._scratch() as folder:
            yield folder
            self.experiment.attach(run, folder)

    def open_unit(self, unit: Unit, candidate: Candidate) -> RunRef:
        """The run of a unit's test, unless a trial's serves: the parent itself where there is only one unit."""
        if not unit.label:
            return self.parent
        # A run's parameters cannot change, so another winner gets another run.
        key = f"test-{digest(self.model.signature, unit.label, *[candidate.settings()] * self.model.searches)}"
        return self._child(key, unit.label, unit.tags | {"stage": "test"}, candidate.settings())

    def finished_pretraining(self, fit: Fit) -> RunRef | None:
        run = self.experiment.known.get(f"pretraining-{fit.key}")
        if run and self.experiment.logs_again and run.owner != self.stores.owner:
            return None
        if run and (run.deleted or run.status == "FINISHED"):
            return run
        return None

    def open_pretraining(self, fit: Fit, target: str) -> RunRef:
        sources = sorted(set(self.model.sources[1]["subject"].to_numpy()[fit.train]))
        tags = {"stage": "pretraining", "subject": target, "sources": ", ".join(sources)}
        return self._child(
            f"pretraining-{fit.key}", f"pretraining for {target}", tags, {"kind": fit.model.kind, **fit.model.params}
        )

    def close_pretraining(self, run: RunRef, decoder: Decoder, trained_by: str) -> None:
        with self._artifacts(run) as folder:
            decoder.save(folder / "pretrained.p300")
        with self._scratch() as folder:
            save_model(decoder, folder / "model")
            logged = log_model(self.experiment, run, folder / "model", "pretrained")
        self._log_data(run, self.model.sources[0], "pretraining")
        metrics = {f"source_{key}": value for key, value in decoder.estimate.items()}
        self.experiment.close(
            run, "complete", {"trained_by": joined_trainers([trained_by])}, metrics=metrics, model=logged
        )

    def log_test(
        self, run: RunRef, tested: Sequence[EvaluatedSplit], row: ResultRow, decoder: Decoder, tags: Mapping[str, Any]
    ) -> None:
        """Scores on each split, predictions and the model. A trial keeps the validation scores that made it win."""
        metrics = run_metrics(row, self.model.study.sweep.metric)
        if self.model.searches:
            metrics = {
                name: value for name, value in metrics.items() if name != "score" and not name.startswith("val_")
            }
        series: dict[str, list[tuple[int, float]]] = {}
        for step, one in enumerate(tested, 1):
            for side, measured in (("val", one.row["val"]), ("test", one.row["test"])):
                for name in measured.keys() & {"auc", "accuracy", self.model.study.sweep.metric}:
                    series.setdefault(f"repeat_{side}_{name}", []).append((step, measured[name]))
        events = self.model.plan.events[_PREDICTED]
        table = pd.concat(
            events.iloc[t.split.test].assign(calibration=t.split.calibration, split=t.split.name, score=t.scores)
            for t in tested
        )
        with self._artifacts(run) as folder:
            (folder / "predictions.csv").write_text(to_csv(table.to_dict("records")), encoding="utf-8")
            save_model(decoder, folder / "model")
            logged = log_model(self.experiment, run, folder / "model", "winner")
        self._log_data(run, self.model.plan.dataset, "training")
        tags = {**tags, "winner": "true", "trained_by": joined_trainers(one.row["trained_by"] for one in tested)}
        self.experiment.log(run, metrics=metrics, series=series, tags=tags, model=logged)

    def link_models(self, trial: RunRef, runs: Mapping[str, str]) -> None:
        """`runs` has the ids of the runs that tested the trial's settings, by their titles."""
        address = f"#/experiments/{self.experiment.id}/runs"
        shown = list(runs.items())[:_MOST_LINKS]
        links = [f"[{as_markdown(title)}]({address}/{run}?{TRAINING_MODE})" for title, run in shown]
        text = f"This trial was kept. The models with its settings, and their test scores: {', '.join(links)}"
        describe_run(self.experiment, trial, text)

    def close(self, result: ModelResult, stored: StoredStudy) -> None:
        """The parent gets the summary over all subjects, at the last calibration size."""
        rows = with_gains(stored, model_rows(self.model.name, result["splits"]))
        pooled = [row for row in rows if row["subject"] == "all"]
        points = [(r["calibration"], r["auc"]) for r in pooled if isinstance(r["calibration"], int) and r["auc"]]
        curve = {"calibration_test_auc": points}
        best = result["units"][0]["params"] if len(self.model.searching_units) == 1 else {}
        with self._artifacts(self.parent) as folder:
            (folder / "summary.csv").write_text(to_csv(rows), encoding="utf-8")
        if self.model.searches:
            mark_former_winners(self.experiment, self.experiment.children(self.model.signature))
        metrics = run_metrics(pooled[-1], self.model.study.sweep.metric)
        tags = {f"best.{name}": value for name, value in best.items()}
        tags["trained_by"] = joined_trainers(split["trained_by"] for split in result["splits"])
        self.experiment.close(self.parent, "complete", tags, metrics=metrics, series=curve)
