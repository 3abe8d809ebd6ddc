"""BIDS data sets: the recording as its own format gives it, corrected by `events.tsv` and `channels.tsv`."""

import io
import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pandas as pd

from p300lit.data.precedence import Claim, Source
from p300lit.data.readers import continuous as offers
from p300lit.data.readers.base import Reader
from p300lit.data.readers.events.times import compare_with_samples
from p300lit.data.readers.formats import brainvision, edf, eeglab
from p300lit.data.recording import Recording, code_name
from p300lit.data.settings import MICROVOLTS, Data, spell_unit
from p300lit.data.uniform.event_names import named
from p300lit.data.uniform.events import USUAL_MARKER
from p300lit.errors import UserError
from p300lit.text import read_text

_READERS = {".vhdr": brainvision.READER, ".edf": edf.READER, ".bdf": edf.READER, ".set": eeglab.READER}


def _root(path: Path) -> Path | None:
    folders = path.absolute().parents[2:4]
    return next((folder for folder in folders if (folder / "dataset_description.json").exists()), None)


def claims(path: Path) -> bool:
    return bool(re.fullmatch(r"sub-.*_eeg\.(vhdr|edf|bdf|set)", path.name)) and _root(path) is not None


def companions(path: Path) -> list[Path]:
    """The recording's other files, and the sidecars that it inherits from the folders above."""
    entities = set(path.name.split("_")[:-1])
    root = _root(path)
    folders = [folder for folder in path.absolute().parents if root and folder.is_relative_to(root)]
    return sorted(
        file
        for folder in folders
        for file in folder.iterdir()
        if re.search(r"(^|_)(eeg|events|channels)\.", file.name) and set(file.name.split("_")[:-1]) <= entities
    )


def read(path: Path, data: Data) -> Iterator[Recording]:
    entities = dict(re.findall(r"([a-z]+)-([^_]+)_", path.name))
    for recording in _READERS[path.suffix].read(path, data):
        recording.used.add("encoding")
        recording.claims["rate"] = _rate(path)
        channels = _sidecar(path, "channels", "name", data.encoding)
        if channels is not None:
            _mark_channels(recording, channels)
            recording.claims["unit"] = _unit(recording, channels)
        events = _sidecar(path, "events", "onset", data.encoding)
        if events is not None and recording.signal.ndim == 2:
            _offer_events(recording, events[events["onset"].notna()].reset_index(drop=True), data)
        run = entities.get("run") or entities.get("task", "1")
        recording.ids = {"subject": entities["sub"], "session": entities.get("ses", "1"), "run": run}
        recording.is_rest = entities.get("task", "").lower().startswith("rest")
        yield recording


def _inherited(path: Path, ending: str) -> list[Path]:
    """The sidecars of one kind. The first lies nearest to the recording and shares most of its name."""
    files = [file for file in companions(path) if file.name.split("_")[-1] == ending]
    return sorted(files, key=lambda file: (len(file.parts), file.name.count("_")), reverse=True)


def _rate(path: Path) -> list[Claim]:
    claims = []
    for file in _inherited(path, "eeg.json"):
        with suppress(ValueError, TypeError, KeyError):  # the recording's own header has a rate too
            rate = float(json.loads(read_text(file)[0])["SamplingFrequency"])
            if 0 < rate < math.inf:
                claims.append(Claim(rate, Source.SIDECAR, "eeg.json"))
    return claims[:1]


def _unit(recording: Recording, table: pd.DataFrame) -> list[Claim]:
    """That of all the EEG channels, where it adds something to what the file says."""
    is_eeg = table["name"].isin(set(recording.channels or []) - set(recording.roles))
    units = set(table.reindex(columns=["units"])["units"][is_eeg].map(spell_unit))
    if len(units) != 1 or not units <= MICROVOLTS.keys() - {recording.unit}:
        return []
    return [Claim(units.pop(), Source.SIDECAR, "channels.tsv")]


