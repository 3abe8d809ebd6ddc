"""A study from Python as plain data, like one from a file."""

import json
from collections.abc import Mapping
from typing import Any

from p300lit.models.custom.object_kinds import as_kind, as_parameter
from p300lit.settings import under


def plain_study(study: Mapping[str, Any]) -> dict[str, Any]:
    """A copy. Only a sampler and a pruner stay the objects that they are."""
    return {str(key): plain_at((str(key),), value) for key, value in study.items()}


def plain_at(place: tuple[str, ...], value: Any) -> Any:
    """The value as it stands at these keys of a study."""
    if place[:2] in (("sweep", "sampler"), ("sweep", "pruner")):
        return dict(value) if isinstance(value, Mapping) else value
    if place in (("sweep",), ("models",)) and isinstance(value, Mapping):
        return {str(key): plain_at((*place, str(key)), item) for key, item in value.items()}
    if place[0] == "models" and len(place) == 2:
        with under(*place):
            return _plain_entry(value)
    if place[0] == "models" and len(place) > 2 and place[2] in ("params", "search"):
        with under(*place):
            return as_parameter(value)
    return json.loads(json.dumps(value, default=_as_json))


def _as_json(item: Any) -> Any:
    return item.tolist() if hasattr(item, "tolist") else str(item)


def _plain_entry(entry: Any) -> Any:
    if not isinstance(entry, Mapping):
        if not _is_object(entry):
            return entry
        return _plain_entry({"kind": entry})
    plain = {}
    for key, value in entry.items():
        with under(key):
            is_of_parameters = key in ("params", "search")
            plain[key] = as_parameter(value) if is_of_parameters else plain_at((str(key),), value)
    if "kind" in entry:
        return with_plain_kind(plain | {"kind": entry["kind"]})
    return plain


def with_plain_kind(entry: dict[str, Any]) -> dict[str, Any]:
    """What is stated under `params` wins over the object's own parameters."""
    if not _is_object(entry["kind"]):
        return entry
    with under("kind"):
        kind, params = as_kind(entry["kind"])
    stated = entry.get("params") or {}
    return entry | {"kind": kind, "params": params | stated if isinstance(stated, dict) else stated}


def _is_object(value: Any) -> bool:
    return not isinstance(value, str | int | float | list | dict | None)
