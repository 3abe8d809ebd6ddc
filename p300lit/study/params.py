"""Completing a model's `params`: values pasted from Optuna's `best_params`, and where a user's search starts."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from p300lit.models import is_users, maker_of
from p300lit.models.custom.construction import example_estimator, nested_keys
from p300lit.models.custom.object_kinds import as_parameter
from p300lit.models.kinds import arguments_of, schema_of
from p300lit.settings import under
from p300lit.study.schema import ModelEntry, Study
from p300lit.study.space import KIND, Dimension, Space, place_of


def with_settled_params(study: Study) -> Study:
    models = {}
    for name, entry in study.models.items():
        with under("models", name):
            with under(KIND):
                schema_of(entry.kind)
            with under("params"):
                pasted = _with_pasted_values(entry, study)
            models[name] = _with_starting_values(pasted, study)
    return study.model_copy(update={"models": models})


def fixed_entry(entry: ModelEntry, values: Mapping[str, Any], study: Study) -> ModelEntry:
    """The entry with `values`, named as in a search, in the place of its search. They need not lie in that."""
    kind = values.get(KIND, entry.kind)
    search = {name.removeprefix(f"{kind}."): [as_parameter(value)] for name, value in values.items()}
    space = Space.of(entry.model_copy(update={"search": search}), study)
    return space.apply(entry, {name: dimension.extremes[0] for name, dimension in space.dimensions.items()})


def decoded(kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Optuna holds a choice such as a band as its JSON text, and `best_params` gives it so."""
    arguments, found = arguments_of(maker_of(kind)), dict(values)
    for name, value in values.items():
        takes_text = name in arguments and (arguments[name].annotation is str or type(arguments[name].default) is str)
        if isinstance(value, str) and value.startswith(("[", "{")) and not takes_text:
            with suppress(ValueError):
                found[name] = json.loads(value)
    return found


def _with_pasted_values(entry: ModelEntry, study: Study) -> ModelEntry:
    """`params` takes every name that a search does, such as `preprocess.band`."""
    params, fields = decoded(entry.kind, entry.params), schema_of(entry.kind).model_fields
    pasted = {
        name: value for name, value in params.items() if name not in fields and _is_elsewhere(name, entry, params)
    }
    if not pasted and params == entry.params:
        return entry
    rest = {name: value for name, value in params.items() if name not in pasted}
    if KIND in pasted:  # the other values are those of that architecture
        pasted, rest = params, {}
    entry_without = entry.model_copy(update={"params": rest})
    return fixed_entry(entry_without, pasted, study).model_copy(update={"search": entry.search})


def _is_elsewhere(name: str, entry: ModelEntry, params: Mapping[str, Any]) -> bool:
    if name == KIND or name.startswith(f"{params.get(KIND)}."):
        return True
    place = place_of(name, entry.kind)
    return place is not None and place != ("params", name)


def _with_starting_values(entry: ModelEntry, study: Study) -> ModelEntry:
    """A model must be whole without its search, since that is its first trial and what the gain is measured from."""
    if not (is_users(entry.kind) and entry.search):
        return entry
    with under("search"):
        dimensions = Space.of(entry, study).dimensions.values()
    searched = {d.place[1]: d for d in dimensions if d.place[0] == "params" and d.place[1] not in entry.params}
    fields, params = schema_of(entry.kind).model_fields, dict(entry.params)
    for name, dimension in searched.items():
        if name in fields and fields[name].is_required():
            params[name] = _middle(dimension)
    nested = nested_keys(entry.kind, searched)
    if nested:
        with under("params"):
            held = example_estimator(entry.kind, params).get_params(deep=True)
        params |= {name: as_parameter(held[name]) for name in nested if name in held}
    if params == entry.params:
        return entry
    return entry.model_copy(update={"params": params})


def _middle(dimension: Dimension) -> Any:
    """Of choices, the first."""
    span = dimension.plain()
    if isinstance(span, list):
        return span[0]
    if span["log"]:
        middle = math.sqrt(span["low"] * span["high"])
    else:
        middle = (span["low"] + span["high"]) / 2
    return dimension.nearest(middle)[0]
