"""The defaults of earlier releases, which their stored models keep so that their studies resume."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p300lit.models.recipe import ModelDefaults


@dataclass(frozen=True)
class Edition:
    """The defaults of one release, as far as they are not today's. A stored model keeps those that it began with."""

    changed: dict[str, dict[str, Any]] = field(default_factory=dict)  # by kind, fields of its `ModelDefaults`
    has_added_params: bool = True  # otherwise they have the values that their absence means
    widens_default_space: bool = True  # by the preprocessing, the learning rate and a promising point
    tries_defaults: bool = True  # as the first trial, and to measure a search's gain
    auto_pruner: str = "auto"

    def defaults_of(self, kind: str) -> "ModelDefaults":
        from p300lit.models.kinds import defaults_of  # loads pydantic, which `status` can do without

        todays = defaults_of(kind)
        defaults = replace(todays, **self.changed.get(kind, {}))
        if self.has_added_params:
            return defaults
        return replace(defaults, training=todays.added | defaults.training)


CURRENT = Edition()
_BEFORE_REPAIR = Edition({"auto": {"preprocess": {"band": [0.25, 20], "order": 2, "scale": "robust", "whiten": True}}})
_FIRST = Edition(
    changed={
        **_BEFORE_REPAIR.changed,
        "cnn-lstm": {
            "space": {
                "dropout": {"low": 0.0, "high": 0.8},
                "filters": [4, 6, 12],
                "kernel": [3, 9, 30],
                "pooling": ["avg", "max"],
                "pool_size": [4, 8, 16],
                "lstm_units": [4, 6, 25],
            }
        },
        "unet": {
            "preprocess": {"band": None, "window": [-0.2, 1.0], "baseline": [-0.2, 0.0], "sfreq": None},
            "training": {"batch_size": 1200, "max_epochs": 500, "patience": 50, "filters": 4, "levels": 5},
            "space": {
                "dropout": {"low": 0.0, "high": 0.6},
                "filters": [2, 4, 8],
                "levels": [3, 4, 5],
                "kernel": [3, 7],
            },
        },
    },
    has_added_params=False,
    widens_default_space=False,
    tries_defaults=False,
    auto_pruner="eager",
)


def edition_of(facts: Mapping[str, Any], model: str) -> Edition:
    """`facts` are those of the stored study, if there is one."""
    if model in facts.get("first_release", []):
        return _FIRST
    if model in models_before_repair(facts):
        return _BEFORE_REPAIR
    return CURRENT


def models_before_repair(facts: Mapping[str, Any]) -> list[str]:
    """Those of a stored study that began as `auto` when that did not repair channels."""
    if "before_repair" in facts:
        return facts["before_repair"]
    history = facts.get("history", {})
    return [model for model in history if any(_may_be_auto(revision["definition"]) for revision in history[model])]


def _may_be_auto(definition: Mapping[str, Any]) -> bool:
    return definition.get("kind") == "auto" or "auto" in definition.get("search.kind", [])


def stated_preprocessing(facts: Mapping[str, Any], model: str, definition: Mapping[str, Any]) -> list[str]:
    """The keys of the study's `preprocess` that made a difference. The first release did not note which were stated."""
    from p300lit.data.settings import Preprocess

    general = Preprocess().plain()
    of_model = general | edition_of(facts, model).defaults_of(facts["study"]["models"][model]["kind"]).preprocess
    keys = []
    for key, value in facts["study"]["preprocess"].items():
        was_used = definition.get(f"preprocess.{key}", of_model[key]) == value
        if value != general[key] or (was_used and value != of_model[key]):
            keys.append(key)
    return keys
