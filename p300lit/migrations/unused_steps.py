"""Stored results of users' LightningModules that were trained without their own steps. Imports none of them."""

import sys
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from p300lit.errors import listing
from p300lit.files import read_json
from p300lit.models import users_kinds_in
from p300lit.models.custom.lightning import overridden_hooks


def unused_steps(folder: Path, facts: dict[str, Any], definitions: list[dict[str, Any]]) -> str | None:
    if facts.get("uses_own_steps"):
        return None
    invocation = read_json(folder / "invocation.json") or {}
    folders = [invocation.get("folder", "."), ".", *sys.path]
    kinds = [kind for definition in filter(_has_network, definitions) for kind in users_kinds_in(definition)]
    verdicts = {kind: _overrides_steps(kind, folders) for kind in kinds}
    doubtful = [kind for kind, verdict in verdicts.items() if verdict is not False]
    if not doubtful:
        return None
    if all(verdicts[kind] for kind in doubtful):
        condition = ""
    else:
        condition = ", if it is a LightningModule,"
    return (
        f"{listing(doubtful)}{condition} was trained as a plain nn.Module for these results: its own steps, optimiser "
        "and callbacks were not used. Run the study again to train it by them, as a new revision."
    )


def _has_network(definition: dict[str, Any]) -> bool:
    return "'lr_gamma'" in repr(definition) or "search.kind" in definition


def _overrides_steps(kind: str, folders: list[str]) -> bool | None:
    """By the class if it is loaded, and else by the text of its file. None if neither is at hand."""
    module, _, name = kind.partition(":")
    cls = getattr(sys.modules.get(module), name, None)
    if isinstance(cls, type):
        return bool(overridden_hooks(cls))
    places, origin = folders, None
    for part in module.split("."):
        spec = PathFinder.find_spec(part, places)
        if spec is None:
            return None
        places, origin = list(spec.submodule_search_locations or []), spec.origin
    if origin is None:
        return None
    text = Path(origin).read_text("utf-8", "replace")
    return "def training_step" in text or (None if "lightning" in text.lower() else False)
