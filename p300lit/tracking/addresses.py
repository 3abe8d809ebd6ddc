"""Telling that two addresses lead to one database."""

from pathlib import Path
from typing import Any

from sqlalchemy import make_url
from sqlalchemy.exc import ArgumentError

from p300lit.errors import UserError, redact
from p300lit.tracking.workspace import Workspace

_USUAL_PORTS = {"postgresql": 5432, "mysql": 3306}


def require_two_databases(workspace: Workspace, storage: str | None, tracking_uri: str | None) -> None:
    of_optuna = _database(storage) if storage else workspace.root / "optuna.db"
    of_mlflow = _database(tracking_uri) if tracking_uri else workspace.root / "mlflow.db"
    if of_optuna is not None and of_optuna == of_mlflow:
        raise UserError(
            f"{redact(storage or tracking_uri or '')} is named for both Optuna and MLflow. They cannot share a "
            "database, since each keeps its schema's version in a table of the same name. Give --storage and "
            "--tracking-uri one each; two databases on one server will do."
        )


def _database(address: str) -> Any:
    """None for what is no database's address."""
    try:
        url = make_url(address)
    except (ArgumentError, ValueError):
        return None
    backend = url.get_backend_name()
    if backend == "sqlite":
        return Path(url.database).resolve() if url.database else None
    backend = "postgresql" if backend == "postgres" else backend
    host = "127.0.0.1" if url.host == "localhost" else url.host
    return backend, host, url.port or _USUAL_PORTS.get(backend), url.database, url.query.get("options")
