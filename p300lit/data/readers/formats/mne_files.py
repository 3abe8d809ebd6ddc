"""Whatever MNE reads, and MNE objects."""

import re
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
from p300lit.data.readers.formats import fif
from p300lit.data.recording import Recording, code_name
from p300lit.data.settings import MICROVOLTS, Data, spell_unit
from p300lit.errors import listing, require

_SUFFIXES = (".fif", ".fif.gz", ".cdt", ".nxe", ".nedf", ".lay", ".ns3", ".sqd", ".con")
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
    if re.search(r"[-_](ave|ica|cov|fwd|inv|trans|eve|proj)\.fif", name):
        return False
    return name.endswith(_SUFFIXES) and not fif.is_later_part(path)  # MNE opens those with the first


def read_with_mne(opener: Callable[[], Any], path: Path, data: Data, unit: str = "V") -> Recording:
    """Run an MNE reader, which would only warn about a truncated file. `unit` is as for `from_mne`."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        try:
            loaded = opener()
        except Exception as error:
            package = _PACKAGES.search(str(error))
            if package:
                require(package[1], "formats")
            if _TRUNCATED.search(str(error)) or fif.ends_early(path):
                raise offers.truncated() from error
            raise
    said = "\n".join(str(warning.message) for warning in caught)
    lost = sum(map(int, re.findall(r"Omitted (\d+) annotation", said)))
    # BrainVision's header need not give a length, so its markers are all that tells of a missing end.
    if _TRUNCATED.search(said) or (lost > offers.STRAY_MARKS and path.suffix.lower() in (".vhdr", ".ahdr")):
        raise offers.truncated()
    recording = from_mne(loaded, data, unit)
    recording.warnings += [f"{lost} events lie beyond the end of the data"] if lost else []
    return recording


def _open(path: Path) -> mne.io.BaseRaw | mne.BaseEpochs:
    if ".fif" in path.name.lower() and mne.what(path) == "epochs":
        return mne.read_epochs(path, preload=True)
    return mne.io.read_raw(path, preload=True)


def read(path: Path, data: Data) -> Iterator[Recording]:
    unit = "V" if ".fif" in path.name.lower() else "uV"
    yield read_with_mne(lambda: _open(path), path, data, unit)


def from_mne(inst: mne.io.BaseRaw | mne.BaseEpochs, data: Data, unit: str = "V") -> Recording:
    """A `Raw` or `Epochs` object as a recording. `unit` is that of the numbers in the file that it was read from."""
    kinds = dict(zip(inst.ch_names, inst.get_channel_types(), strict=True))
    roles = {name: "eog" if kind == "eog" else "other" for name, kind in kinds.items() if kind != "eeg"}
    roles |= dict.fromkeys(inst.info["bads"], "bad")
    continuous = isinstance(inst, mne.io.BaseRaw)
    signal = inst.get_data(verbose="error")
    recording = Recording(signal, inst.info["sfreq"], list(inst.ch_names), pd.DataFrame(), "V", roles=roles)
    _restore_unit(recording, inst, data, unit)
    _note_reference(recording, inst.info)
    if continuous:
        _offer_events(inst, data, recording)
    else:
        recording.events, recording.tmin = _epoch_events(inst, data), float(inst.tmin)
        if inst.metadata is None:
            recording.fields = pd.DataFrame()
        else:
            recording.fields = inst.metadata.reset_index(drop=True).rename(columns=str)
    return recording


def _note_reference(recording: Recording, info: mne.Info) -> None:
    is_average = [
        projector["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF for projector in info["projs"] if projector["active"]
    ]
    recording.is_rereferenced = bool(info["custom_ref_applied"]) or any(is_average)
    waiting = [f"'{projector['desc']}'" for projector in info["projs"] if not projector["active"]]
    if waiting:
        recording.warnings.append(
            f"its projector {listing(waiting)} is not applied here, though MNE's epochs would apply it. For an average "
            "reference, set preprocess.reference: average; for any other, save the file after apply_proj()"
        )


def _restore_unit(recording: Recording, inst: mne.io.BaseRaw | mne.BaseEpochs, data: Data, unit: str) -> None:
    """From MNE's volts back to the file's unit, which is the one that users know and mean when they state one."""
    others = {*recording.roles, *offers.named_channels(inst.ch_names, data)}
    original = getattr(inst, "_orig_units", None) or {}
    units = {name: spell_unit(word) for name, word in original.items() if name not in others}
    voltages = {name: word for name, word in units.items() if word in MICROVOLTS}
    if units and not voltages:  # MNE leaves such a signal unscaled, yet calls it volts
        recording.unit = None
        return
    if unit == "V" and data.unit == "V":  # the numbers that the user means are MNE's
        return
    if len(set(units.values())) == 1:
        unit = min(units.values())
    recording.converted = {name: word for name, word in voltages.items() if word != unit}
    recording.unit = unit
    if unit != "V":
        recording.signal = recording.signal * (1e6 / MICROVOLTS[unit])


def _offer_events(raw: mne.io.BaseRaw, data: Data, recording: Recording) -> None:
    marks, sfreq = raw.annotations, raw.info["sfreq"]
    recording.first_sample = int(raw.first_samp)
    if raw.info["meas_date"]:
        recording.start_date = raw.info["meas_date"].timestamp() + raw.first_time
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


READER = Reader("FIF (raw or epochs) and others that MNE reads", claims, read, fif.later_parts)
