"""EEGLAB's `.set`, continuous or in epochs.

MNE is not used here: it keeps no field of the events but their type, and names an epoch after all the events in it.
"""

import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pymatreader import read_mat

from p300lit.data.readers import continuous as offers
from p300lit.data.readers.base import Reader
from p300lit.data.readers.formats import erplab
from p300lit.data.readers.paths import part_of, renamed_warning
from p300lit.data.recording import Recording, code_name, no_events
from p300lit.data.settings import Data
from p300lit.errors import UserError, counted

_TRIGGERS = {"stim", "trig", "trigger"}
_NOT_EEG = _TRIGGERS | {"ecg", "ekg", "emg", "misc", "resp", "bio", "gsr", "temperature", "seeg", "ecog", "dbs", "eye"}
_ERPLAB_BOUNDARY = "-99"
_AT_ZERO = 1.5  # samples; resampling moves an event by up to one


def read(path: Path, data: Data) -> Iterator[Recording]:
    eeg = _load(path)
    file = _data_file(eeg, path)
    signal, sfreq = _signal(eeg, file), float(eeg["srate"])
    places = _table(eeg.get("chanlocs"))
    if "labels" not in places or len(places) != signal.shape[-2]:
        places = pd.DataFrame({"labels": [f"EEG {i:03d}" for i in range(signal.shape[-2])]})
    names = offers.numbered_apart([code_name(label) for label in places["labels"]])
    kinds = dict(zip(names, (str(kind).strip().lower() for kind in places.get("type", [])), strict=False))
    roles = {name: "eog" if kind == "eog" else "other" for name, kind in kinds.items() if kind in {"eog", *_NOT_EEG}}
    recording = Recording(signal, sfreq, names, no_events(), "uV", roles=roles)
    if file and path.with_name(_named_file(eeg)).is_file():
        recording.warnings += renamed_warning(_named_file(eeg), file)
    events = _table(eeg.get("event"))
    if signal.ndim == 3:
        recording.tmin = round(float(eeg.get("xmin", 0)) * sfreq) / sfreq
        starts = [recording.tmin] if data.tmin is None else [recording.tmin, data.tmin]
        _name_epochs(recording, _events_in_epochs(eeg, events, starts), _table(eeg.get("urevent")))
    else:
        recording.triggers = [name for name, kind in kinds.items() if kind in _TRIGGERS]
        offers.offer_lines(recording, data)
        if "latency" in events:
            types = _types(events)
            if _ERPLAB_BOUNDARY not in data.event_words:
                types = ["boundary" if name == _ERPLAB_BOUNDARY else name for name in types]
            offers.offer_marks(recording, _numbers(events, "latency") - 1, _numbers(events, "duration"), types, events)
    _flag_rejected(recording, eeg)
    yield recording


def _flag_rejected(recording: Recording, eeg: dict[str, Any]) -> None:
    rejected = erplab.flagged_events(recording.fields, isinstance(eeg.get("EVENTLIST"), dict))
    if recording.signal.ndim == 3 and isinstance(eeg.get("reject"), dict):
        rejected = rejected | erplab.rejected_epochs(eeg["reject"], len(recording.signal))
    if rejected.any():
        recording.events["rejected"] = rejected


def _load(path: Path) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):
            eeg = read_mat(path)
    except Exception as error:
        if "truncated file" in str(error) or _ends_early(path.read_bytes()):  # the first is HDF5's finding
            raise offers.truncated() from error
        raise
    while isinstance(eeg.get("EEG"), dict):
        eeg = eeg["EEG"]
    if not {"data", "srate"} <= eeg.keys():
        raise UserError("it holds no EEGLAB data set: 'data' or 'srate' is missing. Save one data set to a file.")
    return eeg


def _ends_early(content: bytes) -> bool:
    """Each variable of a MATLAB 5 file begins with its length."""
    at, order = 128, "<" if content[126:128] == b"IM" else ">"
    while at + 8 <= len(content):
        at += 8 + struct.unpack_from(f"{order}I", content, at + 4)[0]
    return content.startswith(b"MATLAB 5") and at != len(content)


def _named_file(eeg: dict[str, Any]) -> str:
    return eeg["data"].replace("\\", "/").split("/")[-1]


def _data_file(eeg: dict[str, Any], path: Path) -> Path | None:
    """None where the signal is in the `.set` itself."""
    if not isinstance(eeg["data"], str):
        return None
    file = next(filter(Path.is_file, [part_of(path, _named_file(eeg)), path.with_suffix(".fdt")]), None)
    if not file:
        raise UserError(f"its data file {_named_file(eeg)} is missing. Put it beside the .set.")
    if file.suffix.lower() != ".fdt":
        raise UserError(f"its data file {file.name} has an old layout. Save the data set again in EEGLAB.")
    return file


