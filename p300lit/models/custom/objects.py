"""Python objects as plain data, so that a study can name them, store them and make fresh copies without a pickle.

An estimator is its class and its constructor's arguments, as for scikit-learn's `clone`. What JSON cannot hold is a
mapping with one of the keys below.
"""

import inspect
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from p300lit.errors import UserError
from p300lit.models.custom.importing import library_of
from p300lit.models.custom.names import importable_name, named

OBJECT, NAME, LAYERS = "_object", "_name", "_layers"  # each holds `package.module:Name`
_TUPLE, _SET, _DICT, _ARRAY, _FLOAT = "_tuple", "_set", "_dict", "_array", "_float"


def is_module(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].nn.Module)


def is_estimator(cls: Any) -> bool:
    """Or a part of one, such as a transformer, a kernel or a splitter."""
    return isinstance(cls, type) and (hasattr(cls, "get_params") or hasattr(cls, "get_n_splits"))


def describe(value: Any, describe_part: Callable[[Any], Any] | None = None) -> Any:
    """`describe_part` is for what a container holds."""
    part = describe_part or describe
    if isinstance(value, np.generic):
        return describe(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {_FLOAT: repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, list):
        return [part(item) for item in value]
    if isinstance(value, tuple):
        return {_TUPLE: [part(item) for item in value]}
    if isinstance(value, set):
        return {_SET: sorted(map(part, value), key=repr)}
    if isinstance(value, Mapping):  # as pairs, which keep their order and the types of their keys
        return {_DICT: [[part(key), part(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {_ARRAY: describe(value.tolist()), "dtype": value.dtype.name}
    if is_estimator(type(value)):
        return {OBJECT: required_name(type(value)), **arguments_of_estimator(value)}
    if callable(value) and hasattr(value, "__name__"):
        return {NAME: required_name(value)}
    raise UserError(
        f"{value!r:.60} cannot be stored without a pickle. Let the model be a function that builds it, or use plain "
        "values, such as a number for a random state."
    )


def required_name(thing: Any) -> str:
    name = importable_name(thing)
    if name:
        return name
    raise UserError(
        f"{getattr(thing, '__qualname__', thing)} cannot be stored by its name. Define it with def or class at the top "
        "of a module or a notebook's cell, and make the model after that."
    )


def arguments_of_estimator(estimator: Any) -> dict[str, Any]:
    """Those that are not the constructor's defaults, described."""
    signature = inspect.signature(type(estimator)).parameters
    if hasattr(estimator, "get_params"):
        arguments = estimator.get_params(deep=False)
    else:
        arguments = {name: getattr(estimator, name) for name in signature if hasattr(estimator, name)}
    defaults = {name: parameter.default for name, parameter in signature.items()}
    return {name: describe(value) for name, value in arguments.items() if not _is_same(value, defaults.get(name))}


def _is_same(value: Any, default: Any) -> bool:
    is_simple = isinstance(value, bool | int | float | str) and type(value) is type(default)
    return value is default or (is_simple and value == default)


def rebuild(plain: Any, rebuild_part: Callable[[Any], Any] | None = None) -> Any:
    """The reverse of `describe`, which makes new objects each time."""
    part = rebuild_part or rebuild
    if isinstance(plain, list):
        return [part(item) for item in plain]
    if not isinstance(plain, dict):
        return plain
    if _TUPLE in plain:
        return tuple(map(part, plain[_TUPLE]))
    if _SET in plain:
        return set(map(part, plain[_SET]))
    if _DICT in plain:
        return {part(key): part(item) for key, item in plain[_DICT]}
    if _FLOAT in plain:
        return float(plain[_FLOAT])
    if _ARRAY in plain:
        return np.array(rebuild(plain[_ARRAY]), plain["dtype"])
    if NAME in plain:
        return _class_or_function(plain[NAME])
    arguments = {key: part(item) for key, item in plain.items() if key != OBJECT}
    if OBJECT not in plain:
        return arguments
    cls = named(plain[OBJECT])
    if not is_estimator(cls):
        raise UserError(f"'{plain[OBJECT]}' is no scikit-learn estimator.")
    return cls(**arguments)


def _class_or_function(name: str) -> Any:
    """A study file must not be able to hand a model such a function as `os.system`."""
    thing = named(name)
    is_pythons = library_of(getattr(thing, "__module__", None)) == "python"
    if is_pythons and thing not in (bool, int, float, abs, min, max):
        raise UserError(f"'{name}' is Python's own, and cannot be a model's parameter. Wrap it in a function of yours.")
    return thing


def names_in(plain: Any) -> Iterator[str]:
    """The classes and functions that `rebuild` imports."""
    if isinstance(plain, dict):
        yield from (plain[key] for key in (OBJECT, NAME, LAYERS) if key in plain)
        plain = list(plain.values())
    if isinstance(plain, list):
        for item in plain:
            yield from names_in(item)
