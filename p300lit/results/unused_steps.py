"""Stored results of users' LightningModules that were trained without their own steps. Imports none of them."""

import sys
from importlib.machinery import PathFinder
from pathlib import Path

from p300lit.errors import listing
from p300lit.models.custom.lightning import own_hooks
from p300lit.results.invocation import invocation
from p300lit.results.stored_study import StoredStudy


def unused_steps(stored: StoredStudy) -> str | None:
    if stored.facts.get("uses_own_steps"):
        return None
    networks = [model for model in stored.facts["models"] if stored.result(model) and _has_network(stored, model)]
    folders = [invocation(stored).get("folder", "."), ".", *sys.path]
    verdicts = {kind: _has_own_steps(kind, folders) for model in networks for kind in stored.foreign_kinds(model)}
    doubtful = [kind for kind, verdict in verdicts.items() if verdict is not False]
    if not doubtful:
        return None
    condition = "" if all(verdicts[kind] for kind in doubtful) else ", if it is a LightningModule,"
    return (
        f"{listing(doubtful)}{condition} was trained as a plain nn.Module for these results: its own steps, optimiser "
        "and callbacks were not used. Run the study again to train it by them, as a new revision."
    )


def _has_network(stored: StoredStudy, model: str) -> bool:
    return "'lr_gamma'" in repr(stored.definition(model)) or "search.kind" in stored.definition(model)


def _has_own_steps(kind: str, folders: list[str]) -> bool | None:
    """By the class if it is loaded, and else by the text of its file. None if neither is at hand."""
    module, _, name = kind.partition(":")
    if isinstance(cls := getattr(sys.modules.get(module), name, None), type):
        return bool(own_hooks(cls))
    places, origin = folders, None
    for part in module.split("."):
        if (spec := PathFinder.find_spec(part, places)) is None:
            return None
        places, origin = list(spec.submodule_search_locations or []), spec.origin
    if origin is None:
        return None
    text = Path(origin).read_text("utf-8", "replace")
    return "def training_step" in text or (None if "lightning" in text.lower() else False)
