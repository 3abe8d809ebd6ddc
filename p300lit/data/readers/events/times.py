"""Putting the events of a second file into a recording: which column names them, and what their times mean."""

import re
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from p300lit.data.readers.events.files import EventTable, plain_title, time_column
from p300lit.data.readers.timestamps import even_clock, read_stamps, samples_at
from p300lit.data.recording import Recording, code_name
from p300lit.data.settings import Data
from p300lit.data.uniform.events import USUAL_MARKER, USUAL_STIMULUS
from p300lit.errors import UserError, counted, listing, suggest

_NAME_TITLES = ("trial type", "marker value", "description", "condition", "code", "value", "type", "identifier", "name")
_UNITS = {"s": r"s|secs?|seconds?", "ms": r"ms|msec|milliseconds", "us": r"us|µs", "samples": r"samples?\b.*"}
_SECONDS, _CLOCK = "seconds from the first sample", "timestamps on the recording's clock"


def column_of(table: EventTable, word: str | None) -> str | None:
    return next((name for name in table.rows if word and name.lower() in (word.lower(), f"column {word}")), None)


def add_events(recording: Recording, table: EventTable, file: Path, source: Path | None, data: Data) -> None:
    """Replace the recording's events. `source` is the recording's own file."""
    rows, length = table.rows, recording.signal.shape[-1]
    time = column_of(table, data.variables.time) or table.time or time_column(list(rows))
    name = _name_column(table, time, data)
    recording.lists, recording.triggers = {}, None
    if recording.signal.ndim == 3:
        if len(rows) != len(recording.signal):
            raise UserError(f"it lists {counted(len(rows), 'event')} for {len(recording.signal)} ready-cut epochs.")
        kept, how = recording.events.drop(columns=["label", "stored"], errors="ignore"), "one for each epoch"
        if len(kept) == len(rows):
            events = kept.reset_index(drop=True)
        else:
            events = pd.DataFrame({"sample": [0] * len(rows)})
    elif len(rows) == length:
        recording.lines |= {title: rows[title].to_numpy() for title in rows}
        recording.events, recording.fields, recording.triggers = recording.events[:0], pd.DataFrame(), [name]
        recording.notes.append(f"{file.name} has a marker for each sample")
        return
    elif time is None:
        raise UserError(
            f"none of its columns ({listing(rows)}) is known to hold times. Title that one 'onset' (seconds), "
            "'onset (ms)', 'sample' or 'timestamp', or name it with data.variables.time."
        )
    elif not (rate := recording.sfreq or data.sfreq):
        return  # the missing rate is reported later
    else:
        untimed = int((rows[time].isna() & rows[name].notna()).sum())
        if untimed:
            recording.warnings.append(f"{file.name} has {counted(untimed, 'event')} without a time")
        rows = rows[rows[time].notna()]
        samples, reading = _samples(rows[time], table.scale, recording, rate, source)
        outside = int((samples < 0).sum())
        if outside:
            recording.warnings.append(f"{file.name} has {counted(outside, 'event')} where no signal was recorded")
        rows, events = rows[samples >= 0], pd.DataFrame({"sample": samples[samples >= 0]})
        how = f"with '{time}' taken as {reading}{table.note}"
        if "duration" in rows and (bad := rows[name].astype(str).str.match("bad", case=False).to_numpy()).any():
            spans = pd.to_numeric(rows["duration"], errors="coerce").fillna(0).to_numpy()[bad] * rate
            recording.bad = recording.bad + [
                (at, at + round(n)) for at, n in zip(events["sample"][bad], spans, strict=True)
            ]
    fields = rows.reset_index(drop=True)
    events["name"] = fields[name].fillna("n/a").map(code_name)
    value = column_of(table, "value")
    if name != value and value and not data.variables.marker:
        events["stored"] = fields[value].map(code_name)
    for title in filter(USUAL_STIMULUS.fullmatch, fields.columns.drop(name)):
        codes = pd.to_numeric(fields[title], errors="coerce")
        if codes.notna().any():
            events["stimulus"] = codes.fillna(0)
    for word in filter(None, (data.variables.marker, data.variables.stimulus)):
        if word.isdecimal() and (title := column_of(table, word)):
            fields[word] = fields[title]
    has_name = (events["name"] != "n/a") | (recording.signal.ndim == 3)
    recording.events, recording.fields = (part[has_name].reset_index(drop=True) for part in (events, fields))
    recording.notes.append(f"events come from the column '{name}' of {file.name}, {how}")


def _name_column(table: EventTable, time: str | None, data: Data) -> str:
    named = column_of(table, data.variables.marker)
    if named:
        return named
    rows, codes = table.rows, column_of(table, data.variables.stimulus)
    titles = [
        t for t in rows if t != time and rows[t].notna().any() and not time_column([t]) and "duration" not in t.lower()
    ]
    if data.variables.marker:
        raise UserError(f"it has no column '{data.variables.marker}'. {suggest(data.variables.marker, rows)}")
    titles = [title for title in titles if title != codes and not title.startswith("unnamed ")] or titles
    titles = [title for title in titles if rows[title].nunique() > 1] or titles
    telling = [t for t in titles if rows[t].astype(str).str.fullmatch(r"(?i)non[ _-]?target|standard").any()]
    usual = [t for t in titles if USUAL_MARKER.fullmatch(t) or plain_title(t)[0] in _NAME_TITLES]
    for found in ([t for t in titles if t == "trial_type"], telling, usual, titles):
        if len(found) == 1:
            return found[0]
    if not titles:
        raise UserError("it has times, but no column that names the events. Add one.")
    raise UserError(
        f"the events could be in {listing(usual or titles)}. Name one with --marker "
        "(in a study: data.variables.marker)."
    )


