"""A study's winner as a study of its own, with fixed settings and the same fits."""

import glob
import logging
import os
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from p300lit.analysis.finding import find_study
from p300lit.analysis.invocation import invocation
from p300lit.analysis.rows import metric_of, size_order
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import UnitResult
from p300lit.data.description.survey import match_names
from p300lit.data.settings import Data
from p300lit.errors import UserError, listing, suggest
from p300lit.files import write_text
from p300lit.migrations import stated_preprocessing
from p300lit.models.custom.importing import look_beside
from p300lit.models.ensemble import Member
from p300lit.models.spec import ModelSpec
from p300lit.protocols import POOLED
from p300lit.protocols.settings import Protocol
from p300lit.settings import validate
from p300lit.study.candidate import Candidate
from p300lit.study.defaults import has_todays_defaults, with_stored_defaults
from p300lit.study.params import fixed_entry
from p300lit.study.schema import ModelEntry, Study, Sweep
from p300lit.study.yaml_file import StudyDumper
from p300lit.tracking.workspace import Workspace
from p300lit.transfer.settings import Transfer

log = logging.getLogger(__name__)


class BestStudy:
    """`notes` say where running the `content` will not repeat the study's results."""

    def __init__(self, workspace: Workspace, word: str, model: str | None, subject: str | None, trust: bool) -> None:
        stored, subject = find_study(workspace, word).part_for(subject)
        self.stored = stored
        self.given, self.facts = invocation(stored), stored.facts["study"]
        subject = subject and match_names([subject], stored.facts["data"]["subjects"], "subject")[0]
        self.model = _model(stored, model, subject)
        self.unit = _unit(stored, self.model, subject)
        self.notes = list(self._limits())
        foreign = stored.foreign_kinds(self.model)
        if foreign:
            if not trust:
                raise UserError(
                    f"Opening '{self.model}' imports {listing(foreign)}. If you trust the workspace, add --trust."
                )
            look_beside((Path(word).parent if Path(word).is_file() else Path()).resolve())
            self.notes.append(f"The code of {listing(foreign)} must be installed, or lie beside this study's file.")
        self.content = self._content()
        if "trial" in self.unit:
            trial = f", trial {self.unit['trial']}"
        else:
            trial = ", which has no search"
        self.title = f"the model '{self.model}' of the study '{stored.name}'{trial}"
        log.info(f"Taking {self.title}.")
        for note in self.notes:
            log.warning(note)

    def _limits(self) -> Iterator[str]:
        count = len(self.unit.get("kept", []))
        if count > 1:
            yield (
                f"The study's result is the average of {count} trials (sweep.keep). These are the settings of the "
                "first of them, which scores otherwise on its own. `p300lit train --study` saves the average."
            )
        if len({_search(unit) for unit in self.stored.units(self.model)} - {None}) > 1:
            note = (
                f"These settings are those of the search '{_search(self.unit)}'. The other searches chose their own, "
                "so only this one's scores are repeated."
            )
            if Protocol(**self.facts["protocol"]).rotates:
                note += " It has seen the other folds' test data, so their scores will be optimistic."
            yield note
        in_memory = self.facts["data"]["source"] == "simulated" and not self.stored.facts["data"]["simulated"]
        if self.given.get("recordings", in_memory):
            yield "The recordings were passed from Python. Pass them to p300lit.run again, or set data.path."

    def _content(self) -> dict[str, Any]:
        facts = self.facts
        entry = dict(facts["models"][self.model])
        transfer = entry["transfer"]
        if isinstance(transfer, dict):
            usual = Transfer().plain()
            entry["transfer"] = {key: value for key, value in transfer.items() if value != usual[key]}
            entry["transfer"] |= {"data": validate(Data, transfer["data"]).identity()} if transfer.get("data") else {}
        # Other models' longer epochs may have widened the gap, and with it changed the splits.
        protocol = facts["protocol"] | {"purge": self.stored.definition(self.model).get("protocol.purge", False)}
        usual = Protocol(kind=protocol["kind"]).plain()
        content = {
            "name": f"{self.stored.name[:95]}-best",
            "seed": facts["seed"],
            "data": validate(Data, facts["data"]).identity(),
            "preprocess": {key: facts["preprocess"].get(key) for key in self._stated()},
            "protocol": {key: value for key, value in protocol.items() if key == "kind" or value != usual[key]},
            "models": {self.model: entry},
            "sweep": {key: v for key, v in Sweep(**facts["sweep"]).identity().items() if key in ("metric", "tune_on")},
        }
        study = with_stored_defaults(validate(Study, content | {"spelling": facts.get("spelling")}), self.stored.facts)
        fixed = fixed_entry(study.models[self.model], self.unit["params"], study)
        if has_todays_defaults(fixed):
            entry = fixed.stated()
        else:
            entry = self._with_old_defaults(fixed, study)
        content["models"] = {self.model: {key: value for key, value in entry.items() if _says(key, value)}}
        content["spelling"] = study.spelling.identity()
        return {key: value for key, value in content.items() if value != {}}

    def _stated(self) -> list[str]:
        """The study's own `preprocess` keys."""
        if "preprocess" in self.given:
            return self.given["preprocess"]
        return stated_preprocessing(self.stored.facts, self.model, self.stored.definition(self.model))

    def _with_old_defaults(self, old: ModelEntry, study: Study) -> dict[str, Any]:
        """A new study gets today's defaults, so the entry states those that have changed."""
        entry, has_others = old.stated(), len(self.stored.facts["data"]["subjects"]) > 1

        def today() -> Candidate:
            return Candidate.of(study, validate(ModelEntry, entry), has_others=has_others)

        then = Candidate.of(study, old, has_others=has_others)
        if then.decoder:  # the file settles all
            return entry
        entry["preprocess"] |= _changed(then.preprocess.plain(), today().preprocess.plain())
        if today().preprocess.repair and not then.preprocess.repair:
            entry["preprocess"]["repair"] = False
        entry["params"] |= _changed(_params(then.first_spec), _params(today().first_spec))
        if then.start and (tuned := _changed(_params(then.spec), _params(today().spec))):
            transfer = old.transfer if isinstance(old.transfer, Transfer) else Transfer()
            entry["transfer"] = transfer.stated() | {"finetune": transfer.finetune | tuned}
        if then.spec.arithmetic:
            self.notes.append("A fit of an earlier release is trained again, and its scores can differ a little.")
        return entry

    def placed(self, folder: Path | None) -> dict[str, Any]:
        """The content with paths that start from `folder`, or else with absolute ones."""
        starts = [Path(self.given.get("folder", ".")).resolve(), Path.cwd(), self.stored.workspace.root.parent]

        def moved(word: str) -> str:
            path = Path(word).expanduser()
            if path.is_absolute():
                return word
            found = (s for s in starts if (s / path).exists() or any(s.glob(word)))
            start = next(found, None)
            if start is None:
                log.warning(f"{word} was not found from here. Check the paths before you run the study.")
            start = start or starts[0]
            if folder:
                return os.path.relpath(start / path, folder.resolve())
            return str(start / path if (start / path).exists() else Path(glob.escape(str(start))) / path)

        def data(given: dict[str, Any]) -> dict[str, Any]:
            paths = {key: list(map(moved, given[key])) for key in ("path", "events") if given.get(key)}
            return given | paths | ({"more": list(map(data, given["more"]))} if given.get("more") else {})

        entry = dict(self.content["models"][self.model])
        transfer = entry.get("transfer")
        if isinstance(transfer, dict):
            movers: dict[str, Any] = {"data": data, "pretrained": moved}
            entry["transfer"] = transfer | {
                key: move(transfer[key]) for key, move in movers.items() if transfer.get(key)
            }
        placed_data = {"data": data(self.content["data"])} if "data" in self.content else {}
        return self.content | placed_data | {"models": {self.model: entry}}

    def text(self, folder: Path | None = None) -> str:
        head = " ".join([f"The fixed settings of {self.title}.", *self.notes])
        lines = textwrap.wrap("".join(c if c.isprintable() else "?" for c in head), 118)
        body = yaml.dump(
            self.placed(folder), Dumper=StudyDumper, sort_keys=False, allow_unicode=True, default_flow_style=None
        )
        return "".join(f"# {line}\n" for line in lines) + body

    def write(self, out: Path, force: bool) -> None:
        if out.exists() and not force:
            raise UserError(f"{out} exists. Choose another name with --out, or replace it with --force.")
        if out.suffix == ".p300":
            log.warning(f"{out} will be a study file, and no decoder. `p300lit train --study` writes a decoder.")
        write_text(out, self.text(out.absolute().parent))


