"""Models of several studies, or revisions of one, side by side. They are paired only where their tests allow it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any, Self, TypedDict

import numpy as np

from p300lit.analysis.dependence import Traits
from p300lit.analysis.finding import find_study, study_named
from p300lit.analysis.judging import Judgement, Rule
from p300lit.analysis.rows import group_by, pooled_rows, size_order
from p300lit.analysis.samples import Sample, samples_of
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ScoredSplit, Size
from p300lit.errors import UserError, suggest
from p300lit.files import digest
from p300lit.protocols import POOLED
from p300lit.tracking.workspace import Workspace

RULE = Rule("auto", 0.05)
SAME_FLASHES, SAME_PEOPLE = "the same flashes", "the same people"
_NO_SETTINGS = ("events.", "own_steps", "tested_model", "stated", "study.part")


class EntryRow(TypedDict):
    """One model at one calibration size."""

    model: str  # as `study/model`, or `study/model@revision`
    calibration: Size
    auc: float | None
    auc_sd: float | None
    n_subjects: int
    differs: dict[str, Any]  # its settings, as far as they are not those of all others


class PairRow(TypedDict):
    """The difference in AUC between two models. Without `paired_on`, there is no test."""

    model: str
    against: str
    calibration: Size
    paired_on: str | None
    n_subjects: int | None  # that both were tested on
    difference: float
    low: float | None
    high: float | None
    test: str | None
    p: float | None
    p_holm: float | None
    verdict: str


@dataclass(frozen=True)
class Entry:
    """One revision of one model."""

    title: str
    stored: StoredStudy
    model: str

    @classmethod
    def all_of(cls, workspace: Workspace, word: str) -> list[Self]:
        """The word is `STUDY`, `STUDY/MODEL` or `STUDY/MODEL@REVISION`, and the study may be a pack."""
        study, model = _study_and_model(workspace, word)
        stored = find_study(workspace, study)
        if not model:
            found = [cls(f"{study}/{name}", stored, name) for name in stored.results()]
        else:
            numbered = None if model in stored.facts["history"] else re.fullmatch(r"(.*)@([0-9]+)", model)
            name = numbered[1] if numbered else model
            if name not in stored.facts["history"]:
                raise UserError(f"The study '{study}' has no model '{name}'. {suggest(name, stored.facts['history'])}")
            view = stored
            if numbered or name not in stored.facts["models"]:
                view = stored.at_revision(name, int(numbered[2]) if numbered else len(stored.facts["history"][name]))
            found = [cls(word, view, name)] if view.result(name) else []
        if not found:
            raise UserError(f"'{word}' has no results.")
        return found

    @cached_property
    def splits(self) -> list[ScoredSplit]:
        return self.stored.scored_splits(self.model)

    @cached_property
    def samples(self) -> dict[tuple[Size, str], Sample]:
        return samples_of(self.stored, self.splits, Traits.of(self.stored, self.model))

    @cached_property
    def _scopes(self) -> dict[str, dict[str, Any]]:
        return {unit["label"]: unit["decoder"].get("scope") or {} for unit in self.stored.units(self.model)}

    @property
    def settings(self) -> dict[str, Any]:
        """With those of its data, if the study still has that data."""
        definition, data = self.stored.definition(self.model), self.stored.facts["data"]
        settings = {key: value for key, value in definition.items() if not key.startswith(_NO_SETTINGS)}
        if not self._has_todays_data:
            return settings | {"data": "earlier"}
        return settings | {f"data.{key}": value for key, value in data["settings"].items()} | {"data": data["key"][:6]}

    @property
    def _has_todays_data(self) -> bool:
        return self.stored.has_todays_data(self.model)

    def recordings_of(self, splits: Sequence[ScoredSplit]) -> set[str]:
        """The hashes of the recordings that these splits have tested."""
        return {content for split in splits for content, _ in self._scopes[split["unit"]].get("recordings", [])}

    def is_same_person(self, other: "Entry", ours: Sequence[ScoredSplit], theirs: Sequence[ScoredSplit]) -> bool:
        """Of two subjects of one name: whether either study has a recording on which the other has tested them."""
        files, other_files = (set(entry.stored.facts["data"]["files"].values()) for entry in (self, other))
        tested, other_tested = self.recordings_of(ours), other.recordings_of(theirs)
        known = files if self._has_todays_data else tested
        other_known = other_files if other._has_todays_data else other_tested
        return bool(tested & other_known or other_tested & known)

    def flashes_of(self, splits: Sequence[ScoredSplit]) -> str:
        """A hash of what these splits have tested. Rows count from the first, since other people may precede them."""
        first = min(split["row"].min() for split in splits)
        tests = [(split["fold"], split["repeat"], split["row"] - first, split["label"]) for split in splits]
        return digest(sorted(self.recordings_of(splits)), sorted(tests, key=lambda test: test[:2]))

    def by_subject(self, size: Size) -> dict[str, list[ScoredSplit]]:
        return group_by((split for split in self.splits if split["calibration"] == size), "subject")


def _study_and_model(workspace: Workspace, word: str) -> tuple[str, str]:
    """Names and paths may hold slashes themselves, so the study is the longest start that is one."""
    for end in reversed([*(match.start() for match in re.finditer("/", word)), len(word)]):
        if study_named(workspace, word[:end]).exists or Path(word[:end]).is_file():
            return word[:end], word[end + 1 :]
    return (word, "") if ".zip" in word else word.partition("/")[::2]


def entry_rows(entries: Sequence[Entry]) -> list[EntryRow]:
    rows: list[EntryRow] = []
    for entry, differs in zip(entries, _differences([entry.settings for entry in entries]), strict=True):
        for (_, size), row in pooled_rows(entry.stored.rows_of(entry.model)).items():
            subjects = set(entry.by_subject(size))
            count = len(entry.stored.facts["data"]["subjects"] if subjects == {POOLED} else subjects)
            rows.append(
                EntryRow(
                    model=entry.title,
                    calibration=size,
                    auc=row["auc"],
                    auc_sd=row["auc_sd"],
                    n_subjects=count,
                    differs=differs,
                )
            )
    return sorted(rows, key=lambda row: (size_order(row["calibration"]), -(row["auc"] or 0)))


def _differences(each: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """A kind's own parameters are compared only with those of its kind, since `kind` says the rest."""

    def differs(settings: dict[str, Any], key: str) -> bool:
        is_general = "." in key or key in ("kind", "seed", "data", "adapt", "balance")
        peers = [other for other in each if is_general or other.get("kind") == settings.get("kind")]
        return any(other.get(key) != settings[key] for other in peers)

    return [{key: value for key, value in settings.items() if differs(settings, key)} for settings in each]


