"""How a study names its sampler and its pruner: by a name of ours, by a class of Optuna's kind, or as an object."""

import json
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from p300lit.errors import suggest
from p300lit.models.custom.names import name_for
from p300lit.settings import Misplaced, Settings

SAMPLERS = ("tpe", "gp", "cmaes", "nsga2", "qmc", "random", "grid")
PRUNING_RULES = ("auto", "halving", "eager", "median", "wilcoxon", "none")
PRUNERS = (*PRUNING_RULES, "hyperband")


class OptunaClass(Settings):
    """A sampler or a pruner, as LightningCLI writes an object. Of an `instance`, a workspace keeps only the class."""

    class_path: str
    init_args: dict[str, Any] = Field(default_factory=dict)
    from_python: bool = False
    instance: Any = Field(default=None, exclude=True)


def _as_choice(given: Any) -> str | OptunaClass:
    if isinstance(given, str | OptunaClass):
        return given
    if isinstance(given, type):
        return name_for(given)
    if isinstance(given, Mapping):
        return _from_keys(dict(given))
    if not any(hasattr(given, method) for method in ("sample_independent", "prune")):
        raise ValueError(f"expected a name, package.module:Class, or class_path with init_args; it is {given!r:.60}.")
    cls = type(given)
    return OptunaClass(class_path=f"{cls.__module__}:{cls.__qualname__}", from_python=True, instance=given)


def _from_keys(keys: dict[str, Any]) -> OptunaClass:
    for key in keys:
        if key not in ("class_path", "init_args", "from_python"):
            raise Misplaced(key, f"unknown key '{key}'. {suggest(key, ['class_path', 'init_args'])}")
    if isinstance(keys.get("class_path"), type):
        keys["class_path"] = name_for(keys["class_path"])
    if not isinstance(keys.get("class_path"), str):
        raise ValueError("'class_path' must name a class, such as optuna.samplers.TPESampler.")
    try:
        arguments = json.loads(json.dumps(dict(keys.get("init_args") or {})))
    except (TypeError, ValueError):
        raise Misplaced("init_args", "expected keys with plain values. From Python, pass the whole object.") from None
    return OptunaClass(**keys | {"init_args": arguments})


def _one_of(names: tuple[str, ...]) -> AfterValidator:
    def check(choice: str | OptunaClass) -> str | OptunaClass:
        is_name = isinstance(choice, str) and ":" not in choice and "." not in choice
        if is_name and choice not in names:
            raise ValueError(f"'{choice}' is not a choice. {suggest(choice, names)}")
        return choice

    return AfterValidator(check)


SamplerChoice = Annotated[str | OptunaClass, BeforeValidator(_as_choice), _one_of(SAMPLERS)]
PrunerChoice = Annotated[str | OptunaClass, BeforeValidator(_as_choice), _one_of(PRUNERS)]


def as_class(choice: str | OptunaClass) -> OptunaClass | None:
    """None for a name of ours."""
    if isinstance(choice, OptunaClass):
        return choice
    if choice in (*SAMPLERS, *PRUNERS):
        return None
    return OptunaClass(class_path=choice)
