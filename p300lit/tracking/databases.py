"""New SQLite stores. A library takes seconds to make its tables, so each installation keeps an empty store to copy."""

import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote

from p300lit.errors import UserError
from p300lit.files import atomic

TEMPLATES = Path(__file__).parent / "__pycache__"  # where it cannot be written, every store is made anew


def sqlite_url(path: Path) -> str:
    """SQLAlchemy decodes the path from 2.1 on, and takes it as it stands before."""
    from sqlalchemy import make_url

    for text in (quote(path.as_posix(), safe="/:"), path.as_posix()):
        if make_url(url := f"sqlite:///{text}?timeout=60").database == path.as_posix():
            return url
    raise UserError(f"{path.parent}: SQLAlchemy 2.0 cannot open a path with a '?'. Rename the folder, or upgrade it.")


def new_database(path: Path, maker: str, create: Callable[[str], object]) -> None:
    """`create` makes the tables at a URL, and no rows of any one workspace. `maker` names its library and version."""
    template = TEMPLATES / f"empty-{maker}.db"
    if not _copy(template, path):
        create(sqlite_url(path))
        with suppress(OSError), atomic(template) as file:
            file.write(path.read_bytes())
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA journal_mode=WAL")  # readers, such as the UI, then block no writer


def _copy(template: Path, path: Path) -> bool:
    with suppress(OSError, sqlite3.Error):
        with atomic(path) as file:
            file.write(template.read_bytes())
        with closing(sqlite3.connect(path)) as database:
            if database.execute("SELECT quick_check FROM pragma_quick_check, alembic_version").fetchall() == [("ok",)]:
                return True
    path.unlink(missing_ok=True)
    return False
