"""What one model of a study will compute: its units, its candidates and their fits."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from p300lit.data.description.survey import match_names
from p300lit.data.epoching.cache import Cached
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.settings import Preprocess
from p300lit.data.uniform.interpolation import coverage, lacking
from p300lit.errors import UserError, listing
from p300lit.files import digest, seed_from, write_bundle
from p300lit.label_free.study_checks import check_label_free
from p300lit.models import LABEL_FREE
from p300lit.models.kinds import defaults_of, is_network, schema_of
from p300lit.protocols.splits import Split, pretraining_split
from p300lit.scoring.evaluation import evaluate
from p300lit.scoring.language import Language
from p300lit.scoring.metrics import FLASH_METRICS
from p300lit.settings import SettingError, under
from p300lit.study.candidate import Candidate
from p300lit.study.plan import Plan
from p300lit.study.pretraining import OtherData
from p300lit.study.space import KIND, TRANSFER, Dimension, Space
from p300lit.study.units import Unit, make_units, thinned
from p300lit.training.examples.scaler import Scaler
from p300lit.training.fits import Fit

if TYPE_CHECKING:
    from p300lit.models.network import Network

log = logging.getLogger(__name__)
_NOT_OF_TRIALS = ("trials", "timeout", "share", "keep", "confirm", "start_with")  # a search goes on when these change


class ModelPlan:
    """One model's units and fits. `signature` names everything that decides its results."""

    def __init__(self, plan: Plan, name: str, space: Space) -> None:
        self.plan, self.name, self.space, self.study = plan, name, space, plan.study
        self.entry, self.searches = plan.study.models[name], bool(space.dimensions)
        self.variants = plan.variants[name]
        self._sources: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._bare_keys: set[str] = set()
        with under("models", name):
            self.base = self.variants[0]
            self.other: OtherData | None = None
            if self.base.transfer and self.base.transfer.data:
                with under("transfer", "data"):
                    self.other = plan.other_data(self.base.transfer.data)
            sweep = self.study.sweep
            self.shares = self.searches and sweep.share == "subjects" and self.study.protocol.per_subject
            self.shares &= len(plan.subjects) > 1 and not plan.tune_on
            specs = [variant.spec for variant in self.variants]
            check_label_free(name, specs, plan.splits, self.epochs(self.base).epochs, searches=self.searches)
            self.units = self._units()
            self._check()
        self.language = self._language()
        self.definition = self._definition()
        self.signature = digest(name, plan.dataset.key, self.definition)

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

    def _definition(self) -> dict[str, Any]:
        study, dimensions = self.study, self.space.dimensions.values()
        searched = {".".join(d.place).removeprefix("params.") for d in dimensions if not d.kinds} - {KIND}
        flat = {key: value for key, value in self.base.settings().items() if key not in searched}
        rejection = study.preprocess.epoching.identity() | {"reject_uv": study.preprocess.reject_uv}
        flat |= {f"events.{key}": value for key, value in rejection.items()}
        flat |= {f"protocol.{key}": value for key, value in study.protocol.identity().items()}
        flat |= {"protocol.purge": round(self.plan.gap, 6)} if self.plan.widens_purge else {}
        if any(split.val_in_block for unit in self.units for split in (*unit.tested, *unit.tuning)):
            flat["protocol.validation_rows"] = "a block in time"
        if self._meets_namesakes():
            flat["transfer.scaling_at_0"] = "pooled"
        flat |= {f"spelling.{key}": value for key, value in study.spelling.identity().items() if key != "stopping"}
        flat |= {"spelling.language": self.language.key} if self.language else {}
        flat |= {"adapt": True} if self.entry.adapt else {}
        flat |= {"transfer.data": self.other.dataset.key} if self.other else {}
        for key in ("preprocess.reference", "events.reference"):
            if flat.get(key) == "mastoids-or-average":
                flat[key] = self.plan.dataset.reference
        flat |= {"seed": study.seed, "sweep.tune_on": study.sweep.tune_on}
        if self.searches:
            flat |= {
                f"sweep.{key}": value for key, value in study.sweep.identity().items() if key not in _NOT_OF_TRIALS
            }
            flat |= {"sweep.share": "subjects"} if self.shares else {}
            if KIND in self.space.dimensions:
                flat["kinds"] = digest([self.candidate(params).settings() for params in self.space.extremes(KIND)])
            flat |= {f"search.{key}": dimension.plain() for key, dimension in self.space.dimensions.items()}
            # Trials that were scored by a mean of rates, or by another stopping rule, cannot be compared with these.
            flat |= {"sweep.metric_version": 2} if study.sweep.metric.startswith(("itr", "stop_")) else {}
            # With transfer, a value that is stated outlasts pretraining even if it equals the default.
            flat |= {"stated": sorted(self.entry.params)} if self.base.transfer else {}
        return flat

    def _meets_namesakes(self) -> bool:
        """Whether calibration 0 starts from people of another data set who share a name with this study's."""
        if self.other is None or 0 not in self.study.protocol.calibration:
            return False
        specs = [spec for variant in self.variants for spec in (variant.spec, *variant.spec.members)]
        whitens = any(spec.steps.whiten for spec in specs)
        return whitens and not set(self.other.subjects).isdisjoint(self.plan.subjects)

    def _usable(self, splits: Sequence[Split]) -> list[Split]:
        if self.entry.kind in LABEL_FREE:
            return [split for split in splits if split.calibration == 0]
        return [split for split in splits if split.calibration != 0 or self.base.transfer]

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

    def values_in(self, settings: Mapping[str, Any], dimensions: Mapping[str, Dimension]) -> dict[str, Any]:
        """The values that a candidate's settings have in these dimensions."""
        values: dict[str, Any] = {}
        for name, dimension in dimensions.items():
            key = ".".join(dimension.place).removeprefix("params.").replace("transfer.whiten", "preprocess.whiten")
            last, kind = dimension.place[-1], settings[KIND]
            if name == TRANSFER:
                values[name] = "transfer.sources" in settings
            elif key in settings or last in settings:  # fine-tuning lists only what differs from pretraining
                values[name] = settings[key if key in settings else last]
            elif dimension.place[0] == "trainer":
                values[name] = None  # which leaves it to Lightning
            elif dimension.place[0] == "preprocess":
                values[name] = getattr(Preprocess(), last)
            elif last in (fields := schema_of(kind).model_fields):
                values[name] = defaults_of(kind).added.get(last, fields[last].default)
        return values

    @cached_property
    def default_params(self) -> dict[str, Any] | None:
        """The first trial: the model's defaults, or the nearest numbers that the space has. Others are sampled."""
        if not self.entry.edition.tries_defaults:
            return None
        settings = self.base.settings()
        values = self.values_in(settings, self.space.active(settings))
        usable = {name: v for name, v in values.items() if isinstance(v, int | float | str | list | dict | None)}
        return {name: near for name, v in usable.items() for near in self.space.dimensions[name].nearest(v)} or None

    def are_defaults(self, params: Mapping[str, Any]) -> bool:
        """Whether a trial with these parameters is the model without its search."""
        with suppress(UserError):  # a bad combination fails as the trial runs
            # A user's class keeps its defaults to itself, so they are among the settings only where they are stated.
            unstated = {name: field.default for name, field in schema_of(self.entry.kind).model_fields.items()}
            return unstated | self.candidate(params).settings() == unstated | self.base.settings()
        return False

    @cached_property
    def promising(self) -> dict[str, Any]:
        """Where a default search looks first, as far as the model knows a better place than its defaults."""
        search, dimensions = self.entry.search, self.space.dimensions
        is_default_search = search == "default" or search.get("default")
        if not (is_default_search and self.entry.edition.widens_default_space):
            return {}
        known = defaults_of(self.entry.kind).promising.items()
        return {name: near for name, value in known if name in dimensions for near in dimensions[name].nearest(value)}

    @cached_property
    def start_with(self) -> list[dict[str, Any]]:
        fitting = (values for values in self.study.sweep.start_with if values.keys() <= self.space.dimensions.keys())
        return [self.space.params(values) for values in fitting]

    def trial_settings(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """All that is known of a trial, as its MLflow parameters."""
        with suppress(UserError):  # a bad combination fails as the trial runs
            return self.candidate(params).settings() | self.space.values(params)
        return self.space.values(params)

    def _check(self) -> None:
        """Find now what would make every fit fail."""
        base, cached = self.base, self.epochs(self.base)
        for variant in self.variants:
            self.plan.dataset.channels(variant.preprocess)
            if self._states_band() and not variant.pretrained:
                self.plan.dataset.check_band(variant.preprocess.epoching)
        if base.transfer:
            with under("transfer"):
                self._check_transfer(cached)
        if TRANSFER in self.space.dimensions:
            self._check_searched_transfer()
        metric = self.study.sweep.metric
        stops = self.searches and metric.startswith("stop_")
        if stops and (not self.study.spelling.stopping or base.preprocess.average > 1):
            raise SettingError(["search"], f"'{metric}' needs spelling.stopping, and no preprocess.average.")
        for split in (split for unit in self.searching_units for split in unit.tuning):
            rows = self.fit(base, split, tuning=True).val
            scored, needed = (rows, np.zeros(len(rows))), "itr" if stops else metric
            if not (len(rows) and (metric in FLASH_METRICS or needed in evaluate(cached.epochs, scored))):
                raise SettingError(
                    ["search"],
                    f"trials are scored by '{metric}' on validation data, which a split lacks. It needs "
                    "protocol.validation above 0, and for a speller's metric whole characters.",
                )

    def _check_searched_transfer(self) -> None:
        if 0 in self.study.protocol.calibration:
            raise SettingError(["search", TRANSFER], "at calibration 0 there is no model without pretraining.")
        if self.base.transfer and self.base.transfer.pretrained:
            raise SettingError(["search", TRANSFER], "a pretrained file settles the model. List it twice instead.")
        with under("search", TRANSFER):
            for params in self.space.extremes(TRANSFER):
                self.fit(self.candidate(params), self.units[0].tested[0])

    def _states_band(self) -> bool:
        """Whether the band is the user's, and not that of the model's defaults or its default search."""
        search = self.entry.search if isinstance(self.entry.search, dict) else {}
        is_searched = bool({"band", "preprocess.band"} & set(search)) or "band" in search.get("preprocess", {})
        return is_searched or "band" in self.entry.preprocess or "band" in self.study.preprocess.stated()

    def _check_transfer(self, cached: Cached) -> None:
        base, transfer = self.base, self.base.transfer
        assert transfer is not None
        if isinstance(transfer.sources, dict):
            with under("sources"):
                match_names(list(transfer.sources), self.plan.subjects, "subject")
        if base.pretrained and base.pretrained_key:
            if lacking(base.pretrained.channels, self.plan.dataset.survey.channels):
                sentence, is_poor = coverage(self.plan.dataset.survey.channels, base.pretrained.channels, "the data")
                log.log(
                    logging.WARNING if is_poor else logging.INFO, f"For the pretrained file of {self.name}, {sentence}"
                )
            if base.pretrained.model.geometry != cached.epochs.geometry:
                raise UserError("the stored epochs are shorter than the window that the pretrained file needs.")
            self._require_unseen_tests(base.pretrained.origin.seen)
            write_bundle(self.plan.store.path(base.pretrained_key, "weights"), *base.pretrained.model.dump())
        if base.bare:
            self._require_unseen_tests(base.bare.seen)
            log.info(f"{base.bare.path} does not say how its input was prepared, so {self.name}'s preprocess is used.")
            if 0 in self.study.protocol.calibration and Scaler(base.spec.steps, 1).learns:
                raise UserError(
                    f"{base.bare.path} lacks its scaling, and at calibration 0 there are no flashes to learn it from. "
                    "Pretrain a NetworkModule on an EpochsDataModule, or set preprocess.scale to none or epoch."
                )
        for unit in self.units:
            self.fit(base, unit.tested[0])
        if transfer.freeze:
            with under("freeze"):
                networks = [spec for spec in base.spec.members or [base.spec] if is_network(spec.kind)]
                from p300lit.training.footprint import require_room_to_fit  # loads torch

                if not networks:
                    raise UserError("only networks have blocks to freeze.")
                for spec in networks:
                    require_room_to_fit(spec, cached.epochs.geometry, len(cached.epochs))
                    cast("Network", spec.build(cached.epochs.geometry)).freeze_blocks(transfer.freeze)

    def _require_unseen_tests(self, seen: list[list[str]]) -> None:
        tested = self.plan.dataset.identify(np.concatenate([split.test for split in self.plan.splits]))
        both = {subject for content, subject in tested if [content, subject] in seen}
        if both:
            raise UserError(
                f"the pretrained file has learnt from the recordings of {listing(sorted(both))}, who are tested "
                "here. Leave them out with data.subjects."
            )

    def _stored_bare(self, candidate: Candidate) -> str:
        """The key of bare weights, which enter the store with the epochs and the scaling of this candidate."""
        assert candidate.bare is not None
        geometry, spec = self.epochs(candidate).epochs.geometry, replace(candidate.spec, trainer={})
        key = digest(candidate.pretrained_key, spec.plain(), asdict(geometry))
        if key not in self._bare_keys:
            write_bundle(self.plan.store.path(key, "weights"), *candidate.bare.trained(spec, geometry).dump())
            self._bare_keys.add(key)
        return key

    def epochs(self, candidate: Candidate) -> Cached:
        file, dataset = candidate.pretrained, self.plan.dataset
        if file:
            channels: Sequence[str] = file.model.geometry.channels
        else:
            channels = dataset.channels(candidate.preprocess)
        return self.plan.dataset.epochs(candidate.preprocess.epoching, channels, interpolate=True)

    @property
    def sources(self) -> tuple[Dataset, pd.DataFrame]:
        """The data set and the event table whose rows a pretraining fit names."""
        if self.other:
            return (self.other.dataset, self.other.events)
        return (self.plan.dataset, self.plan.events)

    def fit(self, candidate: Candidate, split: Split, *, tuning: bool = False) -> Fit:
        """The fit that is trained on the split's training rows and scored on its validation rows."""
        data, start = self.epochs(candidate).key, self._start(candidate, split, tuning)
        if split.calibration == 0:
            if isinstance(start, Fit) and start.data == data:
                return start
            # The seed only names this fit. Under seed 0, workspaces can hold scores that a namesake's statistics gave.
            return Fit(data, candidate.spec, split.train, split.val, int(self._meets_namesakes()), start)
        seed = seed_from(self.study.seed, split.subject, split.fold, split.repeat)
        freeze = tuple(candidate.transfer.freeze) if candidate.transfer else ()
        return Fit(data, candidate.spec, split.train, split.val, seed, start, freeze)

    def final_fit(self, fit: Fit, split: Split) -> Fit:
        """The fit that meets the test rows: with `refit`, one that also learns from the validation rows."""
        if not (self.study.protocol.refit and len(split.val)) or fit.model.stops_early:
            return fit
        return replace(fit, train=np.union1d(split.train, split.val), val=split.val[:0])

    def from_scratch(self, candidate: Candidate, split: Split) -> Fit | None:
        """The fit without pretraining, if the split has validation rows on which to compare the two."""
        spec = candidate.pretraining
        if candidate.pretrained:
            spec = replace(candidate.pretrained.model.spec.on_device_of(candidate.spec), trainer=candidate.spec.trainer)
        if spec and len(split.val):
            return replace(self.fit(candidate, split), model=spec, start=None, freeze=())
        return None

    def pretraining(self, candidate: Candidate, split: Split, *, tuning: bool = False) -> Fit | None:
        start = self._start(candidate, split, tuning)
        return start if isinstance(start, Fit) else None

    def _start(self, candidate: Candidate, split: Split, tuning: bool) -> Fit | str | None:
        if candidate.bare:
            return self._stored_bare(candidate)
        if candidate.transfer is None or candidate.pretraining is None:
            return candidate.pretrained_key
        sources = candidate.transfer.sources
        if isinstance(sources, dict):
            naming_keys = [key for key in sources if split.subject in match_names([key], self.plan.subjects, "subject")]
            sources = sources[naming_keys[0]] if naming_keys else ["others"]
        named = None if sources == ["others"] else sources
        seed, key = (
            seed_from(self.study.seed, "pretraining"),
            digest(split.subject, named, tuning, self.shares and tuning and split.fold),
        )
        if self.other:
            key = digest(named)
            if key not in self._sources:
                self._sources[key] = pretraining_split(self.other.events, None, named, seed)
            return Fit(self.other.like(self.epochs(candidate)).key, candidate.pretraining, *self._sources[key], seed)
        if key not in self._sources:
            # A search on `tune_on` subjects must not learn from the subjects that will be tested.
            events = self.plan.tuning_events if tuning else self.plan.events
            if tuning and self.shares:  # the search also chooses for the sources, so it must not learn from their tests
                tested = np.concatenate([other.test for other in self.plan.splits if other.fold == split.fold])
                events = events.assign(dropped=events["dropped"].mask(events.index.isin(tested), "tested"))
            self._sources[key] = pretraining_split(events, split.subject, named, seed)
        return Fit(self.epochs(candidate).key, candidate.pretraining, *self._sources[key], seed)
