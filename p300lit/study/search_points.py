"""Points of a model's search space that are known beforehand, and the way between points and settings."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from p300lit.data.settings import Preprocess
from p300lit.errors import UserError
from p300lit.models.kinds import defaults_of, schema_of
from p300lit.study.defaults import promising_values, tries_defaults
from p300lit.study.model_plan import ModelPlan
from p300lit.study.space import KIND, TRANSFER, Dimension

Point = dict[str, Any]  # a trial's parameters, as Optuna stores them


def values_in(settings: Mapping[str, Any], dimensions: Mapping[str, Dimension]) -> dict[str, Any]:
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


def default_point(model: ModelPlan) -> Point | None:
    """The first trial: the model's defaults, or the nearest numbers that the space has. Others are sampled."""
    if not tries_defaults(model.entry):
        return None
    settings = model.base.settings()
    values = values_in(settings, model.space.active(settings))
    usable = {name: v for name, v in values.items() if isinstance(v, int | float | str | list | dict | None)}
    return _nearest(model, usable) or None


def promising_point(model: ModelPlan) -> Point:
    known = promising_values(model.entry)
    return _nearest(model, {name: value for name, value in known.items() if name in model.space.dimensions})


def asked_points(model: ModelPlan) -> list[Point]:
    """Those of `sweep.start_with` that are meant for this model."""
    searched = model.space.dimensions.keys()
    return [model.space.params(values) for values in model.study.sweep.start_with if values.keys() <= searched]


def _nearest(model: ModelPlan, values: Mapping[str, Any]) -> Point:
    return {name: near for name, value in values.items() for near in model.space.dimensions[name].nearest(value)}


def is_default(model: ModelPlan, point: Mapping[str, Any]) -> bool:
    """Whether a trial at this point is the model without its search."""
    with suppress(UserError):  # a bad combination fails as the trial runs
        # A user's class keeps its defaults to itself, so they are among the settings only where they are stated.
        unstated = {name: field.default for name, field in schema_of(model.entry.kind).model_fields.items()}
        return unstated | model.candidate(point).settings() == unstated | model.base.settings()
    return False


def trial_settings(model: ModelPlan, point: Mapping[str, Any]) -> dict[str, Any]:
    """All that is known of a trial, as its MLflow parameters."""
    with suppress(UserError):  # a bad combination fails as the trial runs
        return model.candidate(point).settings() | model.space.values(point)
    return model.space.values(point)
