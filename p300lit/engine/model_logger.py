"""What one model writes to MLflow besides its trials and its pretraining: its parent run, and test results."""

import platform
import re
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from p300lit.analysis.results import with_gains
from p300lit.analysis.rows import metric_of, size_order
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import Metrics, ModelResult, ResultRow
from p300lit.decoder.decoder import Decoder
from p300lit.engine.choices import Choice
from p300lit.engine.searches import revision_title
from p300lit.files import digest
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.search import Search
from p300lit.sweep.trial import Trial
from p300lit.text import to_csv
from p300lit.tracking.curves import CurveCallback
from p300lit.tracking.descriptions import PRETRAINING_RUNS, describe_run, links_to
from p300lit.tracking.model_runs import ModelRuns
from p300lit.tracking.models import mark_former_winners
from p300lit.tracking.runs import COLOUR, PARENT, RunRef
from p300lit.tracking.stores import Stores
from p300lit.training.trainers import joined_trainers

_PREDICTED = ["subject", "file", "onset", "stimulus", "label"]


@cache
def versions() -> dict[str, str]:
    names = ("p300lit", "torch", "pytorch_lightning", "optuna", "mlflow", "mne", "scikit-learn", "pyriemann", "numpy")
    return {"python": platform.python_version()} | {name: version(name) for name in (*names, "scipy", "numba")}


def machine() -> dict[str, str]:
    """The system and the processor, on which rounding can depend."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    return {"system": f"{platform.system()} {platform.machine()}", "processor": processor}


def run_metrics(row: ResultRow, objective: str) -> Metrics:
    """A row of results under the names that all runs share. `score` is the objective on validation data."""
    skipped = ("model", "subject", "calibration")
    own = {name: v for name, v in row.items() if name not in skipped and not name.startswith("published_")}
    plain = ("val_", "n_", "fit_", "overlap")
    named = {name if name.startswith(plain) else f"test_{name}": v for name, v in own.items()}
    return {"score": metric_of(row, f"val_{objective}")} | named


def merged_settings(each: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Those of averaged trials. Where they differ, a setting is the list of their values."""
    merged = {}
    for name in dict.fromkeys(name for settings in each for name in settings):
        values = [settings.get(name) for settings in each]
        merged[name] = values[0] if all(value == values[0] for value in values) else values
    return merged


