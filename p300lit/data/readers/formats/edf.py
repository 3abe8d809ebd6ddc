"""EDF and BDF, with or without the plus.

MNE is not used here: it ignores the times of the records, so that the events of a discontinuous file are misplaced or
lost, and it scales and resamples state channels as if they were voltages.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from p300lit.data.readers import continuous as offers
from p300lit.data.readers.base import Reader
from p300lit.data.recording import Recording, no_events, onsets
from p300lit.data.settings import Data
from p300lit.data.speller import Speller
from p300lit.data.uniform.channels import has_position
from p300lit.errors import UserError

_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)  # of the header's entries for one channel
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_TRIGGERS = ("status", "trigger")
_TAL = re.compile(rb"([+-][0-9]+\.?[0-9]*)(?:\x15([0-9]+\.?[0-9]*))?\x14([^\x00]*)")


@dataclass
class Channel:
    name: str
    unit: str
    gain: float
    offset: float
    count: int  # samples in a record
    stored: np.ndarray  # (records, bytes)

    def digital(self) -> np.ndarray:
        width = self.stored.shape[1] // self.count
        padded = np.zeros((len(self.stored), self.count, 4), np.uint8)
        padded[..., 4 - width :] = self.stored.reshape(-1, self.count, width)
        return padded.view("<i4").ravel() >> 8 * (4 - width)

    def physical(self) -> np.ndarray:
        return self.digital() * self.gain + self.offset


def _text(entry: bytes) -> str:
    return entry.decode("latin-1").split("\0")[0].strip()


def unit_in(entry: bytes) -> str:
    """A header's unit, whose µ may be in Latin-1, UTF-8 or Shift JIS."""
    return re.sub("^(\xc2\xb5|\xce\xbc|\x83\xca)", "u", _text(entry))


def _number(entry: bytes) -> float:
    try:
        return float(_text(entry).replace(",", "."))
    except ValueError:
        raise UserError(f"it is no EDF or BDF file: its header has {_text(entry)!r} where a number belongs.") from None


def _parse(content: bytes) -> tuple[list[Channel], float]:
    """The channels, and the seconds that a record lasts."""
    is_bdf = content.startswith(b"\xff")
    if len(content) < 256 and (is_bdf or b"0       ".startswith(content[:8])):
        raise offers.truncated()
    n, promised = int(_number(content[252:256])), _number(content[236:244])
    if len(content) < (body := 256 * (n + 1)):
        raise offers.truncated()
    starts = 256 + n * np.cumsum([0, *_WIDTHS[:-1]])
    rows = [[content[at + i * w : at + (i + 1) * w] for at, w in zip(starts, _WIDTHS, strict=True)] for i in range(n)]
    edges = np.cumsum([0, *(int(_number(row[8])) * (3 if is_bdf else 2) for row in rows)])
    # A recorder that is cut off leaves -1 as the number of records. What it wrote is whole.
    count = (len(content) - body) // max(edges[-1], 1)
    if count < promised:
        raise offers.truncated()
    if not count or not edges[-1]:
        raise UserError("the file holds a header and no signal.")
    records = np.frombuffer(content, np.uint8, count * edges[-1], body).reshape(count, -1)
    channels = []
    for row, first, last in zip(rows, edges, edges[1:], strict=False):
        low, high, lowest, highest = map(_number, row[3:7])
        gain = (high - low or 1) / (highest - lowest or 1)
        unit = unit_in(row[2])
        if last > first:
            stored = records[:, first:last]
            channels.append(Channel(_text(row[0]), unit, gain, low - lowest * gain, int(_number(row[8])), stored))
    return channels, _number(content[244:252]) or 1.0


def read(path: Path, data: Data) -> Iterator[Recording]:
    content = path.read_bytes()
    every, seconds = _parse(content)
    channels = [signal_entry for signal_entry in every if signal_entry.name not in _ANNOTATIONS]
    if not channels:
        raise UserError("the file holds annotations and no signal.")
    names = offers.numbered_apart([signal_entry.name for signal_entry in channels])
    counts = [signal_entry.count for signal_entry in channels if has_position(signal_entry.name)]
    if counts:
        count = max(counts)
    else:
        count = Counter(signal_entry.count for signal_entry in channels).most_common(1)[0][0]
    signal = np.empty((len(channels), count * len(channels[0].stored)))
    triggers = [name for name in names if name.lower() in _TRIGGERS]
    roles = dict.fromkeys(triggers, "other")
    recording = Recording(signal, count / seconds, names, no_events(), roles=roles, triggers=triggers)
    for row, name, channel in zip(signal, names, channels, strict=True):
        is_raw = name in triggers and content.startswith(b"\xff") and not _codes_are_scaled(channel)
        values = channel.digital() if is_raw else channel.physical()
        is_line = name in triggers or offers.may_be_line(name, values, data)
        row[:] = _at_length(values, len(row), is_state=is_line or 4 * channel.count < count)
        if is_raw and name.lower() == "status":
            offers.offer_status(recording, name, row)
        elif is_line:
            recording.lines[name] = row
    offers.settle_units(recording, [signal_entry.unit for signal_entry in channels])
    lists = [signal_entry.stored for signal_entry in every if signal_entry.name in _ANNOTATIONS]
    if lists:
        _offer_annotations(recording, lists, seconds, is_broken=content[193:197] == b"DF+D")
    recording.speller = _speller(recording.lines)
    yield recording


