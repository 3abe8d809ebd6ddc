"""The defaults that a model of a study runs with, and those of its search.

A stored model keeps the defaults that it began with, so everything here goes by the edition of its entry.
"""

import math
from collections.abc import Mapping
from typing import Any

from p300lit.data.settings import Preprocess
from p300lit.migrations import CURRENT, edition_of
from p300lit.models import is_users
from p300lit.models.kinds import defaults_of, is_network, schema_of
from p300lit.models.spec import DefaultsOf
from p300lit.study.schema import ModelEntry, Study
from p300lit.transfer.settings import Transfer

_PREPROCESS: dict[str, list[Any]] = {
    "band": [[0.25, 20], [0.5, 12], [1, 24]],
    "scale": ["robust"],
    "whiten": [False, True],
}


def with_stored_defaults(study: Study, facts: Mapping[str, Any]) -> Study:
    """`facts` are those of the stored study of that name, if there is one."""
    models = {name: entry.in_edition(edition_of(facts, name)) for name, entry in study.models.items()}
    return study.model_copy(update={"models": models})


def has_todays_defaults(entry: ModelEntry) -> bool:
    return entry.edition == CURRENT


def defaults_for(entry: ModelEntry) -> DefaultsOf:
    """The defaults of the entry's kind, and of any member's."""
    return entry.edition.defaults_of


def tries_defaults(entry: ModelEntry) -> bool:
    """Whether the model without its search is the first trial, and is tested to measure the search's gain."""
    return entry.edition.tries_defaults


def auto_pruner(entry: ModelEntry) -> str:
    """The rules that `pruner: auto` stands for."""
    return entry.edition.auto_pruner


def promising_values(entry: ModelEntry) -> dict[str, Any]:
    """Where a default search looks first, as far as the model knows a better place than its defaults."""
    is_default_search = entry.search == "default" or entry.search.get("default")
    if is_default_search and entry.edition.widens_default_space:
        return defaults_of(entry.kind).promising
    return {}


def default_space(entry: ModelEntry, study: Study) -> dict[str, Any]:
    """What `search: default` searches: the model's own parameters, and what matters for all on real recordings.

    It leaves out whatever the study fixes, and always holds the model's defaults.
    """
    defaults = entry.edition.defaults_of(entry.kind)
    space = dict(defaults.space)
    if entry.edition.widens_default_space and not is_users(entry.kind):
        usual = {key: field.default for key, field in schema_of(entry.kind).model_fields.items()} | defaults.training
        usual |= {f"preprocess.{key}": v for key, v in (Preprocess().plain() | defaults.preprocess).items()}
        if is_network(entry.kind) and entry.params.get("optimizer", usual["optimizer"]) != "adadelta":
            space.setdefault("lr", {"low": usual["lr"] / 3, "high": min(usual["lr"] * 10, 0.03), "log": True})
        space = {f"preprocess.{key}": choices for key, choices in _PREPROCESS.items()} | space
        space = {key: [value] for key, value in defaults.promising.items()} | space
        space = {key: _holding(span, usual[key]) if key in usual else span for key, span in space.items()}
    fixed = {*entry.params, *(f"preprocess.{key}" for key in (*study.preprocess.stated(), *entry.preprocess))}
    fixed |= {"balance"} if study.protocol.balance else set()
    if isinstance(entry.transfer, Transfer):
        fixed |= {"preprocess.whiten"} if entry.transfer.whiten is not None else set()
        fixed |= {key for key in space if key.startswith("preprocess.") and entry.transfer.pretrained}
    return {key: span for key, span in space.items() if key not in fixed and (isinstance(span, dict) or len(span) > 1)}


def _holding(span: Any, default: Any) -> Any:
    if isinstance(span, list):
        return span if default in span else [default, *span]
    if isinstance(default, int | float):
        return span | {"low": min(span["low"], default), "high": max(span["high"], default)}
    return [default, span["low"], float(f"{math.sqrt(span['low'] * span['high']):.1g}"), span["high"] / 3]
