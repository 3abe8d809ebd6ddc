"""The name of a user's model: a hash of its code as this process has loaded it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any

from p300lit.errors import RetryableError
from p300lit.models import is_users
from p300lit.models.custom.fingerprint import fingerprint
from p300lit.models.custom.importing import edited_file
from p300lit.models.custom.names import named

_NAMER: ContextVar[Callable[[str], str] | None] = ContextVar("namer", default=None)


class OtherCode(RetryableError):
    """The code that this process has is not the code that a fit's key names."""

    @classmethod
    def of(cls, kind: str, problem: str = "is not the code that the study started with") -> "OtherCode":
        return cls(
            f"The code of '{kind}', as a worker has loaded it, {problem}. If you edited it, restart Python and any "
            "Dask workers, and run again. If it differs from one process to the next, use --workers 1. Finished "
            "fits are kept."
        )


def code_of(kind: str) -> str:
    """Empty for our own models."""
    if not is_users(kind):
        return ""
    found = fingerprint(named(kind))
    for module in found.modules:
        edited_file(module)  # which notes how the file is now
    _has_code(named(kind), found.digest)  # asked before the model runs
    return found.digest


def has_code(kind: str, code: str) -> bool:
    return _has_code(named(kind), code)


@lru_cache(maxsize=256)
def _has_code(maker: Any, code: str) -> bool:
    """The answer is kept, since a model may change its own variables as it runs. A reload makes another `maker`."""
    return fingerprint(maker).digest == code


def name_of(kind: str) -> str:
    """What stands for the code in keys and signatures."""
    if not is_users(kind):
        return ""
    namer = _NAMER.get() or code_of
    return namer(kind)


@contextmanager
def naming(namer: Callable[[str], str]) -> Iterator[None]:
    """Ask `namer` once for each model, and hold to its answer, so that a running study never mixes two codes."""
    token = _NAMER.set(cache(namer))
    try:
        yield
    finally:
        _NAMER.reset(token)


def edited_files(kind: str) -> list[str]:
    """The model's files that have changed since they were loaded, as far as that is known."""
    return sorted(filter(None, map(edited_file, fingerprint(named(kind)).modules)))
