"""Keeping a copy of each file that an upgrade rewrites."""

from pathlib import Path

from p300lit.files import atomic

FOLDER = "before-upgrade"


def keep_original(path: Path) -> None:
    """An upgrade that was killed and starts again finds its first copy, and leaves it."""
    copy = path.parent / FOLDER / path.name
    if path.exists() and not copy.exists():
        with atomic(copy) as file:
            file.write(path.read_bytes())
