"""Making the sampler or the pruner that a study names by its class, or gives as an object."""

import copy
import inspect
import warnings
from typing import Any

import optuna
from optuna.pruners import BasePruner, HyperbandPruner, NopPruner
from optuna.samplers import BaseSampler

from p300lit.errors import UserError, suggest
from p300lit.models.custom.names import named, with_colon
from p300lit.settings import SettingError, under, validate
from p300lit.study.optuna_choices import OptunaClass, as_class
from p300lit.study.schema import Sweep


def users_sampler(sweep: Sweep, seed: int) -> BaseSampler | None:
    """None for a name of ours. A class gets the seed if it takes one, and none is stated."""
    choice = as_class(sweep.sampler)
    if choice is None:
        return None
    sampler = _make(choice, optuna.samplers, seed)
    if not isinstance(sampler, BaseSampler):
        raise UserError(f"'{choice.class_path}' is not an Optuna sampler.")
    return sampler


def optuna_pruner(sweep: Sweep) -> BasePruner:
    """Where our own rules prune, it is one that never does."""
    if sweep.pruner == "hyperband":
        return HyperbandPruner()
    choice = as_class(sweep.pruner)
    if choice is None:
        return NopPruner()
    pruner = _make(choice, optuna.pruners, 0)
    if not isinstance(pruner, BasePruner):
        raise UserError(f"'{choice.class_path}' is not an Optuna pruner.")
    return pruner


def check_sampler_and_pruner(sweep: Sweep) -> None:
    with under("sweep", "sampler"):
        sampler = users_sampler(sweep, 0)
        if sweep.against and (sweep.sampler == "cmaes" or isinstance(sampler, optuna.samplers.CmaEsSampler)):
            raise UserError("CMA-ES follows one objective, and sweep.against adds a second. Use nsga2 or tpe.")
    with under("sweep", "pruner"):
        pruner = optuna_pruner(sweep)
        if sweep.against and not isinstance(pruner, NopPruner):
            raise UserError("Optuna's pruners follow one objective, and sweep.against adds a second. Use halving.")


def _make(choice: OptunaClass, usual_home: Any, seed: int) -> Any:
    if choice.instance is not None:
        return _copy(choice.instance)
    if choice.from_python:
        raise UserError(f"'{choice.class_path}' was an object. Pass it again, or give its init_args for from_python.")
    cls = _class_at(choice.class_path, usual_home)
    arguments = {}
    for name, value in choice.init_args.items():
        with under("init_args", name):
            arguments[name] = _argument(value, usual_home, seed)
    if "seed" in inspect.signature(cls).parameters:
        arguments.setdefault("seed", seed)
    try:
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            return cls(**arguments)
    except (TypeError, ValueError, ImportError) as error:
        raise SettingError(["init_args"], f"{cls.__name__} cannot be made: {str(error).rstrip('.')}.") from None


def _copy(instance: Any) -> Any:
    """A sampler remembers one Optuna study, and a study of ours may have many."""
    try:
        return copy.deepcopy(instance)
    except Exception as error:
        raise UserError(f"each search needs a copy of this object, and it cannot be copied: {error}.") from None


def _argument(value: Any, usual_home: Any, seed: int) -> Any:
    """It may be another such object, as the pruner inside a `PatientPruner` is."""
    if isinstance(value, dict) and "class_path" in value:
        return _make(validate(OptunaClass, value), usual_home, seed)
    return value


def _class_at(path: str, usual_home: Any) -> type:
    if ":" in with_colon(path):
        cls = named(with_colon(path))
    elif path in usual_home.__all__:
        cls = getattr(usual_home, path)
    else:
        raise UserError(f"{usual_home.__name__} has no class '{path}'. {suggest(path, usual_home.__all__)}")
    # A study file must not be able to call just any class.
    homes = [base.__module__ for base in getattr(cls, "__mro__", [])]
    if not any(home.startswith(("optuna.samplers", "optuna.pruners")) for home in homes):
        what = usual_home.__name__.removeprefix("optuna.").removesuffix("s")
        raise UserError(f"'{path}' is not an Optuna {what}.")
    return cls
