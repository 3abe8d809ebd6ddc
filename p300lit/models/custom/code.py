"""The name of a user's model: a hash of its code as this process has loaded it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any

from p300lit.errors import RetryableError
from p300lit.models import is_users
from p300lit.models.custom.fingerprint import Walk, fingerprint
from p300lit.models.custom.names import can_be_imported, named
from p300lit.models.custom.sources import sources_of

_NAMER: ContextVar[Callable[[str], str] | None] = ContextVar("namer", default=None)
_BEFORE_RUNNING: dict[str, str] = {}  # the fingerprint of a model before a study, by what its own running has made it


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
    code = _BEFORE_RUNNING.get(found, found)
    _has_code(named(kind), code)  # asked before the model runs
    return code


def has_code(kind: str, code: str) -> bool:
    return _has_code(named(kind), code)


@lru_cache(maxsize=256)
def _has_code(maker: Any, code: str) -> bool:
    """The answer is kept, since a model may change its own variables as it runs. A reload makes another `maker`."""
    found = fingerprint(maker)
    return _BEFORE_RUNNING.get(found, found) == code


def name_of(kind: str) -> str:
    """What stands for the code in keys and signatures."""
    if not is_users(kind):
        return ""
    namer = _NAMER.get() or code_of
    return namer(kind)


@contextmanager
def naming(namer: Callable[[str], str]) -> Iterator[None]:
    """Ask `namer` once for each model, and hold to its answer, so that a running study never mixes two codes."""
    before: list[tuple[Any, str]] = []

    @cache
    def name(kind: str) -> str:
        maker = named(kind)
        if not can_be_imported(kind):  # state in a script or a notebook counts by its value
            before.append((maker, code_of(kind)))
        return namer(kind)

    token = _NAMER.set(name)
    try:
        yield
    finally:
        _NAMER.reset(token)
        _BEFORE_RUNNING.update({fingerprint(maker): code for maker, code in before})


def edited_files(kind: str) -> list[str]:
    """The model's files that have changed since they were loaded, as far as that is known."""
    walk = Walk.around(named(kind))
    walk.describe(named(kind))
    return sources_of(*walk.modules).edited()
