"""Putting the events of a second file into a recording: which column names them, and which has their times."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from p300lit.data.readers.events.files import EventTable, plain_title, time_column
from p300lit.data.readers.events.times import Timing, compare_with_samples, place_events
from p300lit.data.recording import BadSpan, Recording, code_name
from p300lit.data.settings import Data
from p300lit.data.uniform.events import USUAL_MARKER, USUAL_STIMULUS
from p300lit.errors import UserError, counted, listing, suggest

_NAME_TITLES = ("trial type", "marker value", "description", "condition", "code", "value", "type", "identifier", "name")


def column_of(table: EventTable, word: str | None) -> str | None:
    return next((name for name in table.rows if word and name.lower() in (word.lower(), f"column {word}")), None)


def add_events(recording: Recording, table: EventTable, file: Path, source: Path | None, data: Data) -> None:
    """Replace the recording's events. `source` is the recording's own file."""
    rows = table.rows
    stated_time = column_of(table, data.variables.time)
    time = stated_time or table.time or time_column(list(rows))
    name = _name_column(table, time, data)
    recording.lists, recording.triggers = {}, None
    recording.origins.pop("labels", None)
    if recording.signal.ndim == 3:
        events, how = _for_epochs(recording, rows), "one for each epoch"
    elif len(rows) == recording.signal.shape[-1]:
        recording.lines |= {title: rows[title].to_numpy() for title in rows}
        recording.events, recording.fields, recording.triggers = recording.events[:0], pd.DataFrame(), [name]
        recording.notes.append(f"{file.name} has a marker for each sample")
        return
    elif time is None:
        raise UserError(
            f"none of its columns ({listing(rows)}) is known to hold times. Title that one 'onset' (seconds), "
            "'onset (ms)', 'sample' or 'timestamp', or name it with --time (in a study: data.variables.time)."
        )
    elif not (rate := _rate(recording, table, data)):
        return  # the missing rate is reported later
    else:
        untimed = int((rows[time].isna() & rows[name].notna()).sum())
        if untimed:
            recording.warnings.append(f"{file.name} has {counted(untimed, 'event')} without a time")
        rows = rows[rows[time].notna()]
        samples, reading = place_events(rows[time], Timing(recording, table.scale, rate, source), file.name)
        in_samples = next((title for title in rows if title != time and plain_title(title)[0] == "sample"), None)
        if stated_time:
            recording.used.add("variables.time")
        elif in_samples:
            inside = np.where(samples < 0, np.nan, samples)
            recording.warnings += compare_with_samples(file.name, time, inside, rows[in_samples], rate)
        rows, events = rows[samples >= 0], pd.DataFrame({"sample": samples[samples >= 0]})
        recording.bad = recording.bad + _bad_spans(rows, name, events["sample"], rate)
        how = f"with '{time}' taken as {reading}{table.note}"
    _name_events(recording, events, replace(table, rows=rows.reset_index(drop=True)), name, data)
    recording.notes.append(f"events come from the column '{name}' of {file.name}, {how}")


def _rate(recording: Recording, table: EventTable, data: Data) -> float | None:
    """MNE's annotations go by the rate in the recording's file, right or wrong."""
    if table.scale and recording.sfreq:
        return recording.sfreq
    return recording.rate(data.sfreq)


def _for_epochs(recording: Recording, rows: pd.DataFrame) -> pd.DataFrame:
    if len(rows) != len(recording.signal):
        raise UserError(f"it lists {counted(len(rows), 'event')} for {len(recording.signal)} ready-cut epochs.")
    kept = recording.events.drop(columns=["label", "stored"], errors="ignore")
    if len(kept) == len(rows):
        return kept.reset_index(drop=True)
    return pd.DataFrame({"sample": [0] * len(rows)})


def _bad_spans(rows: pd.DataFrame, name: str, samples: pd.Series, rate: float) -> list[BadSpan]:
    if "duration" not in rows:
        return []
    lengths = pd.to_numeric(rows["duration"], errors="coerce").fillna(0) * rate
    marks = zip(samples, lengths, map(code_name, rows[name]), strict=True)
    return [BadSpan(at, at + round(length), word) for at, length, word in marks if word.lower().startswith("bad")]


def _name_events(recording: Recording, events: pd.DataFrame, table: EventTable, name: str, data: Data) -> None:
    fields = table.rows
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
