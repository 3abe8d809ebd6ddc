"""Starting child processes, also ahead of need, so that they load torch while their parent reads the data."""

import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import psutil

from p300lit.training import child

_BYTES_EACH = 2 * 2**30
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_TRAINING = ("p300lit.training.train", "p300lit.training.fits")
_spares: list[subprocess.Popen[bytes]] = []


def import_path() -> str:
    """The PYTHONPATH with which another process finds the modules that this one does."""
    return os.pathsep.join(folder or os.curdir for folder in sys.path)


def cpu_workers() -> int:
    """One for each core, as far as memory allows."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, psutil.virtual_memory().available // _BYTES_EACH))


def launch(variables: Mapping[str, str]) -> subprocess.Popen[bytes]:
    """A child with these environment variables, which first imports what training needs."""
    environment = os.environ | _ONE_THREAD | {"PYTHONPATH": import_path(), **variables}
    # In a session (on Windows, a group) of its own, so that Ctrl-C reaches only the parent, which then ends it.
    command, pipe = [sys.executable, "-P", "-m", child.__name__, *_TRAINING], subprocess.PIPE
    group = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
    return subprocess.Popen(
        command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True, creationflags=group
    )


@contextmanager
def spares(workers: int | None) -> Iterator[None]:
    """Start all workers but one, whose core the parent needs meanwhile. Those that nobody takes end with the block."""
    own = [launch({}) for _ in range(min(workers or cpu_workers(), cpu_workers()) - 1)]
    _spares.extend(own)
    try:
        yield
    finally:
        for process in own:
            with suppress(ValueError):
                _spares.remove(process)
                process.kill()
                process.wait()


def take_spare() -> subprocess.Popen[bytes] | None:
    with suppress(IndexError):
        return _spares.pop()
    return None


class Adoption:
    """Runs in a spare, whose parent may have put a user's folder on its path since it started."""

    def follow(self, path: list[str]) -> None:
        sys.path[:] = [*path, *(folder for folder in sys.path if folder not in path)]
