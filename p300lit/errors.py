"""The error that a user can mend, and helpers for wording it."""

import difflib
import errno
import importlib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class UserError(Exception):
    """A mistake in the input. The message says where, what, and how to mend it.

    The commands print the message and exit with the code 2.

    Examples
    --------
    >>> import p300lit
    >>> try:
    ...     p300lit.Decoder.load("missing.p300")
    ... except p300lit.UserError as error:
    ...     print(error)
    missing.p300: no such file.
    """


class WrongInput(UserError, ValueError):
    """Epochs that do not suit a model. It is a `ValueError` too, which is what scikit-learn's users catch."""


class RetryableError(UserError):
    """The machine or a store failed, and not the model at work. Running again takes that work up."""


class ModelsFailed(UserError):
    """Some models of a study could not be trained. The others have their results."""


def suggest(word: object, options: Iterable[str]) -> str:
    """A sentence that offers the nearest option, or else lists them."""
    by_case = {option.lower(): option for option in options}
    typed = str(word).lower()
    # Unless it is a plain slip, the first word tells most: lstm_size means lstm_units, and not pool_size.
    same_start = [option for option in by_case if option.startswith(typed.partition("_")[0] + "_")]
    near = (
        difflib.get_close_matches(typed, by_case, n=1, cutoff=0.8)
        or difflib.get_close_matches(typed, same_start, n=1, cutoff=0.5)
        or difflib.get_close_matches(typed, by_case, n=1)
    )
    if near:
        return f"Did you mean '{by_case[near[0]]}'?"
    return f"Choose from: {listing(by_case.values(), 40)}."


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items joined by commas, cut short after `most`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise UserError(
            f"This needs the package {error.name}. In the p300lit checkout, run: pip install '.[{extra}]'"
        ) from error


def redact(text: object) -> str:
    """The text with the password of any URL in it masked."""
    masked = re.sub(r"(://[^\s/:]*:)\S*@", r"\1***@", str(text))
    return re.sub(r"(?i)\b(password|token)=[^\s&'\"]+", r"\1=***", masked)


class WorkspaceError(OSError):
    """A file of our own could not be used in the middle of a fit, which is no fault of the model."""


@contextmanager
def blaming_the_workspace() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno == errno.ENOMEM:
            raise
        raise WorkspaceError(error.errno, error.strerror or str(error), error.filename) from error
