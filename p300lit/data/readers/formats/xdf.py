"""XDF, as LabRecorder writes it: streams with clocks of their own, which pyxdf brings to one."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.precedence import Claim, Source
from p300lit.data.readers import continuous as offers
from p300lit.data.readers.base import Reader
from p300lit.data.readers.timestamps import breaks_in, nominal_rate, sample_step
from p300lit.data.recording import Recording, code_name, no_events
from p300lit.data.settings import Data
from p300lit.data.uniform.event_names import named
from p300lit.data.uniform.triggers import line_events
from p300lit.errors import UserError, listing, require, suggest

_MARKERS = re.compile(r"marker|trig|event|stim", re.IGNORECASE)


@dataclass
class Stream:
    name: str
    kind: str
    rate: float  # 0 where samples come at any time
    channels: list[Any]
    values: Any  # (samples, channels): an array of numbers, or lists of texts
    stamps: np.ndarray
    has_rate: bool = True  # False where `rate` is worked out from the stamps

    @property
    def is_signal(self) -> bool:
        return self.rate > 0 and isinstance(self.values, np.ndarray) and not _MARKERS.match(self.kind)

    def stated(self, key: str) -> list[str]:
        count = len(self.values[0])
        if len(self.channels) == count:
            return [_text(channel, key) for channel in self.channels]
        return [""] * count


def _children(element: Any, *path: str) -> list[Any]:
    found = element.get(path[0], []) if isinstance(element, dict) else []
    if len(path) == 1:
        return found
    return [leaf for child in found for leaf in _children(child, *path[1:])]


def _text(element: Any, key: str) -> str:
    return next((text.strip() for text in _children(element, key) if isinstance(text, str)), "")


def _check_length(path: Path) -> None:
    """Each chunk begins with its length. pyxdf would read a part of the file and only log it."""
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise UserError("it is no XDF file: it does not begin with 'XDF:'.")
        while (width := file.read(1)) in (b"\x01", b"\x04", b"\x08"):
            length = int.from_bytes(file.read(width[0]), "little")
            if file.tell() + length > path.stat().st_size:
                raise offers.truncated()
            file.seek(length, 1)


def _load(path: Path, data: Data) -> list[Stream]:
    pyxdf = require("pyxdf", "formats")
    if path.suffix.lower() == ".xdf":
        _check_length(path)
    logging.getLogger("pyxdf").setLevel(logging.ERROR)
    # pyxdf's own smoothing of the timestamps would spread a gap of up to 500 samples over the whole recording.
    loaded = [stream for stream in pyxdf.load_xdf(path, dejitter_timestamps=False)[0] if len(stream["time_stamps"])]
    streams = [
        Stream(
            _text(stream["info"], "name"),
            _text(stream["info"], "type"),
            float(_text(stream["info"], "nominal_srate") or 0),
            _children(stream["info"], "desc", "channels", "channel"),
            stream["time_series"],
            stream["time_stamps"],
        )
        for stream in loaded
    ]
    words = {word.strip().lower() for word in (data.variables.signal, data.variables.marker) if word}
    parts = _numbered(streams)
    if any(
        part.name != stream.name and part.name.lower() in words for part, stream in zip(parts, streams, strict=True)
    ):
        streams = parts  # the user names one part
    else:
        streams = _numbered(_joined(streams))
    return [_with_rate(stream, data.variables.signal) for stream in streams]


def _numbered(streams: list[Stream]) -> list[Stream]:
    names = offers.numbered_apart([stream.name for stream in streams])
    return [replace(stream, name=name) for stream, name in zip(streams, names, strict=True)]


def _joined(streams: list[Stream]) -> list[Stream]:
    """A program that is restarted opens its stream again. Like streams that follow each other in time are one."""
    alike: dict[tuple, list[Stream]] = {}
    for stream in streams:
        key = (stream.name, stream.kind, stream.rate, type(stream.values), *stream.stated("label"))
        alike.setdefault(key, []).append(stream)
    joined = []
    for parts in alike.values():
        in_order = sorted(parts, key=lambda part: part.stamps[0])
        if len(parts) == 1 or any(earlier.stamps[-1] >= later.stamps[0] for earlier, later in pairwise(in_order)):
            joined += parts
            continue
        values: Any = [row for part in in_order for row in part.values]
        if isinstance(parts[0].values, np.ndarray):
            values = np.array(values)
        joined.append(replace(parts[0], values=values, stamps=np.concatenate([part.stamps for part in in_order])))
    return joined


def _with_rate(stream: Stream, signal: str | None) -> Stream:
    """Some drivers declare no rate for their EEG."""
    is_meant = (signal or "eeg").strip().lower() in (stream.name.lower(), stream.kind.lower())
    if stream.rate > 0 or not is_meant or not isinstance(stream.values, np.ndarray) or len(stream.stamps) < 2:
        return stream
    step = sample_step(stream.stamps)
    if step <= 0:
        return stream
    return replace(stream, rate=nominal_rate(1 / step), has_rate=False)


def _eeg_stream(streams: list[Stream], word: str | None) -> Stream:
    signals = [stream for stream in streams if stream.is_signal]
    if not signals:
        raise UserError(
            f"none of its streams ({listing(stream.name for stream in streams)}) is a signal with a steady rate. "
            "If one is the EEG, name it with --signal (in a study: data.variables.signal)."
        )
    wanted = (word or "eeg").strip().lower()
    by_name, by_kind = (
        [stream for stream in signals if getattr(stream, key).lower() == wanted] for key in ("name", "kind")
    )
    if word:
        found = by_name or by_kind
    else:
        found = by_kind or [stream for stream in signals if wanted in stream.name.lower()] or signals
    if not found:
        raise UserError(
            f"it has no stream '{word}' with a signal. {suggest(word, [stream.name for stream in signals])}"
        )
    if len(found) > 1:
        raise UserError(
            f"the EEG could be in the streams {listing(stream.name for stream in found)}. "
            "Name one with --signal (in a study: data.variables.signal)."
        )
    return found[0]


def _set_clock(recording: Recording, stream: Stream, stated: float | None) -> np.ndarray:
    """A straight line through the stamps of each stretch between gaps."""
    breaks, clock, rates = breaks_in(stream.stamps, stream.rate), stream.stamps.astype(float), {}
    for first, last in pairwise([0, *breaks, len(clock)]):
        if last - first > 1:
            slope, start = np.polyfit(np.arange(last - first), clock[first:last] - clock[first], 1)
            clock[first:last] = clock[first] + start + slope * np.arange(last - first)
            rates[last - first] = 1 / slope if slope > 0 else stream.rate
    rate = rates[max(rates)]
    if not stream.has_rate:
        recording.sfreq = None
        recording.claims["rate"] = [Claim(stream.rate, Source.GUESS, "from the timestamps")]
        if not stated:
            recording.notes.append(f"the rate, {stream.rate:g} Hz, is inferred from the timestamps")
    if stated:
        if abs(rate / stated - 1) > 0.01:
            recording.warnings.append(f"the timestamps suggest {rate:.1f} Hz; {stated:g} is used, as you asked")
    elif stream.has_rate and abs(rate / stream.rate - 1) > 0.01:
        recording.warnings.append(
            f"the stream says {stream.rate:g} Hz, but its timestamps give {rate:.1f}, which is used"
        )
        recording.sfreq = round(float(rate), 1)
    recording.gaps = {at: max(float(clock[at] - clock[at - 1]) - 1 / stream.rate, 0.0) for at in breaks}
    recording.clock = clock
    return clock


def _marks(stream: Stream, clock: np.ndarray, sfreq: float) -> pd.DataFrame:
    """A marker stream as a table, whose `sample` is NaN where there is no signal."""
    labels = [label or f"{stream.name}.{i + 1}" for i, label in enumerate(stream.stated("label"))]
    columns = offers.numbered_apart(["sample", *labels])[1:]
    table, stamps = pd.DataFrame(stream.values, columns=columns), stream.stamps
    if stream.rate > 0 and isinstance(stream.values, np.ndarray) and len(stamps) > len(clock) / sfreq * 20:
        at = line_events(stream.values[:, 0])[0]["sample"].to_numpy()  # a line that is sampled, not a list
        table, stamps = table.iloc[at], stamps[at]
    table.insert(0, "sample", offers.samples_at(stamps, clock, sfreq))
    return table[table[columns[0]].astype(str).str.strip() != ""].reset_index(drop=True)


def _names(marks: pd.DataFrame) -> set[str]:
    return set(map(code_name, marks.iloc[:, 1]))


def _offer_markers(recording: Recording, tables: dict[str, pd.DataFrame], data: Data) -> str:
    """Take the stream that is named, or else the one with the targets, or else the longest, and return its name."""
    recording.lists = {name: marks.dropna(subset="sample").astype({"sample": int}) for name, marks in tables.items()}
    words = data.target or ["target", "deviant", "oddball"]
    fitting = [name for name, marks in tables.items() if named(_names(marks), words, by_user=bool(data.target))]
    asked = [name for name in tables if name.lower() == (data.variables.marker or "").strip().lower()]
    chosen = max(asked or fitting or tables, key=lambda name: len(recording.lists[name]))
    table = tables[chosen]
    if asked or not data.variables.marker:
        fields = table.drop(columns="sample")
        offers.offer_marks(recording, table["sample"].to_numpy(), np.zeros(len(table)), fields.iloc[:, 0], fields)
    if len(tables) > 1 and not data.variables.marker:
        said = recording.notes if len(fitting) == 1 else recording.warnings
        said.append(f"of the marker streams {listing(tables)}, '{chosen}' is used; --marker names another")
    if len(fitting) == 1:
        recording.triggers = None
    if len(tables) > 1 and recording.triggers is None:
        recording.origins["events"] = Source.GUESS.origin(f"the stream '{chosen}'")
    return chosen


def read(path: Path, data: Data) -> Iterator[Recording]:
    streams = _load(path, data)
    eeg = _eeg_stream(streams, data.variables.signal)
    if len(eeg.stamps) < 2:
        raise UserError(f"the stream '{eeg.name}' holds a single sample.")
    labels, signal = eeg.stated("label"), np.ascontiguousarray(eeg.values.T)
    names = offers.numbered_apart([label or f"ch{i + 1}" for i, label in enumerate(labels)])
    kinds = dict(zip(names, map(str.lower, eeg.stated("type")), strict=True))
    triggers = [name for name, kind in kinds.items() if _MARKERS.match(kind)]
    roles = {name: "other" for name, kind in kinds.items() if kind not in ("", "eeg") and "eeg" in kinds.values()}
    roles |= dict.fromkeys(triggers, "other") | {name: "eog" for name, kind in kinds.items() if kind == "eog"}
    recording = Recording(
        signal, eeg.rate, names, no_events(), roles=roles, triggers=triggers, used={"variables.signal"}
    )
    offers.offer_lines(recording, data)
    offers.settle_units(recording, eeg.stated("unit"))
    recording.channels = names if any(labels) else None
    if sum(stream.is_signal for stream in streams) > 1:
        recording.notes.append(f"the EEG is the stream '{eeg.name}'")
    clock = _set_clock(recording, eeg, data.sfreq)
    tables = {stream.name: _marks(stream, clock, eeg.rate) for stream in streams if not stream.is_signal}
    if tables:
        chosen = _offer_markers(recording, tables, data)
        _check_overlap(recording, eeg, next(stream for stream in streams if stream.name == chosen), data)
    yield recording


def _check_overlap(recording: Recording, eeg: Stream, markers: Stream, data: Data) -> None:
    """Refuse markers of which none has signal, unless the events may come from elsewhere."""
    marker = (data.variables.marker or "").strip().lower()
    has_other_events = bool(data.events or (recording.lines and recording.triggers is not None))
    if marker:
        has_other_events = marker != markers.name.lower()
    if has_other_events or len(recording.lists[markers.name]):
        return
    raise UserError(
        f"the markers of '{markers.name}' ({markers.stamps[0]:.1f} to {markers.stamps[-1]:.1f} s) lie outside the "
        f"signal's time ({eeg.stamps[0]:.1f} to {eeg.stamps[-1]:.1f} s). The streams ran on different clocks, so the "
        "onsets are not known. If you know them, give them with --events."
    )


READER = Reader("XDF", lambda path: path.name.lower().endswith((".xdf", ".xdfz", ".xdf.gz")), read)
