"""What the workspace remembers of a study, as JSON that is quick to read without the stores."""

import copy
import textwrap
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

from p300lit.analysis.rows import model_rows, result_row
from p300lit.analysis.types import (
    EnteredFacts,
    Metrics,
    ModelResult,
    Progress,
    ResultRow,
    ScoredSplit,
    SearchedKey,
    SplitResult,
    StatusRow,
    StoredData,
    StudyFacts,
    UnitResult,
)
from p300lit.analysis.unpacking import MANIFEST
from p300lit.errors import UserError, listing
from p300lit.files import Ledger, digest, read_bundle, read_either, read_json, safe_name, write_twice
from p300lit.migrations import upgraded_folder, with_inherited_facts
from p300lit.models import users_kinds_in
from p300lit.protocols import POOLED
from p300lit.tracking.workspace import Workspace

if TYPE_CHECKING:
    from p300lit.study.schema import Compare

LEDGER = "fits.txt"
# The shades of Matplotlib's tab20.
_DARK = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf")
_LIGHT = ("#aec7e8", "#ffbb78", "#98df8a", "#ff9896", "#c5b0d5", "#c49c94", "#f7b6d2", "#c7c7c7", "#dbdb8d", "#9edae5")


class StoredStudy:
    """`study.json` holds the study as last run and every revision of its models.

    Each revision has its own progress, result and predictions, under its signature.
    """

    def __init__(self, workspace: Workspace, name: str) -> None:
        self.workspace, self.name = workspace, name
        self.folder = upgraded_folder(workspace.root, workspace.studies / safe_name(name))

    @cached_property
    def facts(self) -> StudyFacts:
        """Empty unless the study `exists`."""
        return cast(StudyFacts, read_either(self.folder / "study.json") or {})

    @property
    def exists(self) -> bool:
        return bool(self.facts)

    @property
    def parts(self) -> list["StoredStudy"]:
        """The studies that hold its files: itself, unless it has several seeds or `datasets`."""
        return [self]

    @property
    def sets(self) -> dict[str | None, "StoredStudy"]:
        """Each of its `datasets` as a study, with all seeds. Without that key, itself under None."""
        return {None: self}

    @property
    def seeds(self) -> list[int]:
        return list(dict.fromkeys(part.facts["study"]["seed"] for part in self.parts))

    def part_for(self, subject: str | None) -> tuple["StoredStudy", str | None]:
        """The part that gives this subject's decoder and settings, and the subject's name in it."""
        return self, subject

    def tests_new_people(self, subject: str) -> bool:
        """Whether the test sets under this subject's name are of several people, whom training has not seen."""
        from p300lit.protocols.settings import holds_out_subjects  # loads pydantic

        are_several = subject == POOLED and len(self.facts["data"]["subjects"]) > 1
        return are_several and holds_out_subjects(self.facts["study"]["protocol"])

    def has_todays_data(self, model: str) -> bool:
        """Whether this revision of the model was run on the data that the study has now."""
        return digest(model, self.facts["data"]["key"], self.definition(model)) == self.facts["models"][model]

    @property
    def is_packed(self) -> bool:
        """Whether it comes from a pack, and so has neither fits nor stores."""
        return (self.workspace.root / MANIFEST).exists()

    def require_workspace(self, what: str) -> Self:
        if self.is_packed:
            raise UserError(f"A pack has no fits and no stores, which {what} needs. Unzip it, and run its study.yaml.")
        return self

    @property
    def compare(self) -> "Compare":
        from p300lit.study.schema import Compare  # loads pydantic, which `status` can do without

        return Compare(**self.facts["study"]["compare"])

    def path(self, signature: str, part: str) -> Path:
        return self.folder / f"{signature}.{part}"

    @property
    def ledger(self) -> Ledger:
        """The keys of the fits that the study has used, and of their epochs."""
        return Ledger(self.folder / LEDGER)

    def at_revision(self, model: str, number: int) -> Self:
        """The study with this revision of the model as its only one."""
        revisions = self.facts["history"][model]
        if not 1 <= number <= len(revisions):
            raise UserError(f"'{self.name}/{model}' has the revisions 1 to {len(revisions)}, and no {number}.")
        view = copy.copy(self)
        view.facts = self.facts | {"models": {model: revisions[number - 1]["signature"]}}
        return view

    def unreadable(self) -> list[Path]:
        """The JSON files of the study and its current models that are damaged, or missing where they are due."""
        due = [self.folder / "study.json"]
        for model, signature in self.facts["models"].items():
            progress, result = self.path(signature, "progress.json"), self.path(signature, "result.json")
            if result.exists() or self.progress(model).get("state") == "finished":
                due += [progress, result]
            elif progress.exists():
                due.append(progress)
        return [path for path in due if read_json(path) is None]

    def enter(self, facts: EnteredFacts, models: Mapping[str, tuple[str, dict[str, Any]]]) -> list[str]:
        """Make these (signature, definition) the current models. Returns a note for each that has changed."""
        with self.workspace.lock(f"study {self.name}"):
            before = cast(StudyFacts, read_either(self.folder / "study.json") or {})
            history = before.get("history", {})
            notes: dict[str, list[str]] = {}
            for name, (signature, definition) in models.items():
                revisions = history.setdefault(name, [])
                known = {revision["signature"]: revision["definition"] for revision in revisions}
                if signature in known:
                    continue
                if known:
                    last = known.get(before["models"].get(name, ""), revisions[-1]["definition"])
                    notes.setdefault(_changes(last, definition, before["data"], facts["data"]), []).append(name)
                revisions.append({"signature": signature, "definition": definition})
            current = {name: signature for name, (signature, _) in models.items()}
            whole = {**facts, "name": self.name, "models": current, "history": history}
            self.facts = cast(StudyFacts, with_inherited_facts(whole, before))
            write_twice(self.folder / "study.json", self.facts)
        return [
            f"Changed since the last run: {changes}. The old results of {listing(names)} are kept, and not mixed in."
            for changes, names in notes.items()
        ]

    def colours(self) -> dict[str, str]:
        """Each model's, in the report and in MLflow. It stays the same when others are added or removed."""
        return dict(zip(self.facts["history"], cycle(_DARK + _LIGHT), strict=False))

    def revision(self, model: str) -> int:
        return [r["signature"] for r in self.facts["history"][model]].index(self.facts["models"][model]) + 1

    def result(self, model: str) -> ModelResult | None:
        return read_json(self.path(self.facts["models"][model], "result.json"))

    def units(self, model: str) -> list[UnitResult]:
        result = self.result(model)
        return result["units"] if result else []

    def splits(self, model: str) -> list[SplitResult]:
        result = self.result(model)
        return result["splits"] if result else []

    def decoder_fits(self, model: str) -> list[str]:
        """The keys of the fits whose weights the model's decoders are made of."""
        decoders = [unit["decoder"] for unit in self.units(model)]
        keys = [key for decoder in decoders for key in (decoder["weights"], *decoder.get("other_weights", []))]
        return list(dict.fromkeys(keys))

    def results(self) -> dict[str, ModelResult]:
        """Those of the models that have finished."""
        found = {model: self.result(model) for model in self.facts["models"]}
        return {model: result for model, result in found.items() if result}

    def progress(self, model: str) -> Progress:
        return cast(Progress, read_json(self.path(self.facts["models"][model], "progress.json")) or {})

    def kept_params(self, model: str) -> dict[str, list[dict[str, Any]]]:
        """By the label of each search, the parameters of the trials whose predictions are averaged, the best first."""
        units = {unit.get("search", unit["label"]): unit for unit in self.units(model)}
        averages = any(len(unit.get("kept", [])) > 1 for unit in units.values())
        trials = self.progress(model).get("trials", []) if averages else []
        params = {(trial["unit"], trial["number"]): trial["params"] for trial in trials}
        return {
            search: [unit["params"], *(params.get((search, number), {}) for number in unit.get("kept", [])[1:])]
            for search, unit in units.items()
        }

    def searched_keys(self, model: str) -> dict[str, SearchedKey]:
        """What each key of the model's search does, as far as that has been found out."""
        return (read_json(self.path(self.facts["models"][model], "searched.json")) or {}).get("keys", {})

    def searched_models(self) -> list[str]:
        return [m for m in self.facts["models"] if any(key.startswith("search.") for key in self.definition(m))]

    def definition(self, model: str) -> dict[str, Any]:
        return self.facts["history"][model][self.revision(model) - 1]["definition"]

    def foreign_kinds(self, model: str) -> list[str]:
        """The users' classes that opening the model would import."""
        return users_kinds_in(self.definition(model))

    def scored_splits(self, model: str) -> list[ScoredSplit]:
        """The splits that have an AUC, each with its predictions."""
        result = self.result(model)
        if not result:
            return []
        arrays = read_bundle(self.path(self.facts["models"][model], "predictions.npz"))[1]
        arrays = {name: values[arrays["label"] >= 0] for name, values in arrays.items()}
        starts = arrays["split"].searchsorted(range(len(result["splits"]) + 1))
        return [
            cast(
                ScoredSplit,
                {**split, **{k: column[starts[i] : starts[i + 1]] for k, column in arrays.items() if k != "split"}},
            )
            for i, split in enumerate(result["splits"])
            if "auc" in split["test"]
        ]

    def rows(self) -> list[ResultRow]:
        """The results of the models that have finished, with the published figures beside them."""
        return [row for model in self.facts["models"] for row in self.rows_of(model)]

    def rows_of(self, model: str) -> list[ResultRow]:
        result = self.result(model)
        if not result:
            return []
        searches = {unit["label"]: unit.get("search", unit["label"]) for unit in result["units"]}
        kept, rows = self.kept_params(model), []
        for row in model_rows(model, result["splits"]):
            labels = {searches[split["unit"]] for split in result["splits"] if _belongs(split, row)}
            chosen = _chosen(kept[labels.pop()]) if len(labels) == 1 else {}
            rows.append(result_row({**row, **chosen, **self._published(row)}))
        return rows

    def _published(self, row: ResultRow) -> Metrics:
        figures = (self.facts["study"].get("published") or {}).get("figures", {}).get(row["model"], {})
        pooled = {name: value for name, value in figures.items() if not isinstance(value, dict)}
        of_row = figures.get(row["subject"], pooled if row["subject"] == POOLED else {})
        if row["calibration"] == "all":
            return {f"published_{name}": value for name, value in of_row.items()}
        return {}

    def status(self) -> list[StatusRow]:
        rows = []
        for model in self.facts["models"]:
            progress = self.progress(model)
            state = progress.get("state", "waiting")
            # Commands that share a study take turns to write its progress, so the last to write may have died.
            if state == "running" and not (
                self.workspace.is_alive(progress["owner"]) or self.workspace.in_use(self.name)
            ):
                state = "interrupted"
            trials = Counter(trial["state"] for trial in progress.get("trials", []))
            if state == "interrupted" and "running" in trials:
                trials["killed"] += trials.pop("running")
            row: StatusRow = {
                "study": self.name,
                "model": model,
                "state": state,
                "trials": dict(trials),
                "done": progress.get("done"),
                "total": progress.get("total"),
                "subjects": progress.get("subjects"),
                "reason": progress.get("reason"),
            }
            rows.append(row)
        return rows


