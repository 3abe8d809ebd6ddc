"""Telling that a study has nothing left to do, without loading torch, Optuna or MLflow.

A run that finishes everything leaves a fingerprint of all that could give the next one work.
"""

import logging
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from p300lit.errors import UserError
from p300lit.files import digest, read_json, write_json
from p300lit.results.stored_study import StoredStudy
from p300lit.study.optuna_choices import as_class
from p300lit.study.schema import Study, Transfer
from p300lit.tracking.workspace import Workspace

log = logging.getLogger(__name__)
_FILE = "finished.json"
_QUERIES = {
    "optuna.db": ["SELECT study_name FROM studies", "SELECT trial_id, state FROM trials"],
    "mlflow.db": [
        "SELECT name, lifecycle_stage FROM experiments",
        "SELECT run_uuid, status, lifecycle_stage FROM runs",
    ],
}


class Unchanged:
    """`options` is whatever else the command was given. Servers and users' classes are never taken as unchanged."""

    def __init__(self, study: Study, workspace: Workspace, options: Any, *, possible: bool) -> None:
        self.stored, self.study, self.options = StoredStudy(workspace, study.name), study, options
        words = list(_strings(study.stated()["models"]))
        servers = any(os.environ.get(name) for name in ("OPTUNA_STORAGE", "MLFLOW_TRACKING_URI"))
        has_classes = any(_is_class(word) or word.endswith(("callbacks", "profiler")) for word in words)
        has_classes |= any(map(as_class, (study.sweep.sampler, study.sweep.pruner)))
        self.possible = possible and not (servers or study.sweep.timeout or has_classes)

    @property
    def may_hold(self) -> bool:
        """Answered without looking at the recordings."""
        return self.possible and (self.stored.folder / _FILE).exists()

    @cached_property
    def inputs(self) -> str | None:
        """As they are when first asked for, which must be before the run."""
        with suppress(UserError):  # the run itself reports it, with its place in the file
            return _inputs(self.study, self.options) if self.possible else None
        return None

    def _fingerprint(self) -> str | None:
        workspace, folder = self.stored.workspace, self.stored.folder
        with suppress(sqlite3.Error, OSError):
            own = (p for p in folder.iterdir() if p.name == "study.json" or p.suffix == ".npz" or ".result." in p.name)
            files = _stamps([*own, *folder.glob("*.progress.json"), *workspace.cache.glob("*.f32")])
            files += _stamps(folder.glob("artifacts.json"))
            return digest(self.inputs, str(workspace.root), files, list(_stores(workspace)))
        return None

    def holds(self) -> bool:
        """If so, it repeats what a run says of the data."""
        if not (self.inputs and (left := read_json(self.stored.folder / _FILE)) and left == self._fingerprint()):
            return False
        from p300lit.data.description.summary import summary_lines

        for line in summary_lines(self.stored.facts["data"]):
            log.info(line)
        for warning in self.stored.facts["data"]["warnings"]:
            log.warning(warning)
        (self.stored.folder / "study.json").touch()  # commands take the study that ran last by this file's time
        self.note()
        return True

    def note(self) -> None:
        """Leave the fingerprint, unless a trial has failed and may be tried again."""
        stored = StoredStudy(self.stored.workspace, self.stored.name)
        if self.inputs and all(row["state"] == "finished" and "failed" not in row["trials"] for row in stored.status()):
            write_json(stored.folder / _FILE, self._fingerprint())


def _is_class(word: str) -> bool:
    return word.rpartition(":")[2].isidentifier() and ":" in word


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for inner in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _strings(inner)


def _stamps(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    return [(str(path), (own := path.stat()).st_size, own.st_mtime_ns) for path in sorted(paths)]


def _inputs(study: Study, options: Any) -> str:
    """The study, its recordings, any other file that it names, and the program."""
    from p300lit.data.combining import all_items

    transfers = [entry.transfer for entry in study.models.values() if isinstance(entry.transfer, Transfer)]
    sets = [study.data, *(transfer.data for transfer in transfers if transfer.data)]
    level, logger = logging.getLogger("p300lit.data").level, logging.getLogger("p300lit.data")
    logger.setLevel(logging.ERROR)  # a run that does work finds the recordings again, and speaks of them then
    try:
        items = [(item.name, item.content, item.ids) for data in sets for item in all_items(data)]
    finally:
        logger.setLevel(level)
    named = _stamps(Path(word) for word in _strings(study.stated()) if os.path.isfile(word))  # noqa: PTH113
    program = _stamps(Path(__file__).parents[1].rglob("*.py"))
    devices = [os.environ.get(name) for name in ("P300LIT_DEVICE", "CUDA_VISIBLE_DEVICES")]
    return digest(study.stated(), items, named, program, options, devices, str(Path.cwd()))


def _stores(workspace: Workspace) -> Iterator[Any]:
    for name, queries in _QUERIES.items():
        with closing(sqlite3.connect(f"{(workspace.root / name).as_uri()}?mode=rw", uri=True, timeout=60)) as store:
            yield [store.execute(f"{query} ORDER BY 1").fetchall() for query in queries]
