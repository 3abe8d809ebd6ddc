"""Whatever MNE reads, and MNE objects."""

import re
import struct
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io.constants import FIFF

from p300lit.data.readers import continuous as offers
from p300lit.data.readers.base import Reader
from p300lit.data.recording import Recording, code_name
from p300lit.data.settings import MICROVOLTS, Data, spell_unit
from p300lit.errors import require

_SUFFIXES = (".fif", ".fif.gz", ".gdf", ".cdt", ".nxe", ".nedf", ".lay", ".ns3", ".sqd", ".con")
_TRUNCATED = re.compile(r"Invalid tag|likely truncated|Compressed file ended")
_PACKAGES = re.compile(r"\b(curryreader|defusedxml|mffpy)\b")
_METADATA = {
    "subject": ("subject", "participant"),
    "session": ("session",),
    "run": ("run",),
    "stimulus": ("stimulus", "stimuluscode"),
    "character": ("character",),
}


def claims(path: Path) -> bool:
    name = path.name.lower()
    continues = re.fullmatch(r"(.*)-[0-9]+\.fif", path.name)  # MNE opens the later parts of a split file itself
    if continues and path.with_name(f"{continues[1]}.fif").exists():
        return False
    return name.endswith(_SUFFIXES) and not re.search(r"[-_](ave|ica|cov|fwd|inv|trans|eve|proj)\.fif", name)


def companions(path: Path) -> list[Path]:
    parts = re.compile(rf"{re.escape(path.stem)}-[0-9]+\.fif")
    if path.suffix == ".fif":
        return sorted(p for p in path.parent.iterdir() if parts.fullmatch(p.name))
    return []


