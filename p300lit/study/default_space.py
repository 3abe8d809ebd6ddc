"""What `search: default` searches: a model's own parameters, and what matters for every model on real recordings."""

import math
from typing import Any

from p300lit.data.settings import Preprocess
from p300lit.models import is_users
from p300lit.models.kinds import defaults_of, is_network, schema_of
from p300lit.study.schema import ModelEntry, Study, Transfer

_PREPROCESS: dict[str, list[Any]] = {
    "band": [[0.25, 20], [0.5, 12], [1, 24]],
    "scale": ["robust"],
    "whiten": [False, True],
}


def default_space(entry: ModelEntry, study: Study) -> dict[str, Any]:
    """Without whatever the study fixes. It always holds the model's defaults, which are its first trial."""
    defaults = defaults_of(entry.kind, entry.edition)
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