def _says(key: str, value: Any) -> bool:
    """An empty `transfer` still asks for one."""
    return value is not None if key == "transfer" else bool(value)


def _changed(then: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in then.items() if key not in now or now[key] != value}


def _params(spec: ModelSpec) -> dict[str, Any]:
    """As a study states them."""
    members = [
        {key: stored[key] for key in Member.model_fields if key in stored}
        | {"params": _params(member), "preprocess": member.steps.plain()}
        for member, stored in zip(spec.members, spec.params.get("members") or [], strict=False)
    ]
    return spec.all_params | ({"members": members} if members else {})


def _search(unit: UnitResult) -> str | None:
    if "trial" in unit:
        return unit.get("search", unit["label"])
    return None


def _model(stored: StoredStudy, model: str | None, subject: str | None) -> str:
    """By validation scores alone, at the largest calibration size."""
    results = stored.results()
    if not results:
        raise UserError(f"The study '{stored.name}' has no results yet.")
    if model and model not in results:
        raise UserError(f"The study has no finished model '{model}'. {suggest(model, results)}")
    if model or len(results) == 1:
        return model or next(iter(results))
    sweep, rows = Sweep(**stored.facts["study"]["sweep"]), stored.rows()
    rows = [row for row in rows if row["subject"] == subject] or [row for row in rows if row["subject"] == POOLED]
    size = max((row["calibration"] for row in rows), key=size_order)
    scores = {row["model"]: metric_of(row, f"val_{sweep.metric}") for row in rows if row["calibration"] == size}
    if None in scores.values():
        raise UserError("There are no validation scores to choose a model by. Name one with --model.")
    return (min if sweep.direction == "minimize" else max)(scores, key=scores.__getitem__)


def _unit(stored: StoredStudy, model: str, subject: str | None) -> UnitResult:
    """At the largest calibration size, and of several folds the first."""
    units = sorted(stored.units(model), key=lambda unit: -size_order(unit["calibration"]))
    first: dict[str, UnitResult] = {}
    for unit in units:
        first.setdefault(unit["subject"], unit)
    if len(set(map(_search, first.values()))) == 1:
        return units[0]
    if subject not in first:
        raise UserError(f"'{model}' has a search for each of {listing(first)}. Choose one with --subject.")
    return first[subject]