def _sidecar(path: Path, kind: str, needed: str, encoding: str | None) -> pd.DataFrame | None:
    """The nearest table, unless that is empty."""
    file = next(iter(_inherited(path, f"{kind}.tsv")), None)
    if file is None or not (text := read_text(file, encoding)[0]).strip():
        return None
    missing = ["n/a", "", "nan", "NaN"]
    table = pd.read_csv(
        io.StringIO(text), sep="\t", dtype=str, index_col=False, keep_default_na=False, na_values=missing
    )
    table = table.rename(columns=str.strip)
    if needed not in table:
        raise UserError(f"{file.name} has no column '{needed}'. Its columns must be separated by tabs.")
    return table if table[needed].notna().any() else None


def _mark_channels(recording: Recording, table: pd.DataFrame) -> None:
    names = recording.channels or []
    table = table.reindex(columns=["name", "type", "status"]).astype(object).fillna("").astype(str)
    if len(table) == len(names) and not set(table["name"]) & set(names):
        table["name"] = names
        recording.warnings.append("channels.tsv has other names than the recording, so its rows are taken in order")
    for name, kind, status in table[table["name"].isin(names)].itertuples(index=False):
        kind = kind.strip().upper()
        if kind == "EEG" and recording.roles.get(name) != "bad":
            recording.roles.pop(name, None)
        elif kind:
            recording.roles[name] = "eog" if kind.endswith("EOG") else "other"
        if kind == "TRIG" and name in recording.lines:
            recording.triggers = list(dict.fromkeys([*(recording.triggers or []), name]))
        if status.strip().lower() == "bad":
            recording.roles[name] = "bad"
    recording.origins["channels"] = f"{Source.FILE.origin()}, sorted by {Source.SIDECAR.origin('channels.tsv')}"


def _offer_events(recording: Recording, table: pd.DataFrame, data: Data) -> None:
    onset, sfreq = pd.to_numeric(table["onset"], errors="coerce"), recording.rate(data.sfreq) or 1
    if onset.isna().any():
        raise UserError(f"its events.tsv has '{table['onset'][onset.isna()].iloc[0]}' as an onset, which is no number.")
    start = onset.to_numpy(float) * sfreq
    if recording.clock is not None:
        start = offers.samples_at(onset.to_numpy(float), recording.clock, sfreq)
    time = (data.variables.time or "").lower()
    if time in ("onset", "sample") and time in table:
        recording.used.add("variables.time")
    if time == "sample" and "sample" in table:
        start = pd.to_numeric(table["sample"], errors="coerce").to_numpy(float)
    elif "sample" in table and not time:
        recording.warnings += compare_with_samples("events.tsv", "onset", start, table["sample"], sfreq)
    recording.origins["events"] = Source.SIDECAR.origin("events.tsv")
    length = pd.to_numeric(table.get("duration", 0 * onset), errors="coerce").to_numpy(float) * sfreq
    offers.offer_marks(recording, start, length, _names(table), table)
    recording.triggers = None
    if "value" in recording.fields:
        # An event may be asked for by its value, though a key press with the same value is not meant.
        pairs = zip(recording.events["name"], map(code_name, recording.fields["value"]), strict=True)
        recording.events["stored"] = [value if named([f"{name}/{value}"], [value]) else "" for name, value in pairs]


def _names(table: pd.DataFrame) -> pd.Series:
    """As mne-bids names events: by `trial_type`, with the `value` after it where a type has several."""
    filled = [name for name in table if name not in ("onset", "duration", "sample") and table[name].notna().any()]
    usual = [name for name in ("trial_type", "stim_type", "value") if name in filled]
    columns = usual or [name for name in filled if USUAL_MARKER.fullmatch(name)] or filled
    if not columns:
        return pd.Series("event", table.index)
    names = table[columns[0]]
    if "value" in columns[1:]:
        values = table["value"].fillna("na").map(code_name)
        names = names.mask(values.groupby(names).transform("nunique") > 1, names + "/" + values)
    return names.fillna("n/a")


READER = Reader("BIDS", claims, read, companions)
