"""Making a user's model from its parameters."""

import copy
from collections.abc import Mapping
from typing import Any

from p300lit.errors import UserError, suggest
from p300lit.models import maker_of, model_class
from p300lit.models.custom.builders import example_arguments, is_model_class
from p300lit.models.custom.lightning import overridden_hooks
from p300lit.models.custom.objects import LAYERS, is_module, rebuild
from p300lit.models.kinds import CONTEXT, arguments_of, has_nested_params, is_network, is_ours, keywords_of, schema_of
from p300lit.settings import SettingError


def make_users_model(kind: str, context: Mapping[str, Any], params: Mapping[str, Any]) -> Any:
    """`context` has what the data decide. Parameters that the constructor lacks go to `set_params`."""
    maker = maker_of(kind)
    offered = {**context, **_as_objects(dict(params))}
    wanted = arguments_of(maker)
    keywords = {name: context.get(name, value) for name, value in offered.get(keywords_of(maker) or "", {}).items()}
    model = maker(**{name: value for name, value in offered.items() if name in wanted}, **keywords)
    if not isinstance(maker, type):
        _require_usual_product(kind, model)
        model = _copy(model)
    if has_nested_params(kind):
        _set_nested(kind, model, {name: offered[name] for name in nested_keys(kind, params)})
        _seed_parts(model, context.get("random_state"))
    return model


def _copy(model: Any) -> Any:
    """A function may hand out the same object, or the same part, to every fit."""
    try:
        return copy.deepcopy(model)
    except (RuntimeError, TypeError):  # as with layers under torch's older `weight_norm`
        return model


def _as_objects(plain: Any) -> Any:
    if isinstance(plain, dict) and LAYERS in plain:
        from p300lit.models.custom.layers import rebuild_layers  # loads torch

        return rebuild_layers(plain)
    return rebuild(plain, _as_objects)


def nested_keys(kind: str, params: Mapping[str, Any]) -> list[str]:
    """Such as `logisticregression__C`."""
    if not has_nested_params(kind):
        return []
    known = {*schema_of(kind).model_fields, *arguments_of(maker_of(kind))}
    return [name for name in params if name not in known]


def example_estimator(kind: str, params: Mapping[str, Any]) -> Any:
    """One that shows which parameters there are before any data is at hand."""
    context = {name: value for name, value in example_arguments(maker_of(kind)).items() if name in CONTEXT}
    try:
        return make_users_model(kind, context, params)
    except UserError:
        raise
    except (Exception, SystemExit) as error:
        raise UserError(f"'{kind}' cannot be built: {type(error).__name__}: {error}") from error


def _set_nested(kind: str, estimator: Any, nested: Mapping[str, Any]) -> None:
    for name in sorted(nested):  # a step is replaced before its own parameters are set
        known = estimator.get_params(deep=True)
        if name not in known:
            raise SettingError(
                [name], f"unknown key '{name}'. {suggest(name, [*schema_of(kind).model_fields, *known])}"
            )
        estimator.set_params(**{name: nested[name]})


def _seed_parts(estimator: Any, seed: int | None) -> None:
    """A random state that was left open would make a fit differ each time."""
    params = estimator.get_params(deep=True)
    unseeded = [name for name, value in params.items() if name.split("__")[-1] == "random_state" and value is None]
    estimator.set_params(**dict.fromkeys(unseeded, seed))


def _require_usual_product(kind: str, model: Any) -> None:
    """How a model is trained and stored was decided from one example, or from the function's annotation."""
    made, usual = type(model), model_class(kind)
    is_alike = is_module(model) == is_network(kind) and is_ours(made) == is_ours(usual)
    if not (is_model_class(made) and is_alike and bool(overridden_hooks(made)) == bool(overridden_hooks(usual))):
        raise UserError(
            f"'{kind}' has built a {made.__name__}, where a model like {usual.__name__} was expected. Give its "
            "arguments defaults, and let it build only estimators, only modules or only LightningModules."
        )
