"""GDF, as OpenViBE and BioSig write it. MNE reads it, but knows few spellings of units and does not pass them on."""

import struct
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

from p300lit.data.readers import continuous as offers
from p300lit.data.readers.base import Reader
from p300lit.data.readers.formats.edf import unit_in
from p300lit.data.readers.formats.mne_files import read_with_mne
from p300lit.data.recording import Recording
from p300lit.data.settings import Data

_UNIT_CODES = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}  # of ISO 11073
_SCALED_BY_MNE = {4274: 1e-3, 4275: 1e-6}


def read(path: Path, data: Data) -> Iterator[Recording]:
    recording = read_with_mne(lambda: mne.io.read_raw_gdf(path, preload=True), path, data)
    units, factors = _units(path)
    if len(units) == len(recording.signal):
        recording.signal = recording.signal / np.c_[factors]
        recording.unit = None
        offers.settle_units(recording, units)
    yield recording


def _units(path: Path) -> tuple[list[str], list[float]]:
    """Each channel's unit, and the factor that MNE has applied. Version 2 has codes for units, and version 1 words."""
    with path.open("rb") as file:
        start = file.read(256)
        count = struct.unpack_from("<H", start, 252)[0]
        if float(start[4:8]) < 1.9:
            file.seek(256 + 96 * count)
            entries = [file.read(8) for _ in range(count)]
            return list(map(unit_in, entries)), [1e-6 if entry.strip()[:2] == b"uV" else 1.0 for entry in entries]
        file.seek(256 + 102 * count)
        codes = struct.unpack(f"<{count}H", file.read(2 * count))
    return [_UNIT_CODES.get(code, "") for code in codes], [_SCALED_BY_MNE.get(code, 1.0) for code in codes]


READER = Reader("GDF", lambda path: path.suffix.lower() == ".gdf", read)
