"""Vendors' formats that MNE or antio read with a little help: Neuroscan, ANT, EGI, Curry, Nihon Kohden and Nicolet."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

from p300lit.data.readers import continuous as offers
from p300lit.data.readers.base import Reader
from p300lit.data.readers.formats.mne_files import read_with_mne
from p300lit.data.recording import Recording, no_events, onsets
from p300lit.data.settings import Data
from p300lit.errors import UserError, require
from p300lit.text import read_text

_BESIDE = {
    ".cnt": (".seg",),
    ".dat": (".dap", ".rs3", ".cef", ".ceo"),
    ".eeg": (".21e", ".pnt", ".log"),
    ".data": (".head",),
}


_FEWEST_SECONDS = 10


def _start(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError:
        return b""


def claims(path: Path) -> bool:
    """Most of these suffixes are used by other programs too."""
    match path.suffix.lower():
        case ".cnt":
            return True
        case ".mff":
            return path.is_dir()
        case ".raw":
            return _start(path, 4) in [struct.pack(">i", version) for version in range(2, 8)]
        case ".eeg":
            return _start(path, 8).startswith((b"EEG-1", b"EEG-2", b"QI-403A", b"DAE-2100"))
        case ".dat" | ".data" as suffix:
            return path.with_suffix(_BESIDE[suffix][0]).is_file()
    return False


def companions(path: Path) -> list[Path]:
    if path.is_dir():
        # By their parts, since Windows would order the paths themselves without regard to case.
        return sorted((file for file in path.rglob("[!.]*") if file.is_file()), key=lambda file: file.parts)
    suffixes = _BESIDE.get(path.suffix.lower(), ())
    return [path.with_suffix(case) for suffix in suffixes for case in (suffix, suffix.upper())]


def read(path: Path, data: Data) -> Iterator[Recording]:
    match path.suffix.lower():
        case ".cnt" if _start(path, 4) in (b"RIFF", b"RF64"):
            yield _ant(path, data)
        case ".cnt":
            yield read_with_mne(lambda: _neuroscan(path), path, data, "uV")
        case ".raw":
            yield _simple_binary(path, data)
        case ".dat":
            yield read_with_mne(lambda: mne.io.read_raw_curry(path, preload=True), path, data, "uV")
        case ".data":
            yield read_with_mne(lambda: mne.io.read_raw_nicolet(path, "eeg", preload=True), path, data, "uV")
        case _:
            yield read_with_mne(lambda: mne.io.read_raw(path, preload=True), path, data, "uV")


def _ant(path: Path, data: Data) -> Recording:
    """MNE's reader also asks for the subject's birthday, and antio crashes on a file that has none."""
    antio, parser, start = require("antio", "formats"), require("antio.parser", "formats"), _start(path, 12)
    if int.from_bytes(start[4:8] if start[:4] == b"RIFF" else start[4:], "little") > path.stat().st_size:
        raise offers.truncated()
    file = antio.read_cnt(path)
    (names, units, *_), signal = parser.read_info(file, encoding="latin-1"), parser.read_data(file).astype(float)
    recording = Recording(signal, file.get_sample_frequency(), offers.numbered_apart(names), no_events())
    recording.roles = {name: "other" for name in names if re.match(r"BIP[0-9]+", name)}
    offers.offer_lines(recording, data)
    offers.settle_units(recording, units)
    at, lengths, texts, _, unplugged = parser.read_triggers(file)
    marks = [mark for mark in zip(at, lengths, texts, strict=True) if mark[2] != "impedance"]
    for first in unplugged["start"]:
        last = min((stop for stop in unplugged["stop"] if stop >= first), default=signal.shape[1])
        marks.append((first, last - first, "BAD_disconnection"))
    first, span = (np.array([mark[i] for mark in marks], float) for i in (0, 1))
    offers.offer_marks(recording, first, span, [mark[2] for mark in marks])
    offers.add_gaps(recording, _ant_pauses(path, signal.shape[1]))
    return recording


def _ant_pauses(path: Path, length: int) -> np.ndarray:
    """The samples at which recording was resumed. A `.seg` has a title, and a row for each segment but the first."""
    file = next(filter(Path.is_file, companions(path)), None)
    if file is None:
        return np.zeros(0, int)
    rows = [line.split() for line in read_text(file)[0].splitlines() if line.strip() and "=" not in line]
    counts = [int(row[-1]) for row in rows if len(row) == 3 and row[-1].isdecimal()]  # after a date and its fraction
    if len(counts) < len(rows) or sum(counts) > length:
        raise UserError(f"{file.name} does not list this recording's segments. Restore it, or move it away.")
    return length - np.cumsum(counts[::-1], dtype=int)


def _neuroscan(path: Path) -> mne.io.BaseRaw:
    """The header does not say whether samples have 16 or 32 bits, and its count of them is often 0 or wrong."""
    header, size = _start(path, 900).ljust(900, b"\0"), path.stat().st_size
    n, stated, table = (struct.unpack_from(kind, header, at)[0] for kind, at in (("<H", 370), ("<i", 864), ("<I", 886)))
    body, is_neuroscan = 900 + 75 * n, header.startswith(b"Version")
    if not 0 < n <= 1024 or table <= body:
        raise offers.truncated() if is_neuroscan and size < 900 else UserError("it is no .cnt of Neuroscan or ANT.")
    if table + 9 > size or table + 9 + int(np.fromfile(path, "<i4", 1, offset=table + 1)[0]) > size:
        raise offers.truncated()
    width = next((width for width in (2, 4) if stated * n * width == table - body), None)
    if width is None:
        halves = np.fromfile(path, "<i2", min((table - body) // (4 * n), 50_000) * 2 * n, offset=body)
        # The upper half of a 32-bit sample hardly moves. In a 16-bit file, that place holds another channel.
        lower, upper = np.abs(np.diff(halves.reshape(-1, n, 2).astype(int), axis=0)).mean(axis=(0, 1))
        width = 4 if upper < lower / 50 or upper < min(1, lower / 4) else 2
    counted_bytes = stated * n * width
    is_counted = 0 < counted_bytes <= table - body
    # In a file that was clipped, what follows the count is no signal. A count of a few seconds is a faulty one.
    rate = struct.unpack_from("<H", header, 376)[0]
    is_counted = is_counted and (counted_bytes >= 0.9 * (table - body) or stated > _FEWEST_SECONDS * rate)
    recount = size < 2e9 and not is_counted
    return mne.io.read_raw_cnt(path, data_format=f"int{8 * width}", recompute_n_samples=recount, preload=True)


def _simple_binary(path: Path, data: Data) -> Recording:
    """EGI's export, with a line of 0 and 1 for each kind of event."""
    version, n, bits, span, samples, kinds = struct.unpack(">i18xh2xhhih", _start(path, 36).ljust(36, b"\0"))
    if version % 2:
        raise UserError("it holds segments, which MNE does not read. Export the continuous recording.")
    if path.stat().st_size < 36 + 4 * kinds + samples * (n + kinds) * {2: 2, 4: 4, 6: 8}[version]:
        raise offers.truncated()
    has_gain = bits and span  # MNE then applies it, which gives microvolts, and calls them volts
    recording = read_with_mne(lambda: mne.io.read_raw_egi(path, preload=True), path, data, "V" if has_gain else "uV")
    if has_gain:
        recording.unit = "uV"
    # MNE makes an event of every sample for which a line is up.
    found = {name: onsets(recording.lines[name]) for name in recording.triggers or []}
    offers.add_gaps(recording, found.pop("epoc", []))
    start = np.concatenate([np.zeros(0), *found.values()])
    offers.offer_marks(recording, start, np.zeros(len(start)), [name for name, at in found.items() for _ in at])
    recording.triggers = None if found else []
    return recording


READER = Reader("Neuroscan, ANT, EGI, Curry, Nihon Kohden, Nicolet", claims, read, companions)
