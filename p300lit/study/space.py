"""A model's `search` as Optuna distributions."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from pydantic import PositiveFloat

from p300lit import limits
from p300lit.data.settings import Preprocess
from p300lit.errors import UserError, suggest
from p300lit.models import check_kind
from p300lit.models.kinds import has_nested_params, is_network, schema_of
from p300lit.settings import Settings, under, validate
from p300lit.study.defaults import default_space
from p300lit.study.schema import ModelEntry, Study

KIND, TRANSFER = "kind", "transfer"


class Range(Settings):
    low: int | float
    high: int | float
    log: bool = False
    step: PositiveFloat | None = None


def _stored(value: Any) -> Any:
    if not isinstance(value, list | dict | tuple):
        return value
    return json.dumps(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


@dataclass(frozen=True)
class Dimension:
    place: tuple[str, ...]  # within the model's entry
    distribution: BaseDistribution
    decoded: dict[str, Any]  # Optuna stores only plain choices, so a list travels as its JSON text
    kinds: tuple[str, ...] = ()  # where the architecture is searched: those that have this parameter, if not all

    def value(self, stored: Any) -> Any:
        if not isinstance(stored, str):
            return stored
        return self.decoded.get(stored, stored)

    def plain(self) -> Any:
        d: Any = self.distribution
        if isinstance(d, CategoricalDistribution):
            return [self.value(choice) for choice in d.choices]
        return {"low": d.low, "high": d.high, "log": d.log, "step": d.step}

    @property
    def extremes(self) -> list[Any]:
        """Every choice, or both ends of a range."""
        d: Any = self.distribution
        if isinstance(d, CategoricalDistribution):
            return list(d.choices)
        return [d.low, d.high]

    @property
    def grid(self) -> list[Any]:
        d: Any = self.distribution
        if isinstance(d, CategoricalDistribution):
            return list(d.choices)
        if d.step is None:
            raise UserError("the grid sampler needs a list of values here, or a range with a step.")
        count = round((d.high - d.low) / d.step) + 1
        if count > limits.TRIALS:
            raise UserError(f"the step gives too many values: {limits.over_limit(count, limits.TRIALS)}")
        return [round(d.low + i * d.step, 12) for i in range(count)]

    def suggest(self, trial: optuna.trial.BaseTrial, name: str) -> Any:
        d: Any = self.distribution
        if isinstance(d, CategoricalDistribution):
            return trial.suggest_categorical(name, d.choices)
        ask: Any = trial.suggest_int if isinstance(d, IntDistribution) else trial.suggest_float
        return ask(name, d.low, d.high, step=d.step, log=d.log)

    def nearest(self, value: Any) -> list[Any]:
        """The stored form of the value, or else of the nearest number, in a list. Empty if there is neither."""
        d: Any = self.distribution
        value = json.loads(json.dumps(self.value(value)))
        if isinstance(d, CategoricalDistribution):
            numbers = [choice for choice in d.choices if _is_number(choice) and _is_number(value)]
            same = [choice for choice in d.choices if self.value(choice) == value]
            same.sort(key=lambda choice: type(self.value(choice)) is not type(value))
            return same[:1] or sorted(numbers, key=lambda choice: abs(choice - value))[:1]
        if not _is_number(value):
            return []
        value = min(max(value, d.low), d.high)
        if d.step:
            value = round(d.low + round((value - d.low) / d.step) * d.step, 12)
        return [int(value) if isinstance(d, IntDistribution) else float(value)]

    def holds(self, value: Any) -> bool:
        found = [self.value(stored) for stored in self.nearest(value)]
        value = json.loads(json.dumps(self.value(value)))
        return found == [value] or (bool(found) and _is_number(value) and math.isclose(found[0], value))


@dataclass(frozen=True)
class Space:
    dimensions: dict[str, Dimension]

    @classmethod
    def of(cls, entry: ModelEntry, study: Study) -> Self:
        search = _with_defaults(entry.search, entry, study)
        architectures: dict[str, Any] = {}
        if KIND in search:
            with under(KIND):
                architectures = _architectures(search.pop(KIND))
        dimensions = {}
        for name, given in search.items():
            with under(name):
                kinds = [kind for kind in architectures if name in _places(kind)] or [entry.kind]
                dimension = _dimension(name, given, kinds[0])
            if architectures and len(kinds) < len(architectures) and name != TRANSFER:
                dimensions[name] = replace(dimension, kinds=tuple(kinds))
            else:
                dimensions[name] = dimension
        for kind, its_search in architectures.items():
            with under(KIND, kind):
                for name, given in _with_defaults(its_search, _as_kind(entry, kind), study).items():
                    if name not in search:
                        with under(name):
                            dimensions[f"{kind}.{name}"] = replace(_dimension(name, given, kind), kinds=(kind,))
        if architectures:
            first = {KIND: Dimension((KIND,), CategoricalDistribution(list(architectures)), {})}
        else:
            first = {}
        return cls(first | dict(sorted(dimensions.items())))

    def active(self, params: Mapping[str, Any]) -> dict[str, Dimension]:
        """The dimensions that a trial of this architecture has."""
        return {name: d for name, d in self.dimensions.items() if not d.kinds or params.get(KIND) in d.kinds}

    def distributions(self, names: Iterable[str]) -> dict[str, BaseDistribution]:
        return {name: self.dimensions[name].distribution for name in names}

    def values(self, params: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.dimensions[name].value(stored) for name, stored in params.items()}

    def params(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The reverse of `values`, for values from a user. They must lie in the space."""
        if KIND in self.dimensions and KIND not in values:
            named = [kind for name in values if name in self.dimensions for kind in self.dimensions[name].kinds]
            values = {KIND: named[0], **values} if named else values
        for name, value in values.items():
            if name not in self.dimensions:
                raise UserError(f"'{name}' is not searched. {suggest(name, self.dimensions)}")
            if not self.dimensions[name].holds(value):
                raise UserError(f"{name}={value} lies outside {self.dimensions[name].plain()}. Widen the search.")
        return {name: self.dimensions[name].nearest(value)[0] for name, value in values.items()}

    def point(self, value_of: Callable[[str], Any]) -> dict[str, Any]:
        """A value for each dimension that the point's own architecture has."""
        params: dict[str, Any] = {}
        for name in self.dimensions:
            if name in self.active(params):
                params[name] = value_of(name)
        return params

    def suggest(self, trial: optuna.trial.BaseTrial) -> dict[str, Any]:
        return self.point(lambda name: self.dimensions[name].suggest(trial, name))

    def extremes(self, name: str) -> list[dict[str, Any]]:
        """Parameters that try each choice, or both ends, of one dimension."""
        dimension = self.dimensions[name]
        kind = {KIND: dimension.kinds[0]} if dimension.kinds else {}
        return [kind | {name: value} for value in dimension.extremes]

    def apply(self, entry: ModelEntry, params: Mapping[str, Any]) -> ModelEntry:
        """The entry with a trial's parameters in their places."""
        changed: dict[str, Any] = (_as_kind(entry, params[KIND]) if KIND in params else entry).stated() | {"search": {}}
        values = self.values(params)
        pretrains = values.pop(TRANSFER, None)
        for name, value in values.items():
            *parents, last = self.dimensions[name].place
            section = changed
            for key in parents:
                section[key] = section[key] if isinstance(section.get(key), dict) else {}
                section = section[key]
            section[last] = value
        if pretrains is not None:  # with it, the entry's own settings of the transfer hold
            changed[TRANSFER] = pretrains and (changed.get(TRANSFER) or True)
        return entry.restated(changed)

    def _grids(self) -> list[dict[str, list[Any]]]:
        """One for each architecture."""
        grids: list[dict[str, list[Any]]] = []
        for start in self.extremes(KIND) if KIND in self.dimensions else [{}]:
            grid: dict[str, list[Any]] = {}
            grids.append(grid)
            for name, dimension in self.active(start).items():
                with under(name):
                    grid[name] = [start[name]] if name in start else dimension.grid
        return grids

    def grid_size(self) -> int:
        return sum(math.prod(map(len, grid.values())) for grid in self._grids())

    def grid_point(self, slot: int, seed: int) -> dict[str, Any]:
        """The grid in a seeded order that jumps about, so that its beginning is already spread out."""
        size, rng = self.grid_size(), np.random.default_rng(seed)
        stride = next(s for s in range(int(size * 0.618) or 1, 2 * size + 1) if math.gcd(s, size) == 1)
        number, point = (int(rng.integers(2**31)) + slot * stride) % size, {}
        for grid in self._grids():
            count = math.prod(map(len, grid.values()))
            if number < count:
                break
            number -= count
        for name, values in grid.items():
            number, index = divmod(number, len(values))
            point[name] = values[index]
        return point


