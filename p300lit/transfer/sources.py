"""The flashes that a model is pretrained on, and the fit that learns from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from p300lit.data.description.survey import match_names
from p300lit.data.epoching.cache import Cached
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.settings import Data
from p300lit.files import digest, seed_from
from p300lit.models.spec import ModelSpec
from p300lit.protocols.splits import Split, pretraining_split
from p300lit.text import natural
from p300lit.training.fits import Fit
from p300lit.transfer.files import ImportedWeights, PretrainedFile
from p300lit.transfer.other_data import OtherRecordings
from p300lit.transfer.start import Start, Subjects

FirstWeights = Fit | ImportedWeights  # what a fit goes on from


@dataclass(frozen=True)
class Cohort:
    """A study's own people, and what its protocol does with their flashes."""

    data: Data
    dataset: Dataset
    subjects: list[str]
    events: pd.DataFrame
    tuning_events: pd.DataFrame  # a search on `tune_on` subjects must not learn from those that will be tested
    splits: list[Split]
    seed: int

    def fold_of(self, subject: str, folds: int | None) -> list[str]:
        """The people who share a pretraining with this one, and so are all left out of it."""
        if folds is None:
            return [subject]
        place = self._dealing_order.index(subject)
        return sorted(self._dealing_order[place % folds :: folds], key=natural)

    @cached_property
    def _dealing_order(self) -> list[str]:
        """Those whom a search tunes on come first, so that they are spread over the folds."""
        tuning = set(self.tuning_events.loc[self.tuning_events["dropped"] == "", "subject"])
        return sorted(self.subjects, key=lambda name: (name not in tuning, seed_from(self.seed, "folds", name)))


class Sources:
    """The flashes that one model's pretraining may learn from: those of `other`, or else the cohort's.

    A search that `is_shared` between subjects also chooses for the sources, so it must not learn from their tests.
    """

    def __init__(self, cohort: Cohort, other: OtherRecordings | None, *, is_shared: bool) -> None:
        self.cohort, self.other, self.is_shared = cohort, other, is_shared
        # A pretraining fit's rows are those of this data set and this event table.
        self.dataset = other.dataset if other else cohort.dataset
        self.events = other.events if other else cohort.events
        self._seed = seed_from(cohort.seed, "pretraining")
        self._rows: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def first_weights(self, start: Start, spec: ModelSpec, epochs: Cached, split: Split, tuning: bool) -> FirstWeights:
        """What the fit of `spec` on the split goes on from. `tuning` says that it is a fit of a search."""
        source = start.source
        if isinstance(source, PretrainedFile):
            return ImportedWeights(source, replace(spec, trainer={}), epochs.epochs.geometry)
        named = self._named(source.subjects, split.subject)
        if self.other:
            return Fit(self.other.like(epochs).key, source.spec, *self._rows_of_other_data(named), self._seed)
        targets = self.cohort.fold_of(split.subject, start.folds)
        return Fit(epochs.key, source.spec, *self._rows_of_other_subjects(named, targets, split, tuning), self._seed)

    def _named(self, subjects: Subjects, target: str) -> list[str] | None:
        """The target's sources, or None for all that there are."""
        if isinstance(subjects, dict):
            keys = [key for key in subjects if target in match_names([key], self.cohort.subjects, "subject")]
            subjects = subjects[keys[0]] if keys else ["others"]
        if subjects == ["others"]:
            return None
        return subjects

    def _rows_of_other_data(self, named: list[str] | None) -> tuple[np.ndarray, np.ndarray]:
        key = digest(named)
        if key not in self._rows:
            self._rows[key] = pretraining_split(self.events, [], named, self._seed)
        return self._rows[key]

    def _rows_of_other_subjects(
        self, named: list[str] | None, targets: list[str], split: Split, tuning: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        hides_tests = tuning and self.is_shared
        key = digest(targets, named, tuning, split.fold if hides_tests else None)
        if key in self._rows:
            return self._rows[key]
        events = self.cohort.tuning_events if tuning else self.cohort.events
        if hides_tests:
            tested = np.concatenate([other.test for other in self.cohort.splits if other.fold == split.fold])
            events = events.assign(dropped=events["dropped"].mask(events.index.isin(tested), "tested"))
        self._rows[key] = pretraining_split(events, targets, named, self._seed)
        return self._rows[key]
