"""A model that is given as a Python object, as the `kind` and the `params` that a study file would name it by."""

import inspect
import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from p300lit.errors import UserError, listing
from p300lit.models import MODELS
from p300lit.models.custom.lightning import overridden_hooks
from p300lit.models.custom.names import name_for
from p300lit.models.custom.objects import arguments_of_estimator, describe, is_estimator, is_module, required_name
from p300lit.models.kinds import CONTEXT, arguments_of, is_ours, keywords_of

log = logging.getLogger(__name__)


def kind_of_class(cls: type) -> str:
    built_in = {f"p300lit.models.{place}": kind for kind, (place, _) in MODELS.items()}
    kind = built_in.get(f"{cls.__module__}:{cls.__name__}")
    if kind:
        return kind
    if hasattr(cls, "fit"):  # a fitted estimator is stored under the name of its class
        return required_name(cls)
    return name_for(cls)


def as_kind(model: Any) -> tuple[str, dict[str, Any]]:
    """Of a class, a function, an estimator or a module."""
    if isinstance(model, str):
        return model, {}
    if isinstance(model, type):
        return kind_of_class(model), {}
    if inspect.isfunction(model):
        return name_for(model), {}
    if is_module(model):
        log.info(f"Each fit draws new weights for {type(model).__name__}. To keep its own, use transfer.pretrained.")
        return _module_as_kind(model)
    if is_estimator(type(model)) and hasattr(model, "fit"):
        return kind_of_class(type(model)), arguments_of_estimator(model)
    raise UserError(
        f"{model!r:.60} is no model. Give a name, a scikit-learn estimator, an nn.Module, a class or a function."
    )


def _module_as_kind(module: Any) -> tuple[str, dict[str, Any]]:
    from p300lit.models.custom.layers import copy_of

    cls = type(module)
    if cls.__module__.startswith("p300lit.") and "kind" in module.hparams:  # a NetworkModule
        return module.hparams["kind"], dict(module.hparams["params"])
    if not (overridden_hooks(cls) or is_ours(cls)):
        return name_for(copy_of), {"module": as_parameter(module)}
    kept = _kept_arguments(module)
    lost = [name for name in arguments_of(cls) if name not in kept and name not in CONTEXT]
    if lost:
        raise UserError(
            f"{cls.__name__} does not say which {listing(lost)} it was made with. Call self.save_hyperparameters() in "
            "its constructor, or pass its class."
        )
    return kind_of_class(cls), {name: as_parameter(value) for name, value in kept.items()}


def _kept_arguments(module: Any) -> dict[str, Any]:
    kept = vars(module) | dict(getattr(module, "hparams", {}))
    arguments = {name: kept[name] for name in arguments_of(type(module)) if name in kept and name not in CONTEXT}
    return arguments | _kept_keywords(module)


def _kept_keywords(module: Any) -> dict[str, Any]:
    """What its constructor has taken as `**kwargs`, under their name. The size of a batch is the DataModule's too."""
    cls = type(module)
    keywords = keywords_of(cls)
    if keywords is None:
        return {}
    if not module.hparams_initial:
        log.warning(f"{cls.__name__} does not call self.save_hyperparameters(), so its **{keywords} are left out.")
    given = {name: value for name, value in module.hparams_initial.items() if name not in arguments_of(cls)}
    shared = {name: given[name] for name in ("batch_size", "max_epochs") if name in given}
    return {keywords: given} | shared if given else {}


def plain_arguments(module: Any) -> dict[str, Any]:
    """Those of its constructor, as far as it has kept them as plain data."""
    found = {}
    for name, value in _kept_arguments(module).items():
        with suppress(TypeError):
            found[name] = json.loads(json.dumps(value))
    return found


def as_parameter(value: Any) -> Any:
    """What a study file could say stays as it would be there: a tuple is a list. Other objects are described."""
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: as_parameter(item) for key, item in value.items()}
    if isinstance(value, Mapping):
        return describe(value)
    if isinstance(value, list | tuple | range):
        return [as_parameter(item) for item in value]
    if is_module(value):
        from p300lit.models.custom.layers import describe_layers  # loads torch

        return describe_layers(value)
    if hasattr(value, "tolist") and not isinstance(value, type):
        return value.tolist()
    return value if isinstance(value, float) else describe(value)