def _as_kind(entry: ModelEntry, kind: str) -> ModelEntry:
    """The entry as another architecture, with those of its fixed parameters that this one has."""
    params = {key: value for key, value in entry.params.items() if key in schema_of(kind).model_fields}
    if kind == entry.kind:
        return entry
    trainer = entry.trainer if is_network(kind) else {}
    return entry.model_copy(update={"kind": kind, "params": params, "trainer": trainer})


def _architectures(given: Any) -> dict[str, Any]:
    if not (isinstance(given, list | Mapping) and given and all(isinstance(kind, str) for kind in given)):
        raise UserError("give a list of kinds, or each kind with its own search, such as {eegnet: default, blda: {}}.")
    for kind in given:
        check_kind(kind)
    return {kind: given[kind] or {} if isinstance(given, Mapping) else {} for kind in given}


def _with_defaults(search: Any, entry: ModelEntry, study: Study) -> dict[str, Any]:
    """`default`, or `default: true` beside other keys, stands for the model's own space."""
    if not (search == "default" or isinstance(search, Mapping)):
        raise UserError("give the parameters to search, or the word default.")
    stated = {"default": True} if search == "default" else _flatten(search)
    if not stated.pop("default", False):
        return stated
    space = default_space(entry, study)
    if not space:
        raise UserError("this model has no default search space. List the parameters to search.")
    for name, given in stated.items():
        same = next((key for key in space if _places(entry.kind)[key] == _places(entry.kind).get(name)), name)
        usual = space.pop(same, None)
        if isinstance(usual, dict) and isinstance(given, dict):
            space[same] = usual | given
        else:
            space[same] = given
    return space


