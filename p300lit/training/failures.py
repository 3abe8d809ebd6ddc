"""Whose fault an error in a fit is: the parameters', a transient trouble's, or not the model's at all."""

import re
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from p300lit.errors import RetryableError, UserError, WorkspaceError
from p300lit.training.hooks import ObserverFailed, Stopped

_PASSING = (MemoryError, ImportError, OSError, BrokenExecutor)
# torch reports these as a RuntimeError.
_PASSING_WORDS = re.compile(
    r"(?i:out of memory|not enough memory|(can't|cannot|failed to|unable to) allocate)|bad_alloc|DefaultCPUAllocator"
    r"|OutOfMemoryError|can't start new thread|\bCUDA\b|cuDNN|CU(BLAS|DNN|FFT|SOLVER)_|NCCL|NVIDIA driver|HIP error"
)


class Diverged(ArithmeticError):
    pass


class FitFailed(Exception):
    """The model could not be trained. Other fits are not affected.

    `is_transient` says that the cause lay in the machine and not in the parameters, so that another try may succeed.
    """

    def __init__(self, reason: str, is_transient: bool = False) -> None:
        super().__init__(reason)
        self.is_transient = is_transient


class _Signalled(BaseException):
    """Carries what the user's handler of a signal has raised, past whatever would blame the model for it."""


@contextmanager
def blaming_the_model() -> Iterator[None]:
    """Whatever a model raises, be it the user's own, ends only its fit."""
    try:
        with _marking_what_handlers_raise():
            yield
    except (RetryableError, Stopped, WorkspaceError):
        raise
    except (ObserverFailed, _Signalled) as carrier:
        error = carrier.args[0]
        raise error from error.__cause__
    except SystemExit as stop:
        if type(stop) is not SystemExit:  # Lightning's answer to SIGTERM
            raise
        raise FitFailed(f"its code has called sys.exit({stop.code!r})") from stop
    except Exception as error:
        is_plain = isinstance(error, UserError | Diverged | ValueError)
        if is_plain:
            reason = str(error)
        else:
            reason = f"{type(error).__name__}: {error}".removesuffix(": ")
        raise FitFailed(reason, _is_transient(error)) from error


@contextmanager
def _marking_what_handlers_raise() -> Iterator[None]:
    """A handler runs in the middle of the model's code, and only in the main thread."""

    def call(handler: Callable[..., object], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except (Exception, SystemExit) as error:
            raise _Signalled(error) from None

    is_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main_thread else ()
    with ExitStack() as stack:
        for number in numbers:
            handler = signal.getsignal(number)
            if callable(handler) and handler is not signal.default_int_handler:
                signal.signal(number, partial(call, handler))
                stack.callback(signal.signal, number, handler)
        yield


def _is_transient(error: BaseException | None) -> bool:
    """Libraries wrap errors in their own, so the causes count too."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        if isinstance(error, _PASSING) or _PASSING_WORDS.search(f"{type(error).__name__} {error}"):
            return True
        error = error.__cause__ or error.__context__
    return False
