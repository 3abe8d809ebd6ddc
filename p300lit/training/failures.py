"""Whose fault an error in a fit is: the parameters', a passing trouble's, or not the model's at all."""

import errno
import re
import signal
import traceback
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager

from p300lit.errors import RetryableError, UserError
from p300lit.training.hooks import Hooks, Stopped

_PASSING = (MemoryError, ImportError, OSError, BrokenExecutor)
# torch reports these as a RuntimeError.
_PASSING_WORDS = re.compile(
    r"(?i:out of memory|not enough memory|(can't|cannot|failed to|unable to) allocate)|bad_alloc|DefaultCPUAllocator"
    r"|OutOfMemoryError|can't start new thread|\bCUDA\b|cuDNN|CU(BLAS|DNN|FFT|SOLVER)_|NCCL|NVIDIA driver|HIP error"
)
# The modules that use the workspace during a fit: for checkpoints, and for input that is too large for memory.
_STORING = ("p300lit.files", "p300lit.training.checkpoints", "p300lit.training.datamodule")


class Diverged(ArithmeticError):
    pass


class FitFailed(Exception):
    """The model could not be trained. Other fits are not affected.

    `passing` says that the cause lay in the machine and not in the parameters, so that another try may succeed.
    """

    def __init__(self, reason: str, passing: bool = False) -> None:
        super().__init__(reason)
        self.passing = passing


@contextmanager
def blaming_the_model() -> Iterator[None]:
    """Whatever a model raises, be it the user's own, ends only its fit."""
    try:
        yield
    except (RetryableError, Stopped):
        raise
    except Exception as error:
        if _is_from_outside(error):
            raise
        plain = isinstance(error, UserError | Diverged | ValueError)
        reason = str(error) if plain else f"{type(error).__name__}: {error}".removesuffix(": ")
        raise FitFailed(reason, _is_passing(error)) from error


def _is_from_outside(error: Exception) -> bool:
    """Whether it comes from the workspace, the fit's observer, or the user's handler of a signal."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    handlers = [getattr(signal.getsignal(number), "__code__", None) for number in (signal.SIGINT, signal.SIGTERM)]
    if any(frame.f_code in (*handlers, Hooks.stops.__code__) for frame in frames):
        return True
    ours = [name for frame in frames if (name := frame.f_globals.get("__name__", "")).startswith("p300lit.")]
    return isinstance(error, OSError) and error.errno != errno.ENOMEM and ours[-1] in _STORING


def _is_passing(error: BaseException | None) -> bool:
    """Libraries wrap errors in their own, so the causes count too."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        if isinstance(error, _PASSING) or _PASSING_WORDS.search(f"{type(error).__name__} {error}"):
            return True
        error = error.__cause__ or error.__context__
    return False
