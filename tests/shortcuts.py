"""What the tests' processes spare themselves. No result depends on it."""

import copy
import os
import sqlite3
import tempfile
from functools import cache, lru_cache, wraps
from pathlib import Path


def take():
    _do_not_wait_for_the_disk()
    _read_migrations_once()
    _compile_statements_once()
    _simulate_once()
    _create_stores_once()


def _do_not_wait_for_the_disk():
    """A killed process loses nothing that it has written. Only a power cut would, and no test makes one."""
    from sqlalchemy import event
    from sqlalchemy.pool import Pool

    os.fsync = lambda descriptor: None

    @event.listens_for(Pool, "connect")
    def connected(connection, _):
        if isinstance(connection, sqlite3.Connection):
            connection.execute("PRAGMA synchronous=OFF")


def _read_migrations_once():
    """Each store that is opened reads all of its library's migrations, to learn the latest. `env.py` runs them."""
    import alembic.util

    load = alembic.util.load_python_file
    once = cache(load)
    alembic.util.load_python_file = lambda folder, name: (load if name == "env.py" else once)(folder, name)


class _Statements(dict):
    """SQLAlchemy's keys begin with the dialect, of which each engine has its own. Here its name stands for it."""

    def get(self, key):
        return super().get((key[0].name, *key[1:]))

    def __setitem__(self, key, compiled):
        super().__setitem__((key[0].name, *key[1:]), compiled)


def _compile_statements_once():
    """Each new workspace has new engines, which would translate the same statements to SQL again."""
    from sqlalchemy import Engine, event

    statements = _Statements()

    @event.listens_for(Engine, "engine_connect")
    def connected(connection):
        if connection.dialect.name == "sqlite":
            connection.execution_options(compiled_cache=statements)


def _simulate_once():
    from p300lit.data.readers.datasets import simulate as module
    from p300lit.data.settings import Data

    simulate = module.simulate

    @lru_cache(maxsize=64)
    def runs(settings, subject):
        return list(simulate(Data.model_validate_json(settings), subject))

    @wraps(simulate)
    def copies(data, subject):
        return iter(copy.deepcopy(runs(data.model_dump_json(exclude={"subjects"}, exclude_unset=True), subject)))

    module.simulate = copies


def _create_stores_once():
    """A library takes seconds to make its tables, so new stores are copies of an empty one."""
    from p300lit.tracking import experiments, mlflow_adapter, trials

    nowhere = "file:///nowhere"

    @cache
    def empty(create, *arguments):
        with tempfile.TemporaryDirectory() as folder:
            create(path := Path(folder, "empty.db"), *arguments)
            return path.read_bytes()

    def copy_of_mlflows(path, artifacts):
        path.write_bytes(empty(mlflow_adapter.create_store, nowhere))
        mlflow_adapter.relocate_artifacts(path, nowhere, artifacts)

    create_optunas = trials.create_optuna_store
    experiments.create_store = copy_of_mlflows
    trials.create_optuna_store = lambda path: path.write_bytes(empty(create_optunas))
    empty(mlflow_adapter.create_store, nowhere), empty(create_optunas)  # before any process is forked