def _codes_are_scaled(channel: Channel) -> bool:
    """BioSemi stores its bits whatever the header's range says. Other writers stretch small codes over all 24."""
    return abs(channel.gain) < 0.01 and len(np.unique(np.rint(channel.physical()))) == len(np.unique(channel.digital()))


def _at_length(values: np.ndarray, length: int, *, is_state: bool) -> np.ndarray:
    """A channel at the EEG's rate. States keep their values, and a short pulse is not lost."""
    if len(values) == length:
        return values
    if is_state:
        return np.maximum.reduceat(values, np.arange(length) * len(values) // length)
    return mne.filter.resample(values, length, len(values), npad=0, verbose="error")


def _offer_annotations(recording: Recording, lists: list[np.ndarray], seconds: float, *, is_broken: bool) -> None:
    """The first annotation of each record is an empty one, whose time is that of the record."""
    n, marks = len(lists[0]), []
    starts, count = np.full(n, np.nan), recording.signal.shape[1] // n
    for record in range(n):
        for place, (onset, span, texts) in enumerate(
            _TAL.findall(b"\0".join(stored[record].tobytes() for stored in lists))
        ):
            if place == 0 and texts[:1] in (b"\x14", b""):
                starts[record] = float(onset)
            marks += [(float(onset), float(span or 0), _decode(text)) for text in texts.split(b"\x14") if text]
    # MNE writes an annotation once for each of its channels.
    by_channel = dict.fromkeys((at, span, text.split("@@")[0]) for at, span, text in marks if "@@" in text)
    marks = sorted([*(mark for mark in marks if "@@" not in mark[2]), *by_channel], key=lambda mark: mark[:2])
    onset, span = (np.array([mark[i] for mark in marks], float) for i in (0, 1))
    sfreq, zero = count / seconds, np.nan_to_num(starts[0])
    sample = (onset - zero) * sfreq
    if is_broken:
        if np.isnan(starts).any():
            raise UserError("it is marked as discontinuous (EDF+D), but its records do not say when they begin.")
        skips = np.diff(starts) - seconds
        for record in np.flatnonzero(np.abs(skips) > 0.5 / sfreq).tolist():
            recording.gaps[(record + 1) * count] = max(float(skips[record]), 0.0)
        recording.clock = (starts[:, None] - zero + np.arange(count) / sfreq).ravel()
        sample = offers.samples_at(onset - zero, recording.clock, sfreq)
    offers.offer_marks(recording, sample, span * sfreq, [mark[2] for mark in marks])


def _decode(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _speller(lines: dict[str, np.ndarray]) -> Speller | None:
    """The matrix that channels named symbol_row_column make, if every flash lights just the line that its code says."""
    cells = {(int(m[2]), int(m[3])): m for name in lines if (m := re.fullmatch(r"(.+)_([0-9]+)_([0-9]+)", name))}
    rows, columns = (sorted({place[i] for place in cells}) for i in (0, 1))
    if "StimulusCode" not in lines or min(len(rows), len(columns)) < 2 or len(cells) != len(rows) * len(columns):
        return None
    at = onsets(np.rint(lines["StimulusCode"]))
    codes = np.rint(lines["StimulusCode"][at]).astype(int)
    if set(codes) != set(range(1, len(rows) + len(columns) + 1)):
        return None
    lit = np.array([lines[cells[place][0]][at] > 0.5 for place in sorted(cells)]).T
    matrix = [[cells[row, column][1] for column in columns] for row in rows]
    options = (Speller.of(matrix, order) for order in ("rows-first", "columns-first"))
    return next((option for option in options if np.array_equal(option.lit[codes - 1], lit)), None)


READER = Reader("EDF, BDF", lambda path: path.suffix.lower() in (".edf", ".bdf"), read)
