"""How large a study may be, and whether a large array fits this machine. docs/limits.md states the same."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from p300lit.errors import UserError

TRIALS = 100_000  # without a timeout; also the points of a grid
REPEATS = 10_000  # also folds
SPLITS = 200_000
LEADERS = 1_000  # `sweep.keep` and `sweep.confirm`
SFREQ = 100_000
TAPS = 100_000
LOWEST_HZ = 0.001
SIMULATED_SUBJECTS = 1_000
SIMULATED_RUNS = 10_000
SIMULATED_FLASHES = 10_000_000  # of all subjects and runs
MODEL_SIZE = 10_000  # a built-in model's filters, units, frames and so on
MEMBERS = 100
PARTS = 200  # seeds times `datasets`
CELLS = 100  # the models that `vary` makes in one study
PACK_BYTES = 2 * 10**9  # unpacked
PACK_FILES = 10_000
WORKERS = 1_024  # also threads

_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(UserError):
    """The work would not fit the machine's memory."""


def over_limit(count: float, limit: float) -> str:
    return f"{count:,.0f} is over the limit of {limit:,}; see docs/limits.md."


def require_at_most(count: float, limit: float) -> None:
    if count > limit:
        raise UserError(over_limit(count, limit))


def memory() -> int:
    """The bytes that this process can have at most: the machine's, or less in a container or under `ulimit -v`."""
    limits = [psutil.virtual_memory().total]
    for name in _CGROUP_FILES:
        with suppress(OSError, ValueError):  # absent, or 'max'
            limits.append(int(Path(name).read_text()))
    if sys.platform != "win32":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(address_space)
    return min(limits)


def size_text(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB"


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse before allocating. Linux would promise the memory, and end the process once it is used."""
    if n_bytes > 2**28 and n_bytes > memory():  # what is small needs no look at the machine
        raise TooLarge(f"{what} would take about {size_text(n_bytes)}, and there are {size_text(memory())}. {advice}")