def _mne_start(source: Path | None) -> tuple[int, float | None]:
    """The number that MNE gives the first sample, and its date in seconds."""
    if source and source.suffix.lower() not in (".csv", ".tsv", ".txt", ".mat", ".npz"):
        with suppress(Exception):  # not a format of MNE's, so it has neither
            raw = mne.io.read_raw(source, verbose="error")
            date = raw.info["meas_date"]
            return raw.first_samp, date.timestamp() + raw.first_time if date else None
    return 0, None


def _readings(
    cells: pd.Series, scale: str | None, recording: Recording, rate: float, source: Path | None
) -> dict[str, np.ndarray]:
    """The samples under each meaning that the column's title and values allow; -1 outside the recording."""
    times, are_dates = read_stamps(cells)
    length, (title, suffix) = recording.signal.shape[-1], plain_title(str(cells.name))
    unit = next((unit for unit, words in _UNITS.items() if re.fullmatch(words, suffix or title)), None)
    lost = np.zeros(length)
    for at, seconds in recording.gaps.items():
        lost[at:] += seconds
    if recording.clock is None:
        clock = None
    else:
        clock = even_clock(recording.clock, recording.gaps, rate)
    elapsed = np.arange(length) / rate + lost if clock is None else clock - clock[0]

    def counted_from(first: int) -> np.ndarray:
        samples = np.rint(np.nan_to_num(times, nan=-1) - first).clip(-1, length).astype(int)
        return np.where(samples < length, samples, -1)

    if scale == "mne":
        first = _mne_start(source)[0]
        return {f"samples, counted from {first}": counted_from(first)}
    if scale == "elapsed":
        return {_SECONDS: samples_at(times, elapsed, rate)}
    found = {}
    if are_dates or scale == "date":
        unit = "s"
        start = _mne_start(source)[1]
        if start is not None:
            found["dates"] = samples_at(times - start, elapsed, rate)
    for symbol, per_second, words in (("s", 1, "seconds"), ("ms", 1e3, "milliseconds"), ("us", 1e6, "microseconds")):
        if unit == symbol or (unit is None and symbol != "us"):
            found[f"{words} from the first sample"] = samples_at(times / per_second, elapsed, rate)
        if unit in (symbol, None) and clock is not None:
            reading = _CLOCK if symbol == "s" else f"{_CLOCK}, in {words}"
            found[reading] = samples_at(times / per_second, clock, rate)
    if unit == "samples" or (unit is None and (title == "latency" or (times % 1 == 0).all())):
        first = int(title == "latency")  # EEGLAB's word, and it counts from 1
        found[f"samples, counted from {first}"] = counted_from(first)
    # These titles say what is meant, where that fits at all.
    if title == "onset":
        meant = "from the first"
    else:
        meant = _CLOCK if "stamp" in title else "dates"
    fitting = [how for how, samples in found.items() if meant in how and (samples >= 0).mean() > 0.5]
    if fitting and (unit or fitting[0] in (_SECONDS, _CLOCK)):
        return {fitting[0]: found[fitting[0]]}
    return found


def _samples(
    cells: pd.Series, scale: str | None, recording: Recording, rate: float, source: Path | None
) -> tuple[np.ndarray, str]:
    """The one reading under which the events lie in the recording, as far apart as flashes are."""
    readings, length = _readings(cells, scale, recording, rate, source), recording.signal.shape[-1]
    inside = {how: samples[samples >= 0] for how, samples in readings.items()}
    if len(readings) > 1:
        distinct = cells.nunique()
        inside = {
            how: samples_inside
            for how, samples_inside in inside.items()
            if len(samples_inside) > len(cells) / 2
            and np.ptp(samples_inside) / rate >= 0.03 * (distinct - 1) * len(samples_inside) / len(cells)
        }
    most = max(map(len, inside.values()), default=0)
    if not most:
        if recording.clock is None:
            clock = ""
        else:
            clock = f", on a clock from {recording.clock[0]:.3f} to {recording.clock[-1]:.3f}"
        raise UserError(
            f"its times ('{cells.name}', {cells.iloc[0]} to {cells.iloc[-1]}) do not fit the recording, which has "
            f"{length:,} samples in {length / rate:.1f} s{clock}. Check that the two files belong together."
        )
    # A unit that is too small squeezes all events into the start of the recording.
    cover = {
        how: np.ptp(samples_inside) / length
        for how, samples_inside in inside.items()
        if len(samples_inside) >= 0.9 * most
    }
    best = max(cover, key=lambda how: len(inside[how]) * cover[how])
    rivals = [
        how
        for how in cover
        if np.abs(readings[how] - readings[best]).max() > 1 and (cover[best] < 0.5 or cover[how] > 0.3 * cover[best])
    ]
    if rivals:
        raise UserError(
            f"'{cells.name}' could hold {' or '.join([best, *rivals])}. Say which by the column's title: 'onset' "
            "(seconds), 'onset (ms)', 'sample' or 'timestamp'."
        )
    return readings[best], best
