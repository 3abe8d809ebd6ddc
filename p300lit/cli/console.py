"""How commands talk: results on stdout; progress, warnings and errors on stderr."""

import errno
import functools
import io
import json
import logging
import os
import shutil
import signal
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TextIO

import typer

from p300lit.errors import UserError, redact

_GAP = 2  # between a table's columns


class Interrupted(BaseException):
    """SIGINT or SIGTERM. Unlike `KeyboardInterrupt`, no library catches it."""


class _Stderr(logging.Handler):
    """Looks `sys.stderr` up each time, since a progress bar replaces it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        say(f"{'Warning: ' if record.levelno >= logging.WARNING else ''}{record.getMessage()}")


def printable(text: str) -> str:
    """Names come from users' files; control characters in them must not reach the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def wrapped(text: str, stream: TextIO) -> str:
    """Broken between words for a terminal, which would break it anywhere. Pipes get whole lines."""
    if not stream.isatty():
        return text
    width = shutil.get_terminal_size().columns
    lines = (textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False) for line in text.split("\n"))
    return "\n".join(lines)


def say(text: str) -> None:
    print(wrapped(printable(redact(text)), sys.stderr), file=sys.stderr, flush=True)


def _mend_encodings() -> None:
    """Files and pipes get UTF-8, where Windows would use a code page. No character is ever an error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not _is_unicode(stream):
            keep = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=stream.encoding if keep else "utf-8", errors="backslashreplace")


def _is_unicode(stream: Any) -> bool:
    return (stream.encoding or "utf").lower().startswith("utf")


def _advice(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return " The disk is full. Free some space (`p300lit clean` helps) and run the same command again."
    if os.name == "nt" and len(str(error.filename)) > 220:  # the limit is 260, and a file's draft has a longer name
        return " The path may be too long for Windows. Choose a shorter one, or enable long paths."
    return ""


def _interrupt(number: int, _: object) -> None:
    for name in (signal.SIGINT, signal.SIGTERM):
        signal.signal(name, signal.SIG_DFL)  # a second one ends the process at once
    raise Interrupted(number)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a user's mistake into one message and exit code 2, and keep libraries quiet."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        _mend_encodings()
        logger, handler = logging.getLogger("p300lit"), _Stderr()
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        before = {number: signal.signal(number, _interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            with warnings.catch_warnings(action="ignore"):
                command(**arguments)
        except UserError as error:
            say(f"Error: {error}")
            raise typer.Exit(2) from None
        except SystemExit as stop:  # no command calls it
            say(f"Error: a model's code has called sys.exit({stop.code!r}), so the command has not finished.")
            raise typer.Exit(2) from None
        except MemoryError:
            say("Error: the memory ran out. Use fewer --workers, or smaller epochs (preprocess.sfreq and window).")
            raise typer.Exit(2) from None
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            say(f"Error: {error.filename or 'a file'}: {error.strerror or error}.{_advice(error)}")
            raise typer.Exit(2) from None
        except Interrupted as stop:
            say("Stopped. Run the same command to go on." if command.__name__ == "run" else "Stopped.")
            raise typer.Exit(128 + stop.args[0]) from None
        finally:
            logger.removeHandler(handler)
            for number, old in before.items():
                signal.signal(number, old or signal.SIG_DFL)

    return wrapper


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, ensure_ascii=not _is_unicode(sys.stdout)))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Aligned columns that are never cut or wrapped, so that they can be searched and pasted.

    Columns that a terminal has no room for follow below, beside the first one again.
    """
    blocks = [list(range(len(header)))]
    if sys.stdout.isatty():
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        blocks = _column_blocks(widths, shutil.get_terminal_size().columns)
    texts = []
    for block in blocks:
        block_header = [header[column] for column in block]
        block_rows = [[row[column] for column in block] for row in rows]
        texts.append(_aligned(block_header, block_rows))
    print("\n\n".join(texts))


def _column_blocks(widths: list[int], room: int) -> list[list[int]]:
    blocks = [[0]]
    for column in range(1, len(widths)):
        needed = sum(widths[i] + _GAP for i in blocks[-1]) + widths[column]
        if needed > room and len(blocks[-1]) > 1:
            blocks.append([0])
        blocks[-1].append(column)
    return blocks


def _aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    table = Table(
        *(Column(Text(name)) for name in header),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        padding=(0, 0, 0, _GAP - 1),
    )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=1000)
    with console.capture() as captured:
        console.print(table)
    return "\n".join(line.rstrip() for line in captured.get().splitlines() if any(header) or line.strip(" ─"))
