"""What all models of a study share: its data and its splits."""

from collections.abc import Callable, Mapping
from functools import cached_property

import pandas as pd

from p300lit.data.description.survey import match_names
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.settings import Data
from p300lit.errors import UserError
from p300lit.protocols import POOLED
from p300lit.protocols.splits import Split, make_splits
from p300lit.settings import under
from p300lit.study.candidate import Candidate
from p300lit.study.parts import Part
from p300lit.study.schema import Study
from p300lit.study.space import KIND, Space
from p300lit.training.fits import FitStore
from p300lit.transfer.other_data import opener
from p300lit.transfer.sources import Cohort


class Plan:
    """What all models share."""

    def __init__(
        self,
        study: Study,
        spaces: Mapping[str, Space],
        open_data: Callable[[Data], Dataset],
        dataset: Dataset,
        store: FitStore,
        part: Part | None = None,
    ) -> None:
        self.study, self.dataset, self.store, self.part = study, dataset, store, part
        self.other_data = opener(open_data, dataset, study.preprocess)
        self.events = dataset.usable_events(study.preprocess)
        self.subjects = list(self.events.loc[self.events["dropped"] == "", "subject"].unique())
        if POOLED in self.subjects and len(self.subjects) > 1:
            raise UserError(f"A subject is named '{POOLED}', which results use for all subjects together. Rename it.")
        self.variants = {name: self._variants(name, space) for name, space in spaces.items()}
        self.gap = self._longest_epoch()
        with under("sweep", "tune_on"):
            self.tune_on = match_names(study.sweep.tune_on, self.subjects, "subject")
            if set(self.tune_on) == set(self.subjects):
                raise UserError("this leaves no subject to test on.")
        tuning = self.events["subject"].isin(self.tune_on)
        self.tuning_events = self._without(~tuning) if self.tune_on else self.events
        self.splits = self._split(self._without(tuning))
        self.cohort = Cohort(
            study.data, dataset, self.subjects, self.events, self.tuning_events, self.splits, study.seed
        )

    def _variants(self, name: str, space: Space) -> list[Candidate]:
        """The model as it stands, and with each choice, or end of a range, of its searched kind and preprocessing."""
        searched = (key for key, d in space.dimensions.items() if d.place[0] in ("preprocess", KIND))
        changes = [{}, *(params for key in searched for params in space.extremes(key))]
        entries = (space.apply(self.study.models[name], params) for params in changes)
        with under("models", name):
            return [Candidate.of(self.study, entry, has_others=len(self.subjects) > 1) for entry in entries]

    def _longest_epoch(self) -> float:
        """The gap of `purge: true`. All models meet the same splits, so it must be enough for each of them."""
        start, stop = self.dataset.adapt(self.study.preprocess.epoching).window
        lengths = [stop - start]
        for variants in self.variants.values():
            starts, stops = zip(*(self.dataset.adapt(one.preprocess.epoching).extent for one in variants), strict=True)
            lengths.append(max(stops) - min(starts))
        self.widens_purge = self.study.protocol.purge is True and max(lengths) > lengths[0] + 1e-9
        return max(lengths)

    def _without(self, rows: pd.Series) -> pd.DataFrame:
        return self.events.assign(dropped=self.events["dropped"].mask(rows, "other subject"))

    def _split(self, events: pd.DataFrame) -> list[Split]:
        return make_splits(events, self.study.protocol, self.study.seed, self.gap)

    @cached_property
    def further_splits(self) -> list[Split]:
        """The repeats that `sweep.confirm` adds."""
        protocol, events = self.study.protocol, self.tuning_events
        longer = protocol.model_copy(update={"repeats": protocol.repeats + self.study.sweep.confirm})
        return [s for s in make_splits(events, longer, self.study.seed, self.gap) if s.repeat >= protocol.repeats]

    @cached_property
    def tuning_splits(self) -> list[Split]:
        with under("sweep", "tune_on"):
            return self._split(self.tuning_events)