def _signal(eeg: dict[str, Any], file: Path | None) -> np.ndarray:
    trials, stored = int(eeg.get("trials", 1)), eeg["data"]
    if file:
        shape = (trials, int(eeg["pnts"]), int(eeg["nbchan"]))
        if file.stat().st_size < 4 * np.prod(shape):
            raise offers.truncated(f"its data file {file.name}")
        signal = np.fromfile(file, "<f4", int(np.prod(shape))).reshape(shape).transpose(0, 2, 1)
    else:
        signal = np.reshape(stored, (int(eeg.get("nbchan", len(stored))), -1, trials)).transpose(2, 0, 1)
    return np.ascontiguousarray(signal if trials > 1 else signal[0], float)


def _table(fields: Any) -> pd.DataFrame:
    """A struct array as a table. One of a single element comes without lists around its values."""
    if isinstance(fields, list) and all(isinstance(row, dict) for row in fields):
        return pd.DataFrame([{key: _cell(value) for key, value in row.items()} for row in fields])
    if not isinstance(fields, dict) or not fields:
        return pd.DataFrame()
    lengths = {len(field) if isinstance(field, list) or np.ndim(field) else -1 for field in fields.values()}
    if len(lengths) > 1 or lengths == {-1}:
        return _table([fields])
    return pd.DataFrame({key: [_cell(value) for value in values] for key, values in fields.items()})


def _cell(value: Any) -> Any:
    if not isinstance(value, list | np.ndarray):
        return None if isinstance(value, str) and not value else value
    parts = value if isinstance(value, list) else value.ravel().tolist()
    if len(parts) > 1:
        return "/".join(map(code_name, parts))
    return next(map(_cell, parts), None)


def _numbers(table: pd.DataFrame, field: str) -> np.ndarray:
    return pd.to_numeric(table.get(field, pd.Series(np.nan, table.index)), errors="coerce").to_numpy(float)


def _types(events: pd.DataFrame) -> list[str]:
    return ["n/a" if pd.isna(name) else code_name(name) for name in events.get("type", [None] * len(events))]


def _events_in_epochs(eeg: dict[str, Any], events: pd.DataFrame, starts: list[float]) -> pd.DataFrame:
    """The events, indexed by their epoch from 0, with the `distance` of each from time 0 in samples.

    Of the `starts` that the epochs may have, the one is taken that puts most events at time 0.
    """
    if "latency" not in events:
        raise UserError("its epochs have no events (EEG.event is empty), so nothing says which are targets.")
    length, place = int(eeg["pnts"]), _numbers(events, "latency") - 1
    epoch = _numbers(events, "epoch") - 1
    epoch = np.where(np.isnan(epoch), (place + 0.5) // length, epoch)
    distances = [np.abs(place - epoch * length + tmin * float(eeg["srate"])) for tmin in starts]
    distance = max(distances, key=lambda samples: (samples <= _AT_ZERO).sum())
    return events.assign(type=_types(events), distance=distance).set_axis(np.nan_to_num(epoch, nan=-1).astype(int))


def _name_epochs(recording: Recording, events: pd.DataFrame, originals: pd.DataFrame) -> None:
    """An epoch may also hold responses and later flashes. Its own event is the one at time 0."""
    epochs = pd.RangeIndex(len(recording.signal))
    if not events.index.equals(epochs):  # with one event each there is no doubt, wherever a writer has put them
        events = events[~events["type"].isin(["boundary", _ERPLAB_BOUNDARY]) & (events["distance"] <= _AT_ZERO)]
        events = events[events["distance"] <= events.groupby(level=0)["distance"].transform("min") + 1e-6]
    by_epoch = events.groupby(level=0)
    names = by_epoch["type"].agg(lambda types: "/".join(dict.fromkeys(types))).reindex(epochs)
    missing = int(names.isna().sum())
    if missing:
        recording.warnings.append(
            f"no event lies at time 0 of {counted(missing, 'epoch')}, which therefore have no label"
        )
    recording.fields = by_epoch.first().reindex(epochs).drop(columns="distance")
    # The original events still have their times in the recording, which tell whether epochs overlap.
    sample = pd.Series(_numbers(originals, "latency")).reindex(_numbers(recording.fields, "urevent") - 1).to_numpy()
    if not (np.diff(sample[names.notna()]) > 0).all():
        sample = _numbers(recording.fields, "latency")
    recording.events = pd.DataFrame({"sample": np.floor(sample - 1), "name": names.fillna("n/a")})


READER = Reader("EEGLAB", lambda path: path.suffix.lower() == ".set", read, lambda path: [path.with_suffix(".fdt")])
