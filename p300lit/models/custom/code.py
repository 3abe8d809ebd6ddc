"""The name of a user's model: a hash of its code as this process has loaded it."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from p300lit.errors import RetryableError
from p300lit.files import file_digest
from p300lit.models import is_users
from p300lit.models.custom.importing import edited_file
from p300lit.models.custom.names import named

_before_running: dict[str, str] = {}  # a hash that a model gave itself by running, and the one that it had
_namers: list[Callable[[str], str]] = []


class OtherCode(RetryableError):
    """The code that this process has is not the code that a fit's key names."""

    @classmethod
    def of(cls, kind: str, problem: str = "is not the code that the study started with") -> "OtherCode":
        return cls(
            f"The code of '{kind}', as a worker has loaded it, {problem}. If you edited it, restart Python and any "
            "Dask workers, and run again. If it differs from one process to the next, use --workers 1. Finished "
            "fits are kept."
        )


def _fingerprint(cls: type) -> tuple[str, set[str]]:
    from p300lit.models.custom.fingerprint import fingerprint  # it loads torch, which only users' models need here

    return fingerprint(cls)


def code_of(kind: str) -> str:
    """Empty for our own models."""
    if not is_users(kind):
        return ""
    code, modules = _fingerprint(named(kind))
    for module in modules:
        edited_file(module)
    return _before_running.get(code, code)


def name_of(kind: str) -> str:
    """What stands for the code in keys and signatures."""
    return (_namers[-1] if _namers and is_users(kind) else code_of)(kind)


@contextmanager
def naming(namer: Callable[[str], str]) -> Iterator[None]:
    """Ask `namer` once for each model, and hold to its answer, so that a running study never mixes two codes."""
    _namers.append(once := cache(namer))
    try:
        yield
    finally:
        _namers.remove(once)


@contextmanager
def running(kinds: Iterable[str]) -> Iterator[None]:
    """Whatever the models change in their own variables during the block, they keep their names."""
    before = {kind: (code_of(kind), _imports(kind)) for kind in kinds if is_users(kind)}
    try:
        yield
    finally:
        for kind, (code, (cls, specs)) in before.items():
            if named(kind) is not cls or any(_spec(name) is not spec for name, spec in specs.items()):
                raise OtherCode.of(kind, "was replaced while it ran")
            _before_running[_fingerprint(cls)[0]] = code


def _imports(kind: str) -> tuple[type, dict[str, object]]:
    """The objects that a reload replaces."""
    cls = named(kind)
    return cls, {name: _spec(name) for name in _fingerprint(cls)[1]}


def _spec(module: str) -> object:
    return getattr(sys.modules.get(module), "__spec__", None)


def edited_files(kind: str) -> list[str]:
    """The model's files that have changed since they were loaded, as far as that is known."""
    return sorted(filter(None, map(edited_file, _fingerprint(named(kind))[1])))


def file_code(kind: str) -> str:
    """The name that the first release gave a model: the hash of its class's file, and none in a notebook."""
    try:
        return file_digest(Path(inspect.getfile(named(kind))))
    except (TypeError, OSError):
        return ""