def pair_rows(entries: Sequence[Entry]) -> list[PairRow]:
    """All pairs of each calibration size, with Holm's correction over those that can be tested."""
    rows = []
    for size in sorted({size for entry in entries for size, _ in entry.samples}, key=size_order):
        scored = [entry for entry in entries if (size, POOLED) in entry.samples]
        ranked = sorted(scored, key=lambda entry: -entry.samples[size, POOLED].values.mean())
        pairings = {
            pair: _pairing(ranked[pair[0]], ranked[pair[1]], size) for pair in combinations(range(len(ranked)), 2)
        }
        paired = {pair: pairing for pair, pairing in pairings.items() if pairing}
        judged = dict(zip(paired, RULE.judge([pairing.difference for pairing in paired.values()]), strict=True))
        rows += [
            _pair_row(ranked[i], ranked[j], size, pairing, judged.get((i, j))) for (i, j), pairing in pairings.items()
        ]
    return rows


@dataclass(frozen=True)
class _Pairing:
    difference: Sample
    basis: str
    n_subjects: int | None


def _pairing(one: Entry, other: Entry, size: Size) -> _Pairing | None:
    ours, theirs = one.by_subject(size), other.by_subject(size)
    people = [name for name in ours if name in theirs and one.is_same_person(other, ours[name], theirs[name])]
    are_same_flashes = all(one.flashes_of(ours[name]) == other.flashes_of(theirs[name]) for name in people)

    def sample_of(entry: Entry, name: str) -> Sample:
        return entry.samples.get((size, name)) or entry.samples[size, POOLED]  # a lone subject stands as all

    if len(people) > 1:
        gaps = [sample_of(one, name).values.mean() - sample_of(other, name).values.mean() for name in people]
        return _Pairing(
            Sample(np.array(gaps), "subjects"), SAME_FLASHES if are_same_flashes else SAME_PEOPLE, len(people)
        )
    if people and are_same_flashes:
        (name,) = people
        return _Pairing(sample_of(one, name).minus(sample_of(other, name)), SAME_FLASHES, None if name == POOLED else 1)
    return None


def _pair_row(one: Entry, other: Entry, size: Size, pairing: _Pairing | None, judged: Judgement | None) -> PairRow:
    gap = one.samples[size, POOLED].values.mean() - other.samples[size, POOLED].values.mean()
    low, high = judged.interval if judged else (None, None)
    return {
        "model": one.title,
        "against": other.title,
        "calibration": size,
        "paired_on": pairing.basis if pairing else None,
        "n_subjects": pairing.n_subjects if pairing else None,
        "difference": judged.mean if judged else float(gap),
        "low": low,
        "high": high,
        "test": judged.test if judged and judged.p is not None else None,
        "p": judged.p if judged else None,
        "p_holm": judged.p_holm if judged else None,
        "verdict": judged.verdict if judged else "no test: not paired",
    }
