"""What one model of a study will compute: its units, its candidates and their fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from p300lit.data.epoching.cache import Cached
from p300lit.files import seed_from
from p300lit.label_free.study_checks import check_label_free
from p300lit.migrations import Marks
from p300lit.models import LABEL_FREE
from p300lit.protocols.splits import Split
from p300lit.scoring.language import Language
from p300lit.settings import under
from p300lit.study.candidate import Candidate
from p300lit.study.plan import Plan
from p300lit.study.signature import (
    fixed_settings,
    search_settings,
    shared_settings,
    signature_of,
    with_settled_reference,
)
from p300lit.study.space import Space
from p300lit.study.units import Unit, make_units, thinned
from p300lit.training.fits import Fit
from p300lit.transfer.files import ImportedWeights
from p300lit.transfer.other_data import OtherRecordings
from p300lit.transfer.sources import FirstWeights, Sources
from p300lit.transfer.start import OtherData


class ModelPlan:
    """One model's units and fits. Making it trains and stores nothing; `signature` names its results."""

    section = "search"  # where the study file gives the `checked_keys` of the model `stated_name`

    def __init__(self, plan: Plan, name: str, space: Space) -> None:
        self.plan, self.name, self.space, self.study = plan, name, space, plan.study
        self.entry, self.searches = plan.study.models[name], bool(space.dimensions)
        self.stated_name, self.checked_keys = name, list(space.dimensions)
        self.variants = plan.variants[name]
        self.base = self.variants[0]
        has_several_targets = self.study.protocol.per_subject and len(plan.subjects) > 1 and not plan.tune_on
        self.shares = self.searches and self.study.sweep.share == "subjects" and has_several_targets
        with under("models", name):
            self.sources = Sources(plan.cohort, self._other_recordings(), is_shared=self.shares)
            specs = [variant.spec for variant in self.variants]
            check_label_free(name, specs, plan.splits, self.epochs(self.base).epochs, searches=self.searches)
            self.units = self._units()
        self.language = self._language()
        self.marks = self._marks()

    @cached_property
    def definition(self) -> dict[str, Any]:
        """All that decides its results beside the data, under dotted keys."""
        definition = fixed_settings(self.entry, self.base, self.space, self.sources)
        definition |= shared_settings(self.plan, self.language) | self.marks.of_definition()
        if self.searches:
            definition |= search_settings(self.study.sweep, self.entry, self.candidate, self.space, self.shares)
        return with_settled_reference(definition, self.plan.dataset)

    @cached_property
    def signature(self) -> str:
        return signature_of(self.name, self.plan.dataset, self.definition)

    def titled(self, title: str) -> str:
        """The title of something of this model's, told apart from that in the study's other parts."""
        return f"{title} ({self.plan.part.label})" if self.plan.part else title

    @property
    def title(self) -> str:
        return self.titled(self.name)

    def _other_recordings(self) -> OtherRecordings | None:
        source = self.base.start and self.base.start.source
        if not isinstance(source, OtherData):
            return None
        with under("transfer", "data"):
            return self.plan.other_data(source.data)

    def _marks(self) -> Marks:
        other = self.sources.other
        return Marks(
            specs=[variant.spec for variant in self.variants],
            splits=[split for unit in self.units for split in (*unit.tested, *unit.tuning)],
            searched_metric=self.study.sweep.metric if self.searches else None,
            namesakes=set(other.subjects) & set(self.plan.subjects) if other else (),
        )

    def candidate(self, params: Mapping[str, Any]) -> Candidate:
        entry = self.space.apply(self.entry, params)
        return Candidate.of(self.study, entry, has_others=len(self.plan.subjects) > 1)

    @property
    def n_trials(self) -> int:
        sweep = self.study.sweep
        if not self.searches:
            return 0
        if sweep.sampler != "grid":
            return sweep.trials
        size = self.space.grid_size()
        if "trials" in sweep.model_fields_set:
            return min(size, sweep.trials)
        return size

    def _language(self) -> Language | None:
        path = self.study.spelling.language
        if path is None:
            return None
        with under("spelling", "language"):
            language = Language.read(Path(path).expanduser())
            for speller in self.epochs(self.base).epochs.spellers.values():
                language.prior(speller.symbols, [])  # a text that does not suit it is refused before any work
        return language

    def _usable(self, splits: Sequence[Split]) -> list[Split]:
        if self.entry.kind in LABEL_FREE:
            return [split for split in splits if split.calibration == 0]
        return [split for split in splits if split.calibration != 0 or self.base.start]

    def _units(self) -> list[Unit]:
        splits = self._usable(self.plan.splits)
        if self.searches and self.plan.tune_on:
            tuning = thinned(self._usable(self.plan.tuning_splits), self.study.sweep.repeats)
            tested = make_units(splits, self.study, searched=False, shared=False)
            return [Unit(unit.label, "", unit.tested, tuning) for unit in tested]
        return make_units(splits, self.study, searched=self.searches, shared=self.shares)

    @property
    def searching_units(self) -> list[Unit]:
        """The first unit of each search."""
        first = {unit.search: unit for unit in reversed(self.units)} if self.searches else {}
        return [unit for unit in self.units if first.get(unit.search) is unit]

    def further_splits(self, unit: Unit) -> list[Split]:
        """For `sweep.confirm`: more repeats of the search's splits, with new seeds and, if drawn, validation rows."""
        protocol, more = self.study.protocol, self.study.sweep.confirm
        first = {(split.subject, split.fold, split.calibration): split for split in reversed(unit.tuning)}
        if protocol.kind == "k-fold":  # whose repeats have other test sets
            return [replace(split, repeat=i + 1) for i in range(more) for split in reversed(first.values())]
        found = (s for s in self.plan.further_splits if (s.subject, s.fold, s.calibration) in first)
        return sorted(found, key=lambda split: split.repeat)

    def epochs(self, candidate: Candidate) -> Cached:
        dataset = self.plan.dataset
        if candidate.decoder:
            channels: Sequence[str] = candidate.decoder.model.geometry.channels
        else:
            channels = dataset.channels(candidate.preprocess)
        return dataset.epochs(candidate.preprocess.epoching, channels, interpolate=True)

    def first_weights(self, candidate: Candidate, split: Split, *, tuning: bool = False) -> FirstWeights | None:
        """What the candidate's fit on the split goes on from, which `Pretraining` must provide before it."""
        if candidate.start is None:
            return None
        return self.sources.first_weights(candidate.start, candidate.spec, self.epochs(candidate), split, tuning)

    def fit(self, candidate: Candidate, split: Split, *, tuning: bool = False) -> Fit:
        """The fit that is trained on the split's training rows and scored on its validation rows."""
        data, weights = self.epochs(candidate).key, self.first_weights(candidate, split, tuning=tuning)
        start = weights.key if isinstance(weights, ImportedWeights) else weights
        if split.calibration == 0:
            if isinstance(start, Fit) and start.data == data:
                return start
            return Fit(data, candidate.spec, split.train, split.val, self.marks.seed_at_calibration_0(), start)
        seed = seed_from(self.study.seed, split.subject, split.fold, split.repeat)
        freeze = tuple(candidate.start.freeze) if candidate.start else ()
        return Fit(data, candidate.spec, split.train, split.val, seed, start, freeze)

    def final_fit(self, fit: Fit, split: Split) -> Fit:
        """The fit that meets the test rows: with `refit`, one that also learns from the validation rows."""
        if not (self.study.protocol.refit and len(split.val)) or fit.model.stops_early:
            return fit
        return replace(fit, train=np.union1d(split.train, split.val), val=split.val[:0])

    def from_scratch(self, candidate: Candidate, split: Split) -> Fit | None:
        """The fit without pretraining, if the split has validation rows on which to compare the two."""
        spec = candidate.start and candidate.start.from_scratch(candidate.spec)
        if spec and len(split.val):
            return replace(self.fit(candidate, split), model=spec, start=None, freeze=())
        return None
