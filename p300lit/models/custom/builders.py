"""A function that builds a model: which class of model it gives."""

import inspect
import sys
import typing
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import lru_cache
from typing import Any

from p300lit.errors import UserError
from p300lit.models.custom.importing import library_of

# What a function is tried with, where it has no default. Any other argument gets 1.
_EXAMPLES: dict[str, Any] = {"n_chans": 8, "n_times": 128, "n_outputs": 2, "sfreq": 128.0, "tmin": 0.0}
_EXAMPLES |= {"channels": ("Fz", "Cz", "P3", "Pz", "P4", "PO7", "Oz", "PO8")}


def is_model_class(cls: Any) -> bool:
    if not isinstance(cls, type):
        return False
    return hasattr(cls, "fit") or ("torch" in sys.modules and issubclass(cls, sys.modules["torch"].nn.Module))


@lru_cache(maxsize=256)
def product_of(function: Callable[..., Any]) -> type:
    """By calling it once, or else by its annotation."""
    name, annotated = function.__name__, _annotated_class(function)
    # A study file must not be able to call just any function, such as `os.system`.
    if library_of(function.__module__) and not annotated:
        raise UserError(f"'{name}' is a library's function, which does not say that it returns a model. Wrap it.")
    try:
        model = _example_from(function)
    except (Exception, SystemExit) as error:
        if annotated:
            return annotated
        raise UserError(
            f"'{name}' was called once to see what it builds, and raised {type(error).__name__}: {error}. Give its "
            "arguments defaults, or annotate what it returns, such as `-> Pipeline` or `-> nn.Module`."
        ) from error
    if is_model_class(type(model)):
        return type(model)
    if annotated:
        return annotated
    raise UserError(f"'{name}' returns {model!r:.60}, which is neither a torch nn.Module nor a scikit-learn estimator.")


def _annotated_class(function: Callable[..., Any]) -> type | None:
    with suppress(NameError, TypeError):
        cls = typing.get_type_hints(function).get("return")
        if is_model_class(cls):
            return cls
    return None


def example_arguments(maker: Callable[..., Any]) -> dict[str, Any]:
    """For the arguments that have no default."""
    arguments = {}
    for name, parameter in inspect.signature(maker).parameters.items():
        is_named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        if is_named and parameter.default is parameter.empty:
            arguments[name] = _EXAMPLES.get(name, 1)
    return arguments


def _example_from(function: Callable[..., Any]) -> Any:
    torch = sys.modules.get("torch")
    with torch.random.fork_rng(devices=[]) if torch else nullcontext():
        return function(**example_arguments(function))