class ModelLogger:
    """The writer of one model's results to MLflow."""

    def __init__(self, model: ModelPlan, stores: Stores, stored: StoredStudy) -> None:
        self.model, self.stored, self.experiment = model, stored, stores.experiment
        tags = {"model": model.name, "kind": model.entry.kind, "data": model.plan.dataset.key}
        tags |= {"seed": str(model.study.seed), "data_source": model.study.data.source}
        tags[COLOUR] = stored.colours()[model.name]
        if model.plan.part and model.plan.part.dataset:
            tags["dataset"] = model.plan.part.dataset
        self.runs = ModelRuns(stores, model.titled(revision_title(model.name, stored.revision(model.name))), tags)
        # Otherwise a unit's test is logged in the run of the trial that won it.
        self.has_test_runs = len(model.units) > len(model.searching_units) or model.study.sweep.keep > 1

    @property
    def is_closed(self) -> bool:
        """Whether MLflow has all of the stored result that the user has not deleted."""
        experiment, signature = self.experiment, self.model.signature
        if experiment.logs_again or experiment.deleted:
            return experiment.deleted
        parent = experiment.known.get(signature)
        tested = {unit["run"] for unit in self.stored.units(self.model.name)}
        # A run that was restored in the UI lacks what happened while it was deleted.
        behind = any(run.id in tested and not (run.winner or run.deleted) for run in list(experiment.known.values()))
        return parent is not None and (parent.deleted or parent.status == "FINISHED") and not behind

    def open(self) -> None:
        tags = {"stage": "model", "subject": "all"} | {f"version.{k}": v for k, v in versions().items()}
        self.runs.open_parent(self.model.signature, tags, self.model.definition)
        parent = self.runs.parent
        self._log_dataset(parent)
        for child in self.experiment.children(self.model.signature):
            if child.parent != parent.id:
                self.experiment.log(child, tags={PARENT: parent.id})
            if child.winner and self.experiment.rebuild:  # it may have lost while it was deleted
                self.experiment.log(child, tags={"winner": "false"})
        with self.runs.artifacts(parent) as folder:
            text = yaml.safe_dump(self.model.study.resolved(), sort_keys=False, allow_unicode=True)
            (folder / "study.yaml").write_text(text, encoding="utf-8")

    def _log_dataset(self, run: RunRef) -> None:
        self.runs.log_dataset(run, self.model.plan.dataset, self.model.study.data.source, "training")

    def mark_kept_trials(self, kept: Mapping[Search, list[Trial]], earlier: ModelResult | None) -> None:
        """Tag their runs with their ranks, and those that an earlier result had kept with "no"."""
        if not self.has_test_runs:
            return
        earlier_units = earlier["units"] if earlier else []
        for search, trials in kept.items():
            served = [unit for unit in earlier_units if unit.get("search") == search.unit.search]
            ranks = {number: "no" for unit in served for number in unit["kept"]}
            ranks |= {trial.number: str(rank) for rank, trial in enumerate(trials, 1)}
            for trial in search.trials:
                if trial.number in ranks:
                    self.experiment.log(search.storage.runs.run_of(trial), tags={"kept": ranks[trial.number]})

    def open_test(self, choice: Choice) -> CurveCallback | None:
        """Give the choice its run. Returns what logs the learning curve, if the run is to get one."""
        if not self.has_test_runs:
            choice.run = choice.trial_runs[0]
            return None
        choice.run = self._test_run(choice)
        if choice.unit.is_uncalibrated:
            return None
        return CurveCallback(self.experiment, choice.run)

    def _test_run(self, choice: Choice) -> RunRef:
        """The parent itself serves where there is only one unit."""
        unit, each = choice.unit, [candidate.settings() for candidate in choice.candidates]
        if not unit.label:
            return self.runs.parent
        # A run's parameters cannot change, so another winner gets another run.
        key = f"test-{digest(self.model.signature, unit.label, *each if self.model.searches else ())}"
        return self.runs.open_child(key, unit.label, unit.tags | {"stage": "test"}, merged_settings(each))

    def log_test(self, choice: Choice, row: ResultRow, decoder: Decoder) -> None:
        """Scores on each split, predictions and the model. A trial keeps the validation scores that made it win."""
        run, tested = choice.run, choice.tested
        assert run is not None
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
        with self.runs.artifacts(run) as folder:
            (folder / "predictions.csv").write_text(to_csv(table.to_dict("records")), encoding="utf-8")
            logged = self.runs.log_decoder(run, decoder, "winner", folder)
        self._log_dataset(run)
        tags = {"winner": "true", "trained_by": joined_trainers(one.row["trained_by"] for one in tested)}
        if choice.pretraining_runs:
            tags[PRETRAINING_RUNS] = " ".join(choice.pretraining_runs)
        if len(choice.trial_runs) > 1:
            tags["averaged_trials"] = " ".join(map(str, choice.settings["kept"]))
        self.experiment.log(run, metrics=metrics, series=series, tags=tags, model=logged)
        if run is not self.runs.parent:  # whose description is the study's to write
            self._describe_test(run, choice)
        if choice.unit.label and self.has_test_runs:
            self.experiment.close(run, "complete")

    def _describe_test(self, run: RunRef, choice: Choice) -> None:
        text = ""
        if len(choice.trial_runs) > 1:
            trials = zip(choice.settings["kept"], choice.trial_runs, strict=True)
            links = links_to(self.experiment, {f"trial {number}": of_trial.id for number, of_trial in trials})
            text = (
                f"These scores are those of the averaged predictions of {links}. A parameter in which they differ "
                "lists their values in that order."
            )
        if text or choice.pretraining_runs:
            describe_run(self.experiment, run, text)

    def unmark_former_winners(self, earlier: ModelResult | None, choices: list[Choice]) -> None:
        """More trials may have found other winners."""
        former = {unit["run"] for unit in earlier["units"]} if earlier else set()
        former -= {choice.result["run"] for choice in choices}
        for run in [run for run in self.experiment.known.values() if run.id in former]:
            self.experiment.log(run, tags={"winner": "false"})

    def link_kept_trials(self, choices: list[Choice]) -> None:
        """A kept trial's run has no model of its own, so its description leads to the runs that have."""
        if not self.has_test_runs:
            return
        for search in self.model.searching_units:
            served = [choice for choice in choices if choice.unit.search == search.search]
            tests = {choice.unit.label or self.runs.title: choice.result["run"] for choice in served}
            links = links_to(self.experiment, tests)
            count = len(served[0].trial_runs)
            averaged = f", as one of {count} whose predictions are averaged" if count > 1 else ""
            text = f"This trial was kept{averaged}. The models with its settings, and their test scores: {links}"
            for run in served[0].trial_runs:
                describe_run(self.experiment, run, text)

    def fail(self, choices: list[Choice], reason: str) -> None:
        test_runs = [choice.run for choice in choices if choice.run and self.has_test_runs]
        for run in {run.id: run for run in (*test_runs, self.runs.parent)}.values():
            self.experiment.close(run, "failed", {"reason": reason})

    def _calibration_curve(self, pooled: Sequence[ResultRow]) -> list[tuple[int, float]]:
        """Its steps are flashes, and `all` stands at their mean number."""
        if self.model.study.protocol.calibration == ["all"]:
            return []
        in_all = round(self.stored.facts["effort"]["all_flashes"])
        sizes = (row["calibration"] for row in pooled)
        steps = [size if isinstance(size, int) else in_all for size in sizes]
        return [(step, row["auc"]) for step, row in zip(steps, pooled, strict=True) if row["auc"] is not None]

    def close(self, result: ModelResult) -> None:
        """The parent gets the summary over all subjects, at the largest calibration size."""
        rows = with_gains(self.stored, self.stored.rows_of(self.model.name))
        pooled = [row for row in rows if row["subject"] == "all"]
        pooled.sort(key=lambda row: size_order(row["calibration"]))
        curve = {"calibration_test_auc": self._calibration_curve(pooled)}
        kept = list(self.stored.kept_params(self.model.name).values())
        best = merged_settings(kept[0]) if len(self.model.searching_units) == 1 else {}
        with self.runs.artifacts(self.runs.parent) as folder:
            (folder / "summary.csv").write_text(to_csv(rows), encoding="utf-8")
        if self.model.searches:
            mark_former_winners(self.experiment, self.experiment.children(self.model.signature))
        metrics = run_metrics(pooled[-1], self.model.study.sweep.metric)
        tags = {f"best.{name}": value for name, value in best.items()}
        tags["trained_by"] = joined_trainers(split["trained_by"] for split in result["splits"])
        self.experiment.close(self.runs.parent, "complete", tags, metrics=metrics, series=curve)
