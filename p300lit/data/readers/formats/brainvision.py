"""BrainVision: a `.vhdr` header that names a data file and a marker file."""

import re
from collections.abc import Iterator
from pathlib import Path

import mne

from p300lit.data.readers.base import Reader
from p300lit.data.readers.continuous import as_segments
from p300lit.data.readers.formats.mne_files import read_with_mne
from p300lit.data.readers.paths import part_of, renamed_warning
from p300lit.data.recording import Recording
from p300lit.data.settings import Data
from p300lit.errors import UserError
from p300lit.text import read_text

_OVERRIDES = {"datafile": "data_fname", "markerfile": "marker_fname"}  # MNE's words for the header's
_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def _entries(path: Path) -> dict[str, str]:
    return {key.lower(): value.strip() for key, value in re.findall(r"(?m)^(\w+)=(.*)$", read_text(path)[0])}


def _parts(path: Path) -> dict[str, Path]:
    entries = _entries(path)
    return {key: part_of(path, entries[key]) for key in _OVERRIDES if entries.get(key)}


def companions(path: Path) -> list[Path]:
    return list(_parts(path).values())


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
    if entries.get("dataformat", "").upper() == "ASCII" and entries.get("dataorientation", "").upper() == "VECTORIZED":
        raise UserError("its data is text with a line for each channel, which MNE does not read. Export it as binary.")
    frame = _BYTES.get(entries.get("binaryformat", ""), 0) * int(entries.get("numberofchannels", 0))
    if frame and path.suffix.lower() == ".vhdr" and entries.get("dataformat", "").upper() == "BINARY":
        samples, rest = divmod(companions(path)[0].stat().st_size, frame)
        if rest or samples < int(entries.get("datapoints") or 0):
            raise UserError(f"its data file {companions(path)[0].name} is truncated. Copy it again.")


def read(path: Path, data: Data) -> Iterator[Recording]:
    check_files(path)
    entries, parts = _entries(path), _parts(path)
    overrides = {_OVERRIDES[key]: part.absolute() for key, part in parts.items()}
    recording = read_with_mne(
        lambda: mne.io.read_raw_brainvision(path, overrides=overrides, preload=True), path, data, "uV"
    )
    for key, part in parts.items():
        recording.warnings += renamed_warning(entries[key], part)
    if entries.get("segmentationtype", "").upper() == "MARKERBASED":
        _cut_segments(recording, int(entries.get("segmentdatapoints") or 0))
    yield recording


def _cut_segments(recording: Recording, length: int) -> None:
    """Analyzer marks each segment's own event with 'Time 0'."""
    zeros = recording.events.loc[recording.events["name"].str.match("Time 0"), "sample"]
    if not length or (zeros % length).nunique() != 1:
        return
    as_segments(recording, length, int(zeros.iloc[0] % length))
    recording.notes.append("its segments are read as ready-cut epochs, each named by its marker at time 0")


READER = Reader("BrainVision", lambda path: path.suffix.lower() in (".vhdr", ".ahdr"), read, companions)
