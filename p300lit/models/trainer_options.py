"""A model's `trainer` section: the arguments of Lightning's `Trainer`, and its callbacks."""

import inspect
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from pydantic import Field, model_validator

from p300lit.errors import UserError, suggest
from p300lit.models.custom.code import name_of
from p300lit.models.custom.lightning import PACKAGES
from p300lit.models.custom.names import named, with_colon
from p300lit.settings import SettingError, Settings, as_list, under, validate

_OWNED = {
    "Use params.device, --workers or --scheduler.": (
        *("accelerator", "devices", "num_nodes", "strategy", "plugins", "sync_batchnorm", "use_distributed_sampler"),
    ),
    "What is logged goes to the study's MLflow runs.": ("logger", "enable_autolog_hparams", "barebones"),
    "It stores and resumes fits itself; `p300lit export` writes a .ckpt.": (
        *("default_root_dir", "enable_checkpointing", "model_registry"),
    ),
    "It validates on all validation rows after every epoch, and tests on all test rows.": (
        *("val_check_interval", "check_val_every_n_epoch", "limit_val_batches", "overfit_batches", "fast_dev_run"),
        *("limit_test_batches", "limit_predict_batches"),
    ),
    "A fit must not depend on the clock. Use sweep.timeout.": ("max_time",),
}


class ClassEntry(Settings):
    """An object as LightningCLI writes it."""

    class_path: str
    init_args: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, given: Any) -> Any:
        return {"class_path": given} if isinstance(given, str) else given


def checked_options(given: Mapping[str, Any], package: ModuleType) -> dict[str, Any]:
    """The section as plain data, in which each object of the user's has the name of its `code`."""
    arguments = inspect.signature(package.Trainer).parameters
    for key in given:
        if key not in arguments:
            raise SettingError([key], f"the Trainer has no argument '{key}'. {suggest(key, arguments)}")
        for advice, owned in _OWNED.items():
            if key in owned:
                raise SettingError([key], f"the study sets '{key}' itself. {advice}")
    options = {key: value for key, value in given.items() if value is not None}
    callbacks = []
    for index, entry in enumerate(as_list(options.pop("callbacks", None))):
        with under("callbacks", index):
            callbacks.append(_checked_entry(entry, package.callbacks, package.Callback))
    if callbacks:
        options["callbacks"] = callbacks
    if isinstance(options.get("profiler"), Mapping):
        with under("profiler"):
            options["profiler"] = _checked_entry(options["profiler"], package.profilers, package.profilers.Profiler)
    return options


def _checked_entry(given: Any, usual_home: ModuleType, base: type) -> dict[str, Any]:
    entry = validate(ClassEntry, given)
    cls = _class_at(entry.class_path, usual_home)
    if not (isinstance(cls, type) and issubclass(cls, base)):
        package = usual_home.__name__.rpartition(".")[0]
        raise UserError(f"'{entry.class_path}' is no {base.__name__} of {package}, the package that trains this model.")
    try:
        inspect.signature(cls).bind(**entry.init_args)
    except TypeError as error:
        raise SettingError(["init_args"], f"{cls.__name__} {error}.") from None
    if _is_lightnings(entry.class_path):
        return entry.plain()
    return entry.plain() | {"code": name_of(with_colon(entry.class_path))}


def _is_lightnings(class_path: str) -> bool:
    return ":" not in with_colon(class_path) or class_path.startswith(tuple(f"{name}." for name in PACKAGES))


def _class_at(class_path: str, usual_home: ModuleType) -> type:
    """Lightning's own classes come from the package that trains the model, whichever the path names."""
    if not _is_lightnings(class_path):
        return named(with_colon(class_path))
    name = with_colon(class_path).rpartition(":")[2]
    if name not in usual_home.__all__:
        raise UserError(f"{usual_home.__name__} has no class '{name}'. {suggest(name, usual_home.__all__)}")
    return getattr(usual_home, name)


def _entries(options: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [entry for entry in (*options.get("callbacks", []), options.get("profiler")) if isinstance(entry, dict)]


def codes_in(options: Mapping[str, Any]) -> dict[str, str]:
    """Of the user's own classes."""
    return {with_colon(entry["class_path"]): entry["code"] for entry in _entries(options) if "code" in entry}


def monitors(options: Mapping[str, Any]) -> bool:
    """Whether a callback watches a metric, which is likely one of validation."""
    return any(entry["init_args"].get("monitor") for entry in _entries(options))


def trainer_arguments(options: Mapping[str, Any], package: ModuleType) -> dict[str, Any]:
    """With fresh objects, since each fit needs its own."""

    def build(entry: Mapping[str, Any], usual_home: ModuleType) -> Any:
        init_args = {name: _with_whole_keys(value) for name, value in entry["init_args"].items()}
        return _class_at(entry["class_path"], usual_home)(**init_args)

    arguments = dict(options)
    arguments["callbacks"] = [build(entry, package.callbacks) for entry in options.get("callbacks", [])]
    if isinstance(options.get("profiler"), dict):
        arguments["profiler"] = build(options["profiler"], package.profilers)
    return arguments


def _with_whole_keys(value: Any) -> Any:
    """A study is stored as JSON, which turns the epochs of a schedule such as {0: 8, 4: 1} into text."""
    if isinstance(value, dict) and all(key.isdecimal() for key in value):
        return {int(key): item for key, item in value.items()}
    return value
