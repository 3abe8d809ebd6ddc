"""What a kind of model is, and which parameters it has."""

import inspect
import sys
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any

from pydantic import ConfigDict, ValidationError, create_model

from p300lit import limits
from p300lit.errors import UserError
from p300lit.models import is_our_network, is_users, maker_of, model_class
from p300lit.models.custom.code import name_of
from p300lit.models.custom.lightning import overridden_hooks, package_of
from p300lit.models.ensemble import Ensemble
from p300lit.models.recipe import Balancing, ModelDefaults, Recipe
from p300lit.settings import Settings, under

# Constructor arguments that come from the data and not from the user.
CONTEXT = ("n_chans", "n_times", "n_outputs", "sfreq", "tmin", "channels", "random_state")
# What applies to a module that trains itself. The first go to its constructor too; the others yield to its arguments.
_SHARED_WITH_MODULES = {"balance", "batch_size", "max_epochs", "threads", "device"}
_FOR_MODULES = {"patience", "monitor", "average_weights", "precision"}


def is_network(kind: str) -> bool:
    if not is_users(kind):
        return is_our_network(kind)
    cls = model_class(kind)  # a network's module loads torch, so without torch it is none
    return "torch" in sys.modules and issubclass(cls, sys.modules["torch"].nn.Module)


def is_ensemble(kind: str) -> bool:
    return issubclass(model_class(kind), Ensemble)


def can_transfer(kind: str) -> bool:
    return is_network(kind) or is_ensemble(kind) or getattr(model_class(kind), "transfers", False)


def is_ours(cls: type) -> bool:
    return isinstance(getattr(cls, "defaults", None), ModelDefaults)


def overrides_hooks(kind: str) -> bool:
    """Whether it is a user's LightningModule, be it a subclass of ours, with steps or hooks of its own."""
    return is_users(kind) and bool(overridden_hooks(model_class(kind)))


def trains_itself(kind: str) -> bool:
    """Whether it is a LightningModule that is none of ours, and so has its own loss and optimiser."""
    return overrides_hooks(kind) and not is_ours(model_class(kind))


def defaults_of(kind: str) -> ModelDefaults:
    cls = model_class(kind)
    if is_ours(cls):
        defaults = cls.defaults
    elif is_network(kind):
        from p300lit.models.network import Network

        defaults = Network.defaults
    elif hasattr(cls, "fit"):
        from p300lit.models.custom.wrappers import ForeignEstimator

        defaults = ForeignEstimator.defaults
    else:
        raise UserError(f"'{kind}' is neither a torch nn.Module nor a scikit-learn estimator.")
    if not (is_users(kind) and is_network(kind)):
        return defaults
    # A module that trains itself is stopped early only if the study says so.
    if trains_itself(kind) and "patience" in recipe_keys(kind):
        patience = {"patience": None}
    else:
        patience = {}
    return replace(defaults, training=defaults.training | patience | _constructors_training(kind))


def recipe_keys(kind: str) -> set[str]:
    """The training settings that p300lit applies to this kind of model."""
    if not is_network(kind):
        return set(Balancing.model_fields)
    if not trains_itself(kind):
        return set(Recipe.model_fields)
    return _SHARED_WITH_MODULES | (_FOR_MODULES - set(arguments_of(maker_of(kind))))


def _constructors_training(kind: str) -> dict[str, Any]:
    """The defaults that a user's constructor gives to training settings, as far as they are such settings."""
    found = {}
    for name, argument in arguments_of(maker_of(kind)).items():
        if name in recipe_keys(kind) and name != "device" and argument.default is not argument.empty:
            with suppress(ValidationError):
                found[name] = getattr(Recipe.model_validate({name: argument.default}), name)
    return found


def arguments_of(cls: Any) -> dict[str, inspect.Parameter]:
    found = inspect.signature(cls).parameters
    return {name: p for name, p in found.items() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def keywords_of(cls: Any) -> str | None:
    """The name of the `**kwargs` of a user's LightningModule. As a parameter, it is a mapping of all of them."""
    if not (isinstance(cls, type) and package_of(cls)):
        return None
    return next((name for name, p in inspect.signature(cls).parameters.items() if p.kind is p.VAR_KEYWORD), None)


def has_nested_params(kind: str) -> bool:
    """Whether it is a scikit-learn estimator, whose `set_params` takes more than its constructor does."""
    return is_users(kind) and not is_network(kind) and hasattr(model_class(kind), "set_params")


class _Open(Settings):
    model_config = ConfigDict(extra="allow")


def schema_of(kind: str) -> type[Settings]:
    """The model's parameters: its constructor's, and those of its training."""
    return _schema(kind, name_of(kind))


@lru_cache(maxsize=256)
def _schema(kind: str, code: str) -> type[Settings]:
    """`code` keeps a class that has changed from being served from memory."""
    cls = model_class(kind)
    keys = recipe_keys(kind)
    fields: dict[str, Any] = {
        name: (field.annotation, copy(field)) for name, field in Recipe.model_fields.items() if name in keys
    }
    defaults = vars(cls()) if issubclass(cls, Ensemble) else {}
    for name, argument in arguments_of(maker_of(kind)).items():
        if name not in CONTEXT and name not in keys:
            typed = is_ours(maker_of(kind)) and argument.annotation is not argument.empty
            default = defaults.get(name, argument.default)
            annotation = argument.annotation if typed else Any
            fields[name] = (annotation, ... if default is argument.empty else default)
    if is_users(kind) and (keywords := keywords_of(maker_of(kind))):
        fields[keywords] = (dict[str, Any], {})
    return create_model("Parameters", __base__=_Open if has_nested_params(kind) else Settings, **fields)


def sizes_in(kind: str, params: Mapping[str, Any]) -> dict[str, int]:
    """The parameters that count a built-in model's parts. Those of a user's class may count anything."""
    if is_users(kind):
        return {}
    others = {*Recipe.model_fields, "partition", "max_features"}
    return {key: value for key, value in params.items() if type(value) is int and key not in others}


def check_limits(kind: str, params: Mapping[str, Any]) -> None:
    counts = {key: (size, limits.MODEL_SIZE) for key, size in sizes_in(kind, params).items()}
    if is_network(kind):
        counts["threads"] = params["threads"], limits.WORKERS
    if is_ensemble(kind):
        counts["members"] = len(params["members"]), limits.MEMBERS
    for key, (count, limit) in counts.items():
        with under(key):
            limits.require_at_most(count, limit)