def read_with_mne(opener: Callable[[], Any], path: Path, data: Data) -> Recording:
    """Run an MNE reader, which would only warn about a truncated file."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        try:
            loaded = opener()
        except Exception as error:
            package = _PACKAGES.search(str(error))
            if package:
                require(package[1], "formats")
            if _TRUNCATED.search(str(error)) or _ends_early(path):
                raise offers.truncated() from error
            raise
    said = "\n".join(str(warning.message) for warning in caught)
    lost = sum(map(int, re.findall(r"Omitted (\d+) annotation", said)))
    # BrainVision's header need not give a length, so its markers are all that tells of a missing end.
    if _TRUNCATED.search(said) or (lost > offers.STRAY_MARKS and path.suffix.lower() in (".vhdr", ".ahdr")):
        raise offers.truncated()
    recording = from_mne(loaded, data)
    recording.warnings += [f"{lost} events lie beyond the end of the data"] if lost else []
    return recording


def _ends_early(path: Path) -> bool:
    """Whether a FIF file stops within a tag, or with a block still open."""
    if path.suffix.lower() != ".fif":
        return False
    depth, size = 0, path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != struct.pack(">i", FIFF.FIFF_FILE_ID):
            return False
        file.seek(0)
        while len(tag := file.read(16)) == 16:
            kind, _, length, _ = struct.unpack(">iiIi", tag)
            depth += (kind == FIFF.FIFF_BLOCK_START) - (kind == FIFF.FIFF_BLOCK_END)
            file.seek(length, 1)
        return bool(tag) or depth > 0 or file.tell() > size


def _open(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    if ".fif" in path.name.lower() and mne.what(path) == "epochs":
        return mne.read_epochs(path, preload=True)
    return mne.io.read_raw(path, preload=True)


def read(path: Path, data: Data) -> Iterator[Recording]:
    yield read_with_mne(lambda: _open(path), path, data)


def from_mne(inst: mne.io.BaseRaw | mne.BaseEpochs, data: Data) -> Recording:
    """A `Raw` or `Epochs` object as a recording."""
    kinds = dict(zip(inst.ch_names, inst.get_channel_types(), strict=True))
    roles = {name: "eog" if kind == "eog" else "other" for name, kind in kinds.items() if kind != "eeg"}
    roles |= dict.fromkeys(inst.info["bads"], "bad")
    continuous = isinstance(inst, mne.io.BaseRaw)
    signal = inst.get_data(verbose="error")
    recording = Recording(signal, inst.info["sfreq"], list(inst.ch_names), pd.DataFrame(), "V", roles=roles)
    units, others = getattr(inst, "_orig_units", None) or {}, {*roles, *offers.named_channels(inst.ch_names, data)}
    stated = {spell_unit(unit) for name, unit in units.items() if name not in others}
    if len(stated) == 1 and stated <= MICROVOLTS.keys():  # back to the file's unit, which is the one users know
        recording.unit = stated.pop()
        recording.signal = signal * (1e6 / MICROVOLTS[recording.unit])
    elif stated and not stated & MICROVOLTS.keys():  # MNE leaves such a signal unscaled, yet calls it volts
        recording.unit = None
    if continuous:
        _offer_events(inst, data, recording)
    else:
        recording.events, recording.tmin = _epoch_events(inst, data), float(inst.tmin)
        if inst.metadata is None:
            recording.fields = pd.DataFrame()
        else:
            recording.fields = inst.metadata.reset_index(drop=True).rename(columns=str)
    return recording


def _offer_events(raw: mne.io.BaseRaw, data: Data, recording: Recording) -> None:
    marks, sfreq = raw.annotations, raw.info["sfreq"]
    fields = pd.DataFrame([dict(extra or {}) for extra in marks.extras], index=range(len(marks)))
    # Annotations count from the start of the acquisition, which cropping leaves behind.
    start = (marks.onset - raw.first_time) * sfreq
    offers.offer_marks(recording, start, marks.duration * sfreq, marks.description, fields)
    triggers = [name for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True) if kind == "stim"]
    recording.triggers = [name for name in triggers if name in ("STI 014", "STI101")] or triggers
    for i, name in enumerate(raw.ch_names):
        if name == "Status" and name in triggers:
            offers.offer_status(recording, name, raw.get_data([i])[0])
        elif name in triggers or offers.may_be_line(name, recording.signal[i], data):
            unit = spell_unit((getattr(raw, "_orig_units", None) or {}).get(name))
            recording.lines[name] = _as_stored(raw.get_data([i])[0], unit)


def _as_stored(line: np.ndarray, unit: str) -> np.ndarray:
    """MNE turns a marker that is declared as a voltage into volts, and a FIF file forgets that it did."""
    if not 0 < np.nanmax(np.abs(line), initial=0) < 0.5:
        return line
    return line * 1e6 / MICROVOLTS.get(unit, 1.0)


def _epoch_events(epochs: mne.BaseEpochs, data: Data) -> pd.DataFrame:
    names = {code: name for name, code in epochs.event_id.items()}
    # Event samples keep the rate of the raw data when epochs are resampled.
    stretch = epochs.info["sfreq"] / float(np.ravel(getattr(epochs, "_raw_sfreq", epochs.info["sfreq"]))[0])
    sample = epochs.events[:, 0] * stretch
    if len(sample) > 1 and (np.diff(epochs.events[:, 0]) == 1).all():  # a plain count, not times
        sample = np.full(len(sample), np.nan)
    events = pd.DataFrame({"sample": sample, "name": [code_name(names[code]) for code in epochs.events[:, 2]]})
    metadata = pd.DataFrame() if epochs.metadata is None else epochs.metadata
    columns = {str(name).strip().lower(): values.to_numpy() for name, values in metadata.items()}
    for key, aliases in _METADATA.items():
        values = next((columns[name] for name in aliases if name in columns), None)
        if values is not None and (key != "stimulus" or values.dtype.kind in "iuf"):
            events[key] = values if key in ("stimulus", "character") else [code_name(v) for v in values]
    if "target" in columns and not data.target and set(columns["target"]) <= {0, 1}:
        events["label"] = columns["target"].astype(int)
    return events


READER = Reader("FIF (raw or epochs), GDF and others that MNE reads", claims, read, companions)
