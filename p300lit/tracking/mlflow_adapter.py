"""All that we need of MLflow and that it has no public call for. Import this before mlflow.

`tests/tracking/test_mlflow_adapter.py` has a test for each, which fails when MLflow changes.
"""

import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from p300lit.tracking.databases import sqlite_url

SILENT = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_DISABLE_AGENT_HINT": "true"}
_PATH_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)
_OURS = ContextVar("ours", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Within the block, this thread's calls of MLflow print nothing and are tried once."""
    token = _OURS.set(True)
    try:
        yield
    finally:
        _OURS.reset(token)


def _override(variable: Any, value: object) -> None:
    """MLflow takes these settings from the environment alone, which the user's own calls share."""
    usual = variable.get
    variable.get = lambda: value if _OURS.get() else usual()


def _load() -> None:
    before = {name: os.environ.get(name) for name in SILENT}
    os.environ.update(SILENT)  # MLflow reads these as it is imported
    try:
        from mlflow import environment_variables as settings
        from mlflow.telemetry import set_telemetry_client

        set_telemetry_client()  # drops the client that an earlier import made
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
    settings.MLFLOW_DISABLE_TELEMETRY.default = True
    _override(settings.MLFLOW_HTTP_REQUEST_MAX_RETRIES, 0)  # `outages` retries, without creating runs twice
    _override(settings.MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT, True)
    _override(settings.MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR, False)
    _override(settings.MLFLOW_DISABLE_AGENT_HINT, True)
    for handler in logging.getLogger("mlflow").handlers:
        handler.addFilter(lambda record: record.levelno >= logging.ERROR or not _OURS.get())


def create_store(path: Path, artifacts: str) -> None:
    """A client would make one too, but with its artifacts in the current folder."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with quietly():
        SqlAlchemyStore(sqlite_url(path), artifacts).engine.dispose()


def relocate_artifacts(store: Path, old: str, new: str) -> None:
    """MLflow stores absolute paths, and has no call to change them after a move."""
    with closing(sqlite3.connect(store, timeout=60)) as database, database:
        for table, column in _PATH_COLUMNS:
            database.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE substr({column}, 1, length(:old)) = :old",
                {"old": f"{old}/", "new": f"{new}/"},
            )


def forget_artifact_locations() -> None:
    """MLflow remembers where each run's files go, which is wrong once the workspace has moved."""
    from mlflow.tracking._tracking_service import utils

    getattr(utils, "_artifact_repos_cache", {}).clear()


def take_any_numbers(loaders: tuple[str, ...]) -> None:
    """A signature names one dtype, and MLflow refuses all others before a model of these loaders could convert them."""
    import mlflow.pyfunc

    enforce = getattr(mlflow.pyfunc, "_enforce_schema", None)
    if enforce is None or enforce.__module__ == __name__:
        return

    def cast_first(data: Any, schema: Any, flavor: str | None = None, *more: Any, **named: Any) -> Any:
        if flavor in loaders and isinstance(data, np.ndarray | list):
            data = np.asarray(data, np.float32)
        return enforce(data, schema, flavor, *more, **named)

    mlflow.pyfunc._enforce_schema = cast_first


_load()
