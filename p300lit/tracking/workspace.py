"""The folder that holds everything a study produces."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from p300lit import __version__
from p300lit.errors import UserError
from p300lit.files import (
    PARTIAL,
    digest,
    fit_file,
    is_locked,
    locked,
    read_either,
    read_json,
    safe_name,
    twin_of,
    write_twice,
)
from p300lit.tracking.databases import logs_of, sqlite_url, use_write_ahead_log

FORMAT = 1


class Workspace:
    """Opening one changes nothing; `prepare` makes it ready to be written."""

    def __init__(self, root: str | PathLike[str]) -> None:
        self.root = Path(root).expanduser().resolve()
        self.cache, self.fits, self.studies, self.artifacts = (
            self.root / name for name in ("cache", "fits", "studies", "artifacts")
        )
        self.marker = self.root / "workspace.json"
        if self.root.exists() and not self.root.is_dir():
            raise UserError(f"{root}: the workspace must be a folder. Choose another with --workspace.")
        version = self._facts().get("format", FORMAT)
        if version > FORMAT:
            raise UserError(
                f"{root}: the workspace has format {version}, and this release reads {FORMAT}. "
                "It was not touched. Upgrade p300lit."
            )

    def _facts(self) -> dict[str, Any]:
        return read_either(self.marker) or {}

    @property
    def id(self) -> str:
        return self._facts()["id"]

    def prepare(self) -> None:
        """Create the workspace, or point MLflow's artifact paths at it if it has moved."""
        with self.lock("workspace"):
            facts = self._facts()
            if facts.get("artifacts") != self.artifacts.as_uri():
                if "artifacts" in facts and (self.root / "mlflow.db").exists():
                    from p300lit.tracking.mlflow_adapter import relocate_artifacts  # loads MLflow

                    relocate_artifacts(self.root / "mlflow.db", facts["artifacts"], self.artifacts.as_uri())
                fresh = {"format": FORMAT, "id": uuid.uuid4().hex} | ({} if facts else {"made_by": __version__})
                facts = fresh | facts | {"artifacts": self.artifacts.as_uri()}
            if not read_json(self.marker) == read_json(twin_of(self.marker)) == facts:
                write_twice(self.marker, facts)

    def database(self, name: str, create: Callable[[Path], object]) -> str:
        """The URL of an SQLite store. `create` builds a new one aside, so that no one meets half a schema."""
        path = self.root / name
        with self.lock(name):
            if not path.exists():
                for stale in [*self.root.glob(f".{name}.*"), *logs_of(path)]:
                    stale.unlink()
                partial = self.root / f".{name}.{uuid.uuid4().hex}{PARTIAL}"
                create(partial)
                use_write_ahead_log(partial)
                partial.replace(path)
        return sqlite_url(path)

    def fit_file(self, key: str, part: str) -> Path:
        return fit_file(self.fits, key, part)

    def lock(self, name: str) -> AbstractContextManager[None]:
        self.require_writable()
        return locked(self.root / "locks" / f"{safe_name(name)}.lock")

    def require_writable(self) -> None:
        nearest = next(folder for folder in (self.root, *self.root.parents) if folder.exists())
        if not os.access(nearest, os.W_OK):
            raise UserError(
                f"The workspace {self.root} is read-only. `results` and `report` can read it. For this, copy it to a "
                "folder that you may write, or choose another with --workspace."
            )

    @contextmanager
    def presence(self, study: str) -> Iterator[str]:
        """The name of one who runs the study, which `is_alive` vouches for until the block or the process ends."""
        owner = digest(study)[:12] + uuid.uuid4().hex
        path = self.root / "locks" / f"{owner}.owner"
        try:
            with locked(path):
                yield owner
        finally:
            with suppress(OSError):  # on Windows, someone who is asking may have it open
                path.unlink()

    def is_alive(self, owner: str) -> bool:
        return is_locked(self.root / "locks" / f"{safe_name(owner)}.owner")

    def in_use(self, study: str | None = None) -> bool:
        """Whether a command is running this study, or any."""
        prefix = "" if study is None else digest(study)[:12]
        return any(is_locked(path) for path in (self.root / "locks").glob(f"{prefix}*.owner"))
