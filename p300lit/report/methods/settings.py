"""A model's fixed settings, and where what was run differs from its source, for the methods paragraph."""

from collections.abc import Mapping
from typing import Any

from p300lit.data.settings import Preprocess
from p300lit.errors import listing
from p300lit.models import is_users
from p300lit.models.kinds import defaults_of
from p300lit.models.recipe import Recipe
from p300lit.report.methods.models import FinishedModel, value_text
from p300lit.report.methods.references import short_citation

_NO_PARAMETERS = (
    "kind",
    "kinds",
    "code",
    "code_of_parts",
    "own_steps",
    "tested_model",
    "stated",
    "seed",
    "adapt",
    "members",
)
_SAID_ELSEWHERE = ("optimizer", "lr", "max_epochs", "patience", "balance")  # see `FinishedModel.training`
_MOST = 40


def settings_text(model: FinishedModel) -> str:
    """Where the architecture is searched, the definition has the settings of the first alone, so nothing is said."""
    if "kind" in model.searched:
        return ""
    fixed = _fixed(model)
    sentence = f"The fixed settings of {model.name} were {_listed(fixed)}." if fixed else ""
    return f"{sentence} {_departures(model)}".strip()


def _fixed(model: FinishedModel) -> dict[str, Any]:
    """Its parameters. A way of training that is switched off goes unmentioned."""
    definition, usual = model.definition, Recipe().model_dump()
    params = {key: value for key, value in definition.items() if "." not in key and key not in _NO_PARAMETERS}
    is_network = "batch_size" in params and "max_epochs" in (*params, *model.searched)
    if not is_network:
        return {key: value for key, value in params.items() if key != "balance" and value is not None}
    applies = {
        "batch_size": True,
        "momentum": params.get("optimizer", "sgd") == "sgd",
        "lr_gamma": params.get("lr_steps") != [],
        "monitor": params.get("patience", True) and model.has_validation,
    }
    layers = {key: value for key, value in params.items() if key not in usual and value is not None}
    training = {key: value for key, value in params.items() if key in usual and key not in _SAID_ELSEWHERE}
    return layers | {key: value for key, value in training.items() if applies.get(key, value != usual[key])}


def _departures(model: FinishedModel) -> str:
    kind, source = model.definition["kind"], short_citation(model.facts["sources"][model.name])
    if is_users(kind) or not source:
        return ""
    defaults = defaults_of(kind)
    if not defaults.published:
        return f"They were not compared with those of {source}." if _fixed(model) else ""
    changes = []
    for key, theirs in defaults.published.items():
        ours = _values_run(model, key, defaults.added)
        if any(value != theirs for value in ours):
            name = key.removeprefix("preprocess.")
            changes.append(f"{name} ({' or '.join(map(value_text, ours))} for {value_text(theirs)})")
    if not changes:
        return f"They were as in {source}, as far as that gives them."
    return f"It differed from {source} in {listing(changes, _MOST)}."


def _values_run(model: FinishedModel, key: str, when_absent: Mapping[str, Any]) -> list[Any]:
    """The values that a setting had in the tested fits. There are none if the model lacks it."""
    name = key.removeprefix("preprocess.")
    values = [params[word] for params, _ in model.kept for word in (key, name, f"params.{key}") if word in params]
    if not values and key != name:
        values = [model.settings.get(name, Preprocess().plain().get(name))]
    elif not values and key in (*model.definition, *when_absent):
        values = [model.definition.get(key, when_absent.get(key))]
    return [value for index, value in enumerate(values) if value not in values[:index]]


def _listed(settings: Mapping[str, Any]) -> str:
    return listing((f"{key} {value_text(value)}" for key, value in settings.items()), _MOST)
