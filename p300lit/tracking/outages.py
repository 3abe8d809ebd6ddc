"""Waiting for a store that has gone away."""

import logging
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from p300lit.errors import RetryableError, UserError, redact

log = logging.getLogger(__name__)
T = TypeVar("T")

_PASSING = re.compile(
    r"OperationalError|InterfaceError|ConnectionError|ChunkedEncodingError|Timeout|TEMPORARILY_UNAVAILABLE"
    r"|AdminShutdown|too many 5\d\d error|error code 50[0234]|database is locked|INTERNAL_ERROR: "
)
_BUSY = re.compile(r"too many 4(08|29) error|error code 4(08|29)|REQUEST_LIMIT_EXCEEDED|RESOURCE_EXHAUSTED")
_NO_SPACE = re.compile(r"database or disk is full|disk I/O error|No space left|DiskFull|File too large")
_DAMAGED = re.compile(r"database disk image is malformed|file is not a database")
_IMPATIENT = ContextVar("impatient", default=False)


class StoreUnavailable(RetryableError):
    pass


def _story(error: BaseException | None) -> str:
    """The types and messages of an error and of those behind it."""
    lines: list[str] = []
    while error is not None and len(lines) < 10:
        lines.append(f"{type(error).__name__} {getattr(error, 'error_code', '')} {error}")
        error = error.__cause__ or error.__context__
    return "\n".join(lines)


@contextmanager
def impatience() -> Iterator[None]:
    """Within the block, this thread waits for no store."""
    token = _IMPATIENT.set(True)
    try:
        yield
    finally:
        _IMPATIENT.reset(token)


def patiently(action: Callable[[], T], store: str, *, first: bool = False) -> T:
    """Repeat `action`, which must be safe to repeat, while the store is out of reach.

    At the `first` contact, only a server that says it is busy is waited for.
    """
    patience = 0 if _IMPATIENT.get() else float(os.environ.get("P300LIT_PATIENCE", 600))
    deadline, pause = time.monotonic() + patience, 0.25
    while True:
        try:
            return action()
        except UserError:
            raise
        except Exception as error:
            story = _story(error)
            if _NO_SPACE.search(story):
                raise StoreUnavailable(
                    f"{store} cannot be written; the disk is probably full. Free some space (`p300lit clean` "
                    "helps) and run the same command again. Finished fits are kept."
                ) from None
            if _DAMAGED.search(story):
                raise StoreUnavailable(f"{store} is damaged. Run the study again to rebuild it.") from None
            busy = _BUSY.search(story)
            if not (busy or _PASSING.search(story)):
                raise
            if time.monotonic() >= deadline or (first and not busy):
                cause = redact(story.splitlines()[-1].strip())[:200]
                raise StoreUnavailable(
                    f"{store} cannot be reached ({cause}). Check its address and that it is running, then run "
                    "the same command again. Finished fits are kept."
                ) from None
        if pause == 0.25:
            log.warning(f"{store} does not answer. Waiting up to {patience:g} s for it.")
        time.sleep(pause)
        pause = min(2 * pause, 4)


def connect(action: Callable[[], T], store: str) -> T:
    """First contact with a store. A wrong address is reported at once, and without its password."""
    try:
        return patiently(action, redact(store), first=True)
    except (UserError, OSError):
        raise
    except Exception as error:
        raise UserError(redact(f"{store} cannot be opened: {error}")) from None
