"""The workspace's SQLite files: their addresses, and whether they are whole."""

import sqlite3
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from p300lit.errors import UserError

STORES = ("mlflow.db", "optuna.db")


def sqlite_url(path: Path) -> str:
    """SQLAlchemy decodes the path from 2.1 on, and takes it as it stands before."""
    from sqlalchemy import make_url

    _reconnect_to_replaced_files()
    for text in (quote(path.as_posix(), safe="/:"), path.as_posix()):
        url = f"sqlite:///{text}?timeout=60"
        if make_url(url).database == path.as_posix():
            return url
    raise UserError(f"{path.parent}: SQLAlchemy 2.0 cannot open a path with a '?'. Rename the folder, or upgrade it.")


@cache
def _reconnect_to_replaced_files() -> None:
    """MLflow keeps its connections for as long as Python runs, and would go on writing to a store that was removed."""
    from sqlalchemy import Pool, event, exc

    @event.listens_for(Pool, "connect")
    def remember(connection: Any, record: Any) -> None:
        if isinstance(connection, sqlite3.Connection):
            path = Path(connection.execute("PRAGMA database_list").fetchone()[2] or "")
            if path.name in STORES:
                record.info["p300lit file"] = path, _identity(path)

    @event.listens_for(Pool, "checkout")
    def check(connection: Any, record: Any, proxy: Any) -> None:
        path, identity = record.info.get("p300lit file", (None, None))
        if path and _identity(path) != identity:
            raise exc.DisconnectionError(f"{path} was replaced")


def _identity(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_ino
    return None


def logs_of(path: Path) -> list[Path]:
    """The write-ahead log and its index, where SQLite has them beside the store."""
    return [log for ending in ("-wal", "-shm") if (log := path.with_name(path.name + ending)).exists()]


def is_damaged(path: Path) -> bool:
    """Of a store that exists. One that is busy, or that may not be opened, is not damaged."""
    if not path.stat().st_size:
        return True
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True, timeout=60)) as database:
            has_tables = database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] > 0
            return not has_tables or database.execute("PRAGMA quick_check").fetchall() != [("ok",)]
    except sqlite3.Error as error:
        return error.sqlite_errorname.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_IOERR_SHORT_READ"))


def use_write_ahead_log(path: Path) -> None:
    """Readers, such as the UI, then block no writer."""
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA journal_mode=WAL")
