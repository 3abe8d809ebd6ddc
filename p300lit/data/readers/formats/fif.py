"""What MNE does not tell of a FIF file before it reads it: whether it is whole, and which files go on from it."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from mne.io.constants import FIFF

_HEADER = struct.Struct(">iiIi")  # of a tag: its kind, type, length, and the place of the next


def _tags(file: BinaryIO) -> Iterator[tuple[int, int]]:
    """Each tag's kind and length, with the file at its content. None, if the file is no FIF."""
    if file.read(4) != struct.pack(">i", FIFF.FIFF_FILE_ID):
        return
    file.seek(0)
    while len(header := file.read(_HEADER.size)) == _HEADER.size:
        kind, _, length, _ = _HEADER.unpack(header)
        content = file.tell()
        yield kind, length
        file.seek(content + length)


def ends_early(path: Path) -> bool:
    """Whether the file stops within a tag, or with a block still open."""
    depth = end = 0
    with suppress(OSError), path.open("rb") as file:
        for kind, length in _tags(file):
            depth += (kind == FIFF.FIFF_BLOCK_START) - (kind == FIFF.FIFF_BLOCK_END)
            end = file.tell() + length
    return depth > 0 or end not in (0, path.stat().st_size)


def _next_part(path: Path) -> Path | None:
    role = None
    with suppress(OSError, ValueError), path.open("rb") as file:
        for kind, length in _tags(file):
            if kind == FIFF.FIFF_REF_ROLE:
                role = int.from_bytes(file.read(4), "big")
            elif kind == FIFF.FIFF_REF_FILE_NAME and role == FIFF.FIFFV_ROLE_NEXT_FILE:
                return path.with_name(re.split(r"[\\/]", file.read(length).decode("latin-1"))[-1])
    return None


def later_parts(path: Path) -> list[Path]:
    """The other files of a recording that was split as it was saved."""
    parts: list[Path] = []
    part = _next_part(path)
    while part and part not in parts:
        parts.append(part)
        part = _next_part(part)
    return sorted(parts)


def is_later_part(path: Path) -> bool:
    """Parts are named a.fif, a-1.fif and so on, or by `split-01`. So may separate runs be: the files decide."""
    numbers = list(re.finditer(r"(?<=-)[0-9]+(?=\.fif$)|(?<=split-)[0-9]+", path.name))
    if not numbers:
        return False
    number = numbers[0]
    before, after = path.name[: number.start()], path.name[number.end() :]
    previous = f"{before}{int(number[0]) - 1:0{len(number[0])}}{after}"
    names = (previous, f"{before}{int(number[0]) - 1}{after}", before[:-1] + after)
    return any(_next_part(path.with_name(name)) == path for name in names)
