"""Text tables with a row for each sample, such as OpenBCI, BrainFlow, Unicorn, Emotiv, OpenViBE and BciPy write."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from p300lit.data.precedence import Claim, Source
from p300lit.data.readers import timestamps
from p300lit.data.readers.base import Reader
from p300lit.data.readers.events.files import is_event_file
from p300lit.data.readers.tables import columns as table_columns
from p300lit.data.readers.tables.cells import Cells, as_numbers, holds_no_numbers, read_cells
from p300lit.data.readers.tables.detection import looks_like_recording
from p300lit.data.recording import Recording, code_name, no_events
from p300lit.data.settings import MICROVOLTS, Data, spell_unit
from p300lit.data.uniform.events import USUAL_MARKER, USUAL_STIMULUS
from p300lit.errors import UserError, counted, listing, suggest
from p300lit.text import read_text

_TIME = re.compile(r"(\w*[ _]?time[ _]?stamps?|times?|t|seconds)([ _](?P<unit>s|ms|us|sec))?|time:.*hz", re.IGNORECASE)
_COUNTER = re.compile(r"(eeg\.)?counter|sample[ _]?(index|number)", re.IGNORECASE)
_RATE = re.compile(
    r"(?:\bsampl(?:e|ing)[ _]?(?:rate|freq[a-z]*)(?: ?[(\[]hz.)?|\bsampling(?=:)|\btime(?=:[0-9.]+hz)|\bsrate)"
    r"[ \t\"]*[=:,;\t][ \t\"]*(?:eeg_)?([0-9]+(?:\.[0-9]+)?)(?![0-9.]* ?khz)",
    re.IGNORECASE,
)
_SIDECAR = re.compile(r"(^|_)(participants|events|channels|electrodes|scans|sessions)\.tsv$")
_OPENVIBE = ("Event Id", "Event Date", "Event Duration")
_OPENVIBE_NAMES = {"33285": "Target/33285", "33286": "NonTarget/33286"}


def claims(path: Path) -> bool:
    if path.suffix.lower() == ".txt":
        return looks_like_recording(path)
    return path.suffix.lower() in (".csv", ".tsv") and not _SIDECAR.search(path.name) and not is_event_file(path)


def companions(path: Path) -> list[Path]:
    """BciPy keeps the units of its channels in a file of their own."""
    if path.name == "raw_data.csv":
        return [path.with_name("devices.json")]
    return []


def _column(names: list[str], given: str | None) -> str | None:
    """The column that the user names, by its title or else by its number."""
    words = [given.lower(), f"column {given}"] if given else []
    return next((name for word in words for name in names if name.lower() == word), None)


def _read_time(cells: Cells, data: Data, recording: Recording) -> list[str]:
    """Set the rate, the clock and the gaps, and return the columns that hold times."""
    rows, given = cells.rows, data.variables.time
    if cells.has_header:
        times = [name for name in rows if _TIME.fullmatch(name)]
    else:
        times = table_columns.time_columns(rows)
    named = _column(list(rows), given)
    if named:
        times = [named]
        recording.used.add("variables.time")
    elif given and not data.events:
        raise UserError(f"it has no column '{given}'. {suggest(given, rows)}")
    found = _RATE.search(cells.preamble)
    stated = float(found[1]) if found else None
    column = _column(list(rows), "sampling rate")
    if column:  # OpenViBE before version 2
        stated = float(as_numbers(rows[column]).max())
    recording.sfreq = stated
    known = recording.rate(data.sfreq)
    for name in times:
        suffix = _TIME.fullmatch(name)
        timed = timestamps.read_clock(rows[name], cells.units[name] or (suffix["unit"] if suffix else None))
        if not timed:
            continue
        recording.clock, rate = timed
        recording.gaps = timestamps.clock_gaps(recording.clock, rate)
        rate = timestamps.nominal_rate(rate)
        recording.claims["rate"] = [Claim(rate, Source.GUESS, "from the timestamps")]
        if not known:
            recording.notes.append(f"the rate, {rate:g} Hz, is inferred from the timestamps")
        elif abs(rate / known - 1) > 0.02:
            why = "you asked" if data.sfreq else "the file says"
            recording.warnings.append(f"the timestamps suggest {rate:g} Hz; {known:g} is used, as {why}")
        if len(times) > 1 or not cells.has_header:
            recording.notes.append(f"the timestamps are taken from '{name}'")
        if recording.gaps:
            lost = sum(recording.gaps.values())
            recording.warnings.append(
                f"the timestamps jump {counted(len(recording.gaps), 'time')}, by {lost:.1f} s in all"
            )
        break
    return [*times, *filter(None, [column])]


def _read_counter(rows: pd.DataFrame, recording: Recording, rate: float | None) -> None:
    name = next((name for name in rows if _COUNTER.fullmatch(name) and rows[name].dtype.kind in "iuf"), None)
    if name and rate and (losses := timestamps.counter_losses(rows[name].to_numpy(float))):
        recording.warnings.append(f"'{name}' skips {counted(sum(losses.values()), 'sample')}, which the recorder lost")
        recording.gaps |= {
            at: lost / rate
            for at, lost in losses.items()
            if lost / rate > timestamps.SHORTEST_GAP and all(abs(at - known) > rate / 2 for known in recording.gaps)
        }


def _read_openvibe_events(rows: pd.DataFrame, recording: Recording, rate: float | None) -> None:
    """A cell lists the events of its row with colons between them. Their dates are exact, and the row is not."""
    found: list[tuple] = []
    for line, ids, dates in rows[list(_OPENVIBE[:2])].dropna(subset=_OPENVIBE[0]).itertuples():
        codes, times = str(ids).split(":"), pd.to_numeric(str(dates).replace(",", ".").split(":"), errors="coerce")
        if len(codes) != len(times) or np.isnan(times).any():
            raise UserError(f"line {line}: the events '{ids}' do not have one date each ('{dates}'). Correct the line.")
        found += zip(map(code_name, codes), times, strict=True)
    if found and recording.clock is not None and rate:
        samples = timestamps.samples_at(np.array([time for _, time in found]), recording.clock, rate)
        events = pd.DataFrame({"sample": samples, "name": [_OPENVIBE_NAMES.get(code, code) for code, _ in found]})
        outside = int((samples < 0).sum())
        if outside:
            recording.notes.append(f"left out, since no signal was recorded then: {counted(outside, 'event')}")
        recording.events = events[samples >= 0].reset_index(drop=True)
    recording.fields = pd.DataFrame({_OPENVIBE[0]: recording.events["name"]})


def _device_units(path: Path) -> dict[str, str]:
    units: dict[str, str] = {}
    for file in companions(path):
        with suppress(OSError, ValueError, TypeError, KeyError):  # older versions list names alone
            for channel in (channel for device in json.loads(file.read_bytes()) for channel in device["channels"]):
                units |= dict.fromkeys((channel["name"], channel["label"]), channel["units"])
    return units


def _read_signal(cells: Cells, channels: list[str], path: Path, recording: Recording) -> None:
    signal = np.array([as_numbers(cells.rows[name]) for name in channels]).reshape(len(channels), len(cells.rows))
    device = _device_units(path)
    units = {name: spell_unit(cells.units[name] or device.get(name)) for name in channels}
    stated = {name: unit for name, unit in units.items() if unit in MICROVOLTS}
    if len(set(stated.values())) > 1:
        signal *= np.c_[[MICROVOLTS[stated.get(name, "uV")] for name in channels]]
        recording.unit, recording.converted = "uV", {name: unit for name, unit in stated.items() if unit != "uV"}
    elif stated:
        recording.unit = min(stated.values())
    elif cells.preamble.startswith("%OpenBCI Raw"):
        recording.unit, recording.unit_origin = "uV", "as OpenBCI writes it"
    recording.signal = signal


def read(path: Path, data: Data) -> Iterator[Recording]:
    text, assumed = read_text(path, data.encoding)
    given = [word for word in (data.variables.marker, data.variables.stimulus) if word]
    cells = read_cells(text, [word.lower() for word in (*given, data.variables.time or "")])
    rows = cells.rows
    recording = Recording(np.empty((0, 0)), None, None, no_events(), used={"encoding"})
    if assumed:
        recording.notes.append(f"the text is not UTF-8, and is read as {assumed}; data.encoding says otherwise")
    taken = _read_time(cells, data, recording)
    rate = recording.rate(data.sfreq)
    _read_counter(rows, recording, rate)
    if set(_OPENVIBE[:2]) <= set(rows):
        _read_openvibe_events(rows, recording, rate)
        rows = rows.drop(columns=list(_OPENVIBE), errors="ignore")
    names = list(rows)
    recording.lines = {name: rows[name].to_numpy() for name in names}
    chosen = {word: name for word in given if (name := _column(names, word))}
    recording.lines |= {word: recording.lines[name] for word, name in chosen.items() if word.isdecimal()}
    markers = [name for name in names if USUAL_MARKER.fullmatch(name) or USUAL_STIMULUS.fullmatch(name)]
    if not (given or markers or data.events or len(recording.fields.columns)):
        if cells.has_header:
            raise UserError(
                f"it has no events: none of its columns ({listing(names)}) looks like a marker column. Name it with "
                "--marker (in a study: data.variables.marker), or name a file of events with --events."
            )
        markers = recording.triggers = [table_columns.marker_column(rows.drop(columns=taken))]
        recording.origins["events"] = Source.GUESS.origin(f"'{markers[0]}'")
    # Left out here already, since they may hold what is no number.
    excluded = {word.lower() for word in data.exclude}
    recording.used |= {f"exclude={word}" for word in data.exclude if word.lower() in map(str.lower, names)}
    free = [name for name in names if name not in (*taken, *markers, *chosen.values()) and name.lower() not in excluded]
    remarks = [name for name in free if holds_no_numbers(rows[name])]
    channels = [name for name in free if name not in remarks]
    named = [name for name in remarks if not name.startswith("unnamed ")]
    if named:
        recording.notes.append(f"columns without numbers are left out: {listing(named)}")
    if cells.has_header or any(name.lower() in channels for name in data.channels):
        recording.channels = channels
    else:
        channels = table_columns.eeg_columns(cells, channels, data, rate or 250)
        numbers = listing((name.split()[1] for name in channels), 64)
        recording.notes.append(
            f"it has no header; the EEG is taken from the columns {numbers} "
            "(--channels 'column 2,column 3' picks others)"
        )
    _read_signal(cells, channels, path, recording)
    yield recording


READER = Reader(
    "CSV, TSV and text (OpenBCI, BrainFlow, Unicorn, Emotiv, OpenViBE's CSV, BciPy)", claims, read, companions
)