def _flatten(search: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in search.items():
        section = key in ("params", "preprocess", "transfer", "finetune", "trainer") and isinstance(value, Mapping)
        flat |= _flatten(value, f"{prefix}{key}.") if section else {prefix + key: value}
    return flat


def _places(kind: str) -> dict[str, tuple[str, ...]]:
    fields = schema_of(kind).model_fields
    places: dict[str, tuple[str, ...]] = {f"preprocess.{key}": ("preprocess", key) for key in Preprocess.model_fields}
    places |= {f"transfer.{key}": ("transfer", key) for key in ("freeze", "whiten", "sources")}
    places |= {f"transfer.finetune.{key}": ("transfer", "finetune", key) for key in fields}
    places |= {short.partition(".")[2]: place for short, place in places.items()}
    return places | {prefix + key: ("params", key) for key in fields for prefix in ("", "params.")}


def place_of(name: str, kind: str) -> tuple[str, ...] | None:
    """The keys of a model's entry that a search's name stands for.

    The Trainer's arguments and an estimator's nested parameters are checked later, with each candidate.
    """
    if name.startswith("trainer."):
        return "trainer", name.removeprefix("trainer.")
    if name == TRANSFER:
        return (TRANSFER,)
    place = _places(kind).get(name)
    if place:
        return place
    parameter = name.removeprefix("params.")
    if has_nested_params(kind) and "." not in parameter:
        return "params", parameter
    return None


def _choices(place: tuple[str, ...], given: Sequence[Any]) -> Dimension:
    choices: list[Any] = []
    decoded = {}
    for value in {json.dumps(value): value for value in given}.values():
        stored = _stored(value)
        if isinstance(value, list | dict) or stored in choices:  # Optuna would take 1.0 and true for 1
            stored = json.dumps(value)
            decoded[stored] = value
        choices.append(stored)
    return Dimension(place, CategoricalDistribution(choices), decoded)


def _dimension(name: str, given: Any, kind: str) -> Dimension:
    place = place_of(name, kind)
    if place is None:
        raise UserError(f"unknown parameter '{name}'. {suggest(name, _places(kind))}")
    if name == TRANSFER and not (isinstance(given, list) and all(isinstance(choice, bool) for choice in given)):
        raise UserError("give [true, false], to try the model with and without pretraining.")
    if isinstance(given, list) and given:
        return _choices(place, given)
    if not isinstance(given, Mapping):
        raise UserError(
            "give a list of choices, or a range such as {low: 0.1, high: 0.9}. A fixed value goes in params."
        )
    span = validate(Range, given)
    field = (Preprocess.model_fields if place[0] == "preprocess" else schema_of(kind).model_fields).get(place[-1])
    takes_fractions = place[-1] == "gradient_clip_val" or (field is not None and "float" in str(field.annotation))
    try:
        if isinstance(span.low, int) and isinstance(span.high, int) and not takes_fractions:
            return Dimension(place, IntDistribution(span.low, span.high, span.log, int(span.step or 1)), {})
        return Dimension(place, FloatDistribution(span.low, span.high, span.log, span.step), {})
    except ValueError as error:
        raise UserError(f"not a usable range: {error}") from None
