"""A study of several seeds or `datasets`, as a view of its parts. It stores no result of its own."""

import logging
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any, Self, TypeVar, cast

from p300lit.analysis.part_list import subject_in
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import (
    Effort,
    ModelResult,
    Progress,
    ScoredSplit,
    SearchedKey,
    StatusRow,
    StoredData,
    StudyFacts,
)
from p300lit.errors import UserError, listing, suggest
from p300lit.files import DamagedFile, digest
from p300lit.protocols import POOLED
from p300lit.text import same_name
from p300lit.tracking.workspace import Workspace

log = logging.getLogger(__name__)
Record = TypeVar("Record", bound=Mapping[str, Any])


class CombinedStudy(StoredStudy):
    """Its splits, units and trials are those of all parts. A model has a result once it has one in every part.

    `names_sets` is whether subjects and labels begin with their set's name. They do not in the view of one set.
    """

    def __init__(self, workspace: Workspace, name: str, parts: list[StoredStudy], *, names_sets: bool = True) -> None:
        super().__init__(workspace, name)
        for part in parts:
            if "part" not in part.facts:
                raise DamagedFile(part.folder / "study.json")
        self._parts, self._names_sets = parts, names_sets

    @property
    def parts(self) -> list[StoredStudy]:
        return self._parts

    def dataset_of(self, part: StoredStudy) -> str | None:
        return part.facts["part"]["dataset"] if self._names_sets else None

    @cached_property
    def sets(self) -> dict[str | None, StoredStudy]:
        by_set: dict[str | None, list[StoredStudy]] = {}
        for part in self.parts:
            by_set.setdefault(self.dataset_of(part), []).append(part)
        if None in by_set:
            return {None: self}
        return {name: CombinedStudy(self.workspace, self.name, own, names_sets=False) for name, own in by_set.items()}

    @cached_property
    def facts(self) -> StudyFacts:
        """Those of the first part, with what the whole has in their place."""
        first = self.parts[0].facts
        names = [name for name in first["models"] if all(name in part.facts["models"] for part in self.parts)]
        models = {name: digest([part.facts["models"][name] for part in self.parts]) for name in names}
        history = {
            name: [{"signature": models[name], "definition": self._definition(name)}] if name in models else []
            for name in first["history"]
        }
        facts = {key: value for key, value in first.items() if key not in ("part", "part_of")}
        facts |= {
            "name": self.name,
            "study": first["study"] | {"name": self.name},
            "models": models,
            "history": history,
        }
        if None not in self.sets:
            facts |= {"data": self._data(), "effort": self._effort()}
        return cast(StudyFacts, facts)

    def _definition(self, model: str) -> dict[str, Any]:
        """Where the parts differ, a setting is the list of their values."""
        each, definition = [part.definition(model) for part in self.parts], {}
        for key in dict.fromkeys(key for one in each for key in one if key != "study.part"):
            values = list({digest(one.get(key)): one.get(key) for one in each}.values())
            definition[key] = values[0] if len(values) == 1 else values
        return definition

    def _data(self) -> StoredData:
        """As far as the sets have one description. The rest is the first one's."""
        each = {name: one.facts["data"] for name, one in self.sets.items()}
        subjects = [subject_in(name, subject) for name, data in each.items() for subject in data["subjects"]]
        files = {f"{name}/{file}": content for name, data in each.items() for file, content in data["files"].items()}
        whole = {
            "subjects": subjects,
            "files": files,
            "key": digest([data["key"] for data in each.values()]),
            "settings": {},
            "n_flashes": sum(data["n_flashes"] for data in each.values()),
            "simulated": any(data["simulated"] for data in each.values()),
            "speller": next(filter(None, (data["speller"] for data in each.values())), None),
        }
        return cast(StoredData, {**self.parts[0].facts["data"], **whole})

    def _effort(self) -> Effort:
        """The mean over all subjects."""
        efforts = [one.facts["effort"] for one in self.sets.values() for _ in one.facts["data"]["subjects"]]
        seconds = [effort["seconds_per_flash"] for effort in efforts if effort["seconds_per_flash"]]
        return {
            "all_flashes": fmean(effort["all_flashes"] for effort in efforts),
            "seconds_per_flash": fmean(seconds) if len(seconds) == len(efforts) else None,
        }

    def _label(self, part: StoredStudy, label: str) -> str:
        """That of one of the part's units or searches, in the whole."""
        seed = part.facts["part"]["seed"]
        return "/".join(filter(None, [self.dataset_of(part), None if seed is None else f"seed-{seed}", label]))

    def _placed(self, part: StoredStudy, records: Iterable[Record]) -> list[Record]:
        """The part's splits, units or trials, with the names that they have in the whole."""
        placed = []
        for record in records:
            labels = [key for key in ("label", "search", "unit") if isinstance(record.get(key), str)]
            names: dict[str, Any] = {key: self._label(part, record[key]) for key in labels}
            if "subject" in record:
                names["subject"] = subject_in(self.dataset_of(part), record["subject"])
            if part.facts["part"]["seed"] is not None:
                names["seed"] = part.facts["part"]["seed"]
            placed.append(cast(Record, {**record, **names}))
        return placed

    def result(self, model: str) -> ModelResult | None:
        whole: ModelResult = {"trials": self.facts["trials"], "units": [], "splits": []}
        for part in self.parts:
            result = part.result(model)
            if not result:
                return None
            whole["units"] += self._placed(part, result["units"])
            whole["splits"] += self._placed(part, result["splits"])
        return whole

    def scored_splits(self, model: str) -> list[ScoredSplit]:
        parts = self.parts if self.result(model) else []
        return [split for part in parts for split in self._placed(part, part.scored_splits(model))]

    def progress(self, model: str) -> Progress:
        """Only the trials. `status` has the rest, for each part."""
        each = (self._placed(part, part.progress(model).get("trials", [])) for part in self.parts)
        return {"trials": [trial for trials in each for trial in trials]}

    def searched_keys(self, model: str) -> dict[str, SearchedKey]:
        return self.parts[0].searched_keys(model)

    def status(self) -> list[StatusRow]:
        return [row for part in self.parts for row in part.status()]

    def unreadable(self) -> list[Path]:
        return [path for part in self.parts for path in part.unreadable()]

    def has_todays_data(self, model: str) -> bool:
        return all(part.has_todays_data(model) for part in self.parts)

    def tests_new_people(self, subject: str) -> bool:
        pooling = (part for part in self.parts if subject == subject_in(self.dataset_of(part), POOLED))
        return any(part.tests_new_people(POOLED) for part in pooling)

    def at_revision(self, model: str, number: int) -> Self:
        raise UserError(
            f"Each part of '{self.name}' has its own revisions. Name one, as in {self.parts[0].name}/{model}@1."
        )

    def set_of(self, subject: str) -> tuple[StoredStudy, str]:
        """The view of the subject's set, and their name in it."""
        if None in self.sets:
            return self, subject
        known = {
            subject_in(name, own): (one, own)
            for name, one in self.sets.items()
            for own in (*one.facts["data"]["subjects"], POOLED)
        }
        for name, found in known.items():
            if same_name(subject, name):
                return found
        raise UserError(f"The study has no subject '{subject}'. {suggest(subject, self.facts['data']['subjects'])}")

    def part_for(self, subject: str | None) -> tuple[StoredStudy, str | None]:
        """That of the first seed, since to choose among seeds would gain nothing but luck."""
        if subject is None and len(self.sets) > 1:
            choices = self.facts["data"]["subjects"]
            raise UserError(f"Each data set has its own models. Choose with --subject among {listing(choices)}.")
        of_set, own = (self, None) if subject is None else self.set_of(subject)
        log.info(f"This is of the part '{of_set.parts[0].name}'.")
        return of_set.parts[0], own
