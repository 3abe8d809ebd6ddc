"""The Optuna store."""

import logging
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import optuna
import sqlalchemy
from optuna.exceptions import DuplicatedStudyError
from optuna.storages import BaseStorage, RDBStorage
from optuna.study import StudyDirection

from p300lit.errors import UserError, require
from p300lit.tracking.databases import sqlite_url
from p300lit.tracking.outages import connect, patiently
from p300lit.tracking.workspace import Workspace

STORE = "The Optuna storage"
_ATTRIBUTE = "p300lit"


@contextmanager
def quiet_optuna() -> Iterator[None]:
    """Within the block Optuna prints only errors. Each block has its own filter, since threads may run several."""

    def may_pass(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR or not record.name.startswith("optuna")

    handlers = list(logging.getLogger("optuna").handlers)
    for handler in handlers:
        handler.addFilter(may_pass)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(may_pass)


def create_optuna_store(path: Path) -> None:
    RDBStorage(sqlite_url(path)).engine.dispose()


def storage_url(workspace: Workspace, url: str | None) -> str:
    if not url:
        return workspace.database("optuna.db", create_optuna_store)
    if url.startswith(("postgresql://", "postgres://")):
        require("psycopg", "cluster")
        return "postgresql+psycopg://" + url.partition("://")[2]
    return url


@contextmanager
def _alone_in(address: str) -> Iterator[None]:
    """Workspaces share no lock files, so PostgreSQL makes them take turns."""
    if not address.startswith("postgresql"):
        yield
        return
    with sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool).begin() as connection:
        connection.execute(sqlalchemy.text("SELECT pg_advisory_xact_lock(hashtext('p300lit'))"))
        yield


def open_storage(workspace: Workspace, url: str | None) -> BaseStorage:
    """The storage at `url`, or else the workspace's own."""

    def attempt() -> BaseStorage:
        address = storage_url(workspace, url)
        with workspace.lock("optuna.db"), _alone_in(address):  # the first to connect creates the tables
            return optuna.storages.get_storage(RDBStorage(address, engine_kwargs={"pool_pre_ping": bool(url)}))

    return connect(attempt, f"{STORE} {url or workspace.root / 'optuna.db'}")


def searches_of(workspace: Workspace, storage: BaseStorage, study: str) -> list[Any]:
    """The Optuna studies that this workspace's study has made, in any revision."""
    wanted = {"study": study, "workspace": workspace.id}
    everyones = patiently(storage.get_all_studies, STORE)
    return [search for search in everyones if wanted.items() <= search.system_attrs.get(_ATTRIBUTE, {}).items()]


def claim_search(
    workspace: Workspace,
    storage: BaseStorage,
    name: str,
    directions: Sequence[str],
    facts: Mapping[str, Any],
    fill: Callable[[str, int], dict[str, Any]],
) -> tuple[str, dict[str, Any]]:
    """The name and the stored facts of this workspace's Optuna study, which is created if need be.

    If another workspace has taken `name`, the workspace's id is added to it.
    `fill` is called with a new study's name and id, to give it its first trials, and returns further facts.
    """
    private = f"{name} [{workspace.id[:8]}]"

    def facts_of(name: str) -> dict[str, Any]:
        deadline = time.monotonic() + 5  # its creator is about to sign it, unless that one was killed
        if not exists(name):
            with suppress(DuplicatedStudyError):
                storage.create_new_study([StudyDirection[word.upper()] for word in directions], name)
                deadline = 0
        number = storage.get_study_id_from_name(name)
        while _ATTRIBUTE not in (found := storage.get_study_system_attrs(number)):
            if time.monotonic() < deadline:
                time.sleep(0.1)
            else:
                signed = {**facts, "token": uuid.uuid4().hex[:12], "workspace": workspace.id} | fill(name, number)
                storage.set_study_system_attr(number, _ATTRIBUTE, signed)
        return found[_ATTRIBUTE]

    def exists(name: str) -> bool:
        with suppress(KeyError):
            storage.get_study_id_from_name(name)
            return True
        return False

    def attempt() -> tuple[str, dict[str, Any]]:
        if not exists(private) and (found := facts_of(name))["workspace"] == workspace.id:
            return name, found
        return private, facts_of(private)

    with workspace.lock(f"search {name}"):
        taken, stored = patiently(attempt, STORE)
    if (stored["workspace"], stored["signature"]) != (workspace.id, facts["signature"]):
        raise UserError(
            f"The Optuna storage holds a study '{taken}' with other settings. Give this study another name."
        )
    return taken, stored