def _chosen(kept: list[dict[str, Any]]) -> Metrics:
    """The fields that say which settings a row's scores come from."""
    if not kept[0]:
        return {}
    if len(kept) == 1:
        return {"params": kept[0]}
    return {"params": kept[0], "averaged_params": kept}


def _belongs(split: SplitResult, row: ResultRow) -> bool:
    return split["calibration"] == row["calibration"] and row["subject"] in (POOLED, split["subject"])


def _brief(settings: Mapping[str, Any], key: str) -> str:
    return textwrap.shorten(str(settings.get(key, "default")), 60, placeholder="…")


def _with_data_settings(definition: Mapping[str, Any], data: StoredData) -> dict[str, Any]:
    return {**definition, **{f"data.{key}": value for key, value in data["settings"].items()}}


def _changes(old: Mapping[str, Any], new: Mapping[str, Any], old_data: StoredData, new_data: StoredData) -> str:
    old, new = _with_data_settings(old, old_data), _with_data_settings(new, new_data)
    by_name: dict[str, str] = {}
    for key in {**old, **new}:
        if old.get(key) != new.get(key):
            name = key.replace("events.", "preprocess.")  # the same setting may stand under both
            by_name.setdefault(name, f"{name} ({_brief(old, key)} -> {_brief(new, key)})")
    changes = list(by_name.values())
    before, after = old_data["files"], new_data["files"]
    for verb, names in (
        ("added", after.keys() - before.keys()),
        ("removed", before.keys() - after.keys()),
        ("with other content", {name for name in before.keys() & after.keys() if before[name] != after[name]}),
    ):
        if names:
            changes.append(f"data files {verb} ({listing(sorted(names), 3)})")
    return listing(changes, 6) or "the data"
