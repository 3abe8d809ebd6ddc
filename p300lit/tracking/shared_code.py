"""Keeping p300lit's code once in a workspace, though every logged model has it among its files."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import unquote

from p300lit.files import PARTIAL, atomic
from p300lit.tracking.workspace import Workspace

ARCHIVE = "p300lit.zip"


@contextmanager
def sharing_code(workspace: Workspace, folder: Path, destination: str) -> Iterator[None]:
    """The block copies the folder to the artifacts at this URI. Our code's copies then become hard links to one file.

    On a server, and on a file system that has no hard links, they stay copies.
    """
    root = f"{workspace.artifacts.as_uri()}/"
    if not destination.startswith(root):
        yield
        return
    home = workspace.artifacts / unquote(destination.removeprefix(root))
    copies = [home / archive.relative_to(folder) for archive in folder.rglob(ARCHIVE)]
    for copy in copies:
        copy.unlink(missing_ok=True)  # writing into a link would change the code of all other models
    yield
    for copy in copies:
        with workspace.lock("code"), suppress(OSError):
            _link(workspace, copy)


def _link(workspace: Workspace, copy: Path) -> None:
    """The original lies in the cache, since the links outlast it."""
    content = copy.read_bytes()
    original = workspace.cache / f"code-{hashlib.sha256(content).hexdigest()[:24]}.zip"
    if not original.exists() or original.read_bytes() != content:
        with atomic(original) as file:
            file.write(content)
    link = workspace.cache / f".code{PARTIAL}"
    link.unlink(missing_ok=True)
    os.link(original, link)
    link.replace(copy)
