"""BrainVision: a `.vhdr` header that names a data file and a marker file."""

import re
from collections.abc import Iterator
from pathlib import Path

import mne

from p300lit.data.readers.base import Reader
from p300lit.data.readers.formats.mne_files import read_with_mne
from p300lit.data.recording import Recording
from p300lit.data.settings import Data
from p300lit.errors import UserError
from p300lit.text import read_text

_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def _entries(path: Path) -> dict[str, str]:
    return {key.lower(): value.strip() for key, value in re.findall(r"(?m)^(\w+)=(.*)$", read_text(path)[0])}


def companions(path: Path) -> list[Path]:
    entries = _entries(path)
    return [path.parent / entries[key] for key in ("datafile", "markerfile") if entries.get(key)]


def check_files(path: Path) -> None:
    """Refuse what MNE would read in part, or report without the remedy."""
    entries = _entries(path)
    for part in companions(path):
        if not part.is_file():
            twin = path.with_suffix(part.suffix)
            if twin.exists():
                remedy = f"It seems to have been renamed to {twin.name}: correct"
            else:
                remedy = "Restore it, or correct"
            raise UserError(f"the header names {part.name}, which is missing. {remedy} the name in the header.")
    frame = _BYTES.get(entries.get("binaryformat", ""), 0) * int(entries.get("numberofchannels", 0))
    if frame and path.suffix.lower() == ".vhdr" and entries.get("dataformat", "").upper() == "BINARY":
        samples, rest = divmod(companions(path)[0].stat().st_size, frame)
        if rest or samples < int(entries.get("datapoints") or 0):
            raise UserError(f"its data file {entries['datafile']} is truncated. Copy it again.")


def read(path: Path, data: Data) -> Iterator[Recording]:
    check_files(path)
    yield read_with_mne(lambda: mne.io.read_raw_brainvision(path, preload=True), path, data)


READER = Reader("BrainVision", lambda path: path.suffix.lower() in (".vhdr", ".ahdr"), read, companions)
