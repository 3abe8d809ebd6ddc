"""Upgrading a study's folder to today's format, once.

Each step can be repeated, each file is replaced atomically, and `study.json`, which says the format, comes last. So
after a kill the upgrade just starts again.
"""

import atexit
import os
import shutil
import tempfile
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from p300lit.errors import UserError
from p300lit.files import locked, read_either, read_json, twin_of, write_json, write_twice
from p300lit.migrations.defaults import models_before_repair
from p300lit.migrations.originals import keep_original
from p300lit.migrations.trials import with_scores_and_curves

FORMAT = 2
Facts = dict[str, Any]


def with_inherited_facts(facts: Facts, before: Mapping[str, Any]) -> Facts:
    """Those of a study that runs, with what it takes over from its stored ones."""
    editions = {"first_release": before.get("first_release", []), "before_repair": models_before_repair(before)}
    return facts | {"format": FORMAT, **editions}


def upgraded_folder(root: Path, folder: Path) -> Path:
    """The folder with the study in today's format. Of a workspace that cannot be written, that is a copy."""
    facts = read_either(folder / "study.json")
    if not facts or facts.get("format", 1) == FORMAT:
        return folder
    if facts.get("format", 1) > FORMAT:
        raise UserError(f"{folder}: the study has format {facts['format']}, and was not touched. Upgrade p300lit.")
    try:
        with locked(root / "locks" / "upgrade.lock"):
            _upgrade(root, folder)
    except OSError:
        if os.access(folder, os.W_OK):  # a full disk, say
            raise
        return _upgraded_copy(root, folder)
    return folder


@lru_cache
def _upgraded_copy(root: Path, folder: Path) -> Path:
    copy = Path(tempfile.mkdtemp(prefix="p300lit-"))
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    for file in filter(Path.is_file, folder.iterdir()):
        shutil.copyfile(file, copy / file.name)
    _upgrade(root, copy)
    return copy


def _upgrade(root: Path, folder: Path) -> None:
    from p300lit.migrations.corrections import cautions_for, corrections_for  # these take a second to load

    path = folder / "study.json"
    facts: Facts = read_either(path)
    if facts.get("format") == FORMAT:  # another command was quicker
        return
    facts.setdefault("first_release", list(facts["history"]))
    current = {}
    for model, revisions in facts["history"].items():
        for number, revision in enumerate(revisions, 1):
            result = _upgrade_revision(root, folder, facts, model, number)
            if result and revision["signature"] == facts["models"].get(model):
                current[model] = revision["definition"], result
    facts.setdefault("has_repetitions", _has_repetitions(facts, [result for _, result in current.values()]))
    facts["corrections"] = corrections_for(folder, facts, current)
    facts["cautions"] = cautions_for(facts, current)

    last_run = max(file.stat().st_mtime for file in (path, twin_of(path)) if file.exists())
    keep_original(path)
    write_twice(path, facts | {"format": FORMAT})
    for file in (path, twin_of(path)):
        os.utime(file, (last_run, last_run))  # commands take the study that ran last by this time


def _upgrade_revision(root: Path, folder: Path, facts: Facts, model: str, number: int) -> dict[str, Any] | None:
    """Returns its result. A file that is damaged is left for the next run to mend."""
    from p300lit.migrations.results import upgrade_predictions, upgraded_result

    revision = facts["history"][model][number - 1]
    progress_path, result_path = (folder / f"{revision['signature']}.{part}.json" for part in ("progress", "result"))
    progress = read_json(progress_path)
    if progress:
        title = model if number == 1 else f"{model}@{number}"
        trials = with_scores_and_curves(root, f"{facts['name']}/{title}", progress.get("trials", []))
        _rewrite(progress_path, progress | {"trials": trials})
    stored = read_json(result_path)
    if stored is None:
        return None
    result = upgraded_result(stored, facts, model, revision)
    upgrade_predictions(folder / f"{revision['signature']}.predictions.npz", root / "cache", result)
    _rewrite(result_path, result)
    return result


def _rewrite(path: Path, content: dict[str, Any]) -> None:
    if content != read_json(path):
        keep_original(path)
        write_json(path, content)


def _has_repetitions(facts: Facts, results: list[dict[str, Any]]) -> bool:
    """The first release did not note it, but its results tell."""
    tests = [split["test"] for result in results for split in result["splits"]]
    counts = [len(test["char_accuracy_by_repetition"]) for test in tests if "flashes" in test]
    return bool(facts["data"]["speller"]) and max(counts, default=2) > 1
