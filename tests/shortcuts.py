"""What the tests' processes spare themselves. No result depends on it."""

import os
import sqlite3
from functools import cache


def take():
    import alembic.util
    from sqlalchemy import event
    from sqlalchemy.pool import Pool

    # A killed process loses nothing that it has written. Only a power cut would, and no test makes one.
    os.fsync = lambda descriptor: None

    @event.listens_for(Pool, "connect")
    def do_not_wait_for_the_disk(connection, _):
        if isinstance(connection, sqlite3.Connection):
            connection.execute("PRAGMA synchronous=OFF")

    # Each store that is opened reads all of its library's migrations, to learn the latest. `env.py` runs them.
    load = alembic.util.load_python_file
    once = cache(load)
    alembic.util.load_python_file = lambda folder, name: (load if name == "env.py" else once)(folder, name)
