"""Which of the places that a recording has for events hold its flashes. The rules are the same for every format."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from p300lit.data.precedence import Source
from p300lit.data.recording import Recording, code_name
from p300lit.data.settings import Data
from p300lit.data.uniform.event_names import named_events
from p300lit.data.uniform.triggers import line_events
from p300lit.errors import UserError, listing, suggest

USUAL_MARKER = re.compile(
    r"(markers?|triggers?|trig|trg|events?|stim?|labels?|annotations?)([ _]?(channel|id|code|value(int)?))?[ _]?[0-9]*"
    r"|stimulus[ _]?type",
    re.IGNORECASE,
)
USUAL_STIMULUS = re.compile(r"stimulus[ _]?(code)?", re.IGNORECASE)
LISTED = "annotations"  # --marker's word for the events that a format lists as such
_SLACK = 2  # samples by which two lines may disagree about one flash


def settle_events(recording: Recording, data: Data) -> None:
    """Put the chosen events in `recording.events`, and mark the lines that they came from as not EEG."""
    asked = data.event_words
    marker = _place(recording, data.variables.marker)
    stimulus = _place(recording, data.variables.stimulus)
    if marker:
        recording.used.add("variables.marker")
        recording.origins["events"] = Source.USER.origin(f"--marker {marker}")
    if stimulus:
        recording.used.add("variables.stimulus")
    _take_list(recording, marker)
    is_a_list = marker in recording.lists or not (marker in recording.fields or marker in recording.lines)
    if is_a_list:
        marker = None
    if marker in recording.fields or (stimulus in recording.fields and marker not in recording.lines):
        _from_fields(recording, marker, stimulus)
        marker, stimulus = None, None if stimulus in recording.fields else stimulus
    elif not data.variables.marker:
        marker = _likeliest_line(recording, asked, exclude=stimulus)
    if stimulus is None and not data.variables.stimulus and (marker or recording.events.empty):
        stimulus = next((name for name in recording.lines if USUAL_STIMULUS.fullmatch(name.strip())), None)
    if stimulus in recording.lines and recording.events.empty and marker is None:
        marker, stimulus = stimulus, stimulus if recording.speller or data.speller else None
    if marker:
        recording.events = _decode(recording, marker, asked)
        recording.notes.append(f"events come from '{marker}'")
        source = Source.FILE if recording.triggers == [marker] else Source.GUESS
        recording.origins.setdefault("events", source.origin(f"the line '{marker}'"))
    recording.origins.setdefault("events", Source.FILE.origin("its list of events"))
    if stimulus and stimulus not in recording.lines:
        raise UserError(f"'{stimulus}' is not in the same place as the events, so it cannot give their codes.")
    if stimulus:
        _add_codes(recording, stimulus, held_labels=marker not in (None, stimulus))
    recording.roles |= {name: "events" for name in (marker, stimulus) if name}
    recording.events = recording.events.drop(columns="stop", errors="ignore")
    if recording.signal.ndim == 2:  # rows that are empty in the chosen field
        recording.events = recording.events[recording.events["name"] != "n/a"]


def _place(recording: Recording, word: str | None) -> str | None:
    """The line, list or field that the user's word means."""
    if not word:
        return None
    fields = [name for table in recording.lists.values() for name in table if name != "sample"]
    places = list(dict.fromkeys([*recording.fields, *recording.lists, *recording.lines, *fields]))
    if not places and "label" in recording.events:
        return None  # this format has one place for its events
    if len(recording.events):
        places.append(LISTED)
    for is_meant in (word.__eq__, lambda name: name.strip().lower() == word.strip().lower()):
        found = next(filter(is_meant, places), None)
        if found:
            return found
    options = list(dict.fromkeys([*places, *(recording.channels or [])]))
    advice = suggest(word, options) if options else "Leave --marker and --stimulus out."
    raise UserError(f"it has no channel, column or field '{word}'. {advice}")


def _take_list(recording: Recording, marker: str | None) -> None:
    """If the marker is one of the other lists, or a field of one, that list becomes the events."""
    holders = [name for name, table in recording.lists.items() if marker in table]
    if marker in recording.lists:
        listed = recording.lists[marker]
    elif holders and marker not in recording.fields and marker not in recording.lines:
        listed = recording.lists[holders[0]]
    else:
        return
    listed = listed.reset_index(drop=True)
    recording.fields = listed.drop(columns="sample")
    recording.events = listed[["sample"]].assign(name=_names(recording.fields.iloc[:, 0]))


def _names(values: Iterable[object]) -> list[str]:
    return ["n/a" if pd.isna(value) else code_name(value) for value in values]


def _from_fields(recording: Recording, marker: str | None, stimulus: str | None) -> None:
    events = recording.events
    if marker:
        events = events.drop(columns=["label", "stored"], errors="ignore").assign(name=_names(recording.fields[marker]))
    if stimulus in recording.fields:
        codes = pd.to_numeric(recording.fields[stimulus], errors="coerce")
        if codes.isna().all():
            raise UserError(f"'{stimulus}' holds no numbers, so it cannot give the stimulus codes.")
        events = events.assign(stimulus=codes.fillna(0).to_numpy())
    recording.events = events


def _likeliest_line(recording: Recording, asked: Sequence[str], exclude: str | None) -> str | None:
    """The line that holds the events, unless the listed ones are those.

    Only the places that have most of the words `asked` are considered. Beside a line, a few listed events are remarks;
    as many are the same events with names.
    """
    if recording.triggers is None:
        return None
    lines = _lines_with_events(recording, asked, exclude)
    in_list = _words_found(recording.events, asked)
    in_line = {name: _words_found(events, asked) for name, events in lines.items()}
    most = max([in_list, *in_line.values()])
    fewest_events = 2 * len(recording.events) if in_list == most else 0
    fitting = {name: events for name, events in lines.items() if in_line[name] == most and len(events) > fewest_events}
    triggers = {name: events for name, events in fitting.items() if name in recording.triggers}
    candidates = triggers or fitting
    if not candidates:
        return None

    def weight(name: str) -> tuple[int, int]:
        events = candidates[name]
        return int(events["name"].isin(named_events(events, asked)).sum()), len(events)

    best = max(candidates, key=weight)
    columns = ["sample", "name"]
    if all(events[columns].equals(candidates[best][columns]) for events in candidates.values()):
        return best
    if not triggers:
        raise UserError(
            f"the events could be in {listing(candidates)}. Name one with --marker (in a study: data.variables.marker)."
        )
    recording.warnings.append(f"of the trigger lines {listing(triggers)}, '{best}' is used; --marker names another")
    return best


def _lines_with_events(recording: Recording, asked: Sequence[str], exclude: str | None) -> dict[str, pd.DataFrame]:
    """The trigger lines and those with a usual name, decoded. A measured voltage is none, whatever it is called."""
    usual = [name for name in recording.lines if USUAL_MARKER.fullmatch(name.strip())]
    found = {}
    for name in dict.fromkeys([*(recording.triggers or []), *usual]):
        if name == exclude:
            continue
        events = line_events(recording.lines[name], asked)[0]
        if len(events) > max(len(recording.lines[name]) / 4, 100):
            recording.notes.append(f"'{name}' changes too often to hold events")
        else:
            found[name] = events
    return found


def _words_found(events: pd.DataFrame, words: Sequence[str]) -> int:
    return sum(bool(named_events(events, [word])) for word in words)


def _decode(recording: Recording, name: str, asked: Sequence[str] = ()) -> pd.DataFrame:
    events, notes = line_events(recording.lines[name], asked)
    if len(events) > max(len(recording.lines[name]) / 2, 100) and events["name"].nunique() > 256:
        raise UserError(f"'{name}' changes at almost every sample, so it holds no events. Name another with --marker.")
    recording.notes += [f"'{name}': {note}" for note in notes]
    return events


def _add_codes(recording: Recording, line: str, *, held_labels: bool) -> None:
    """Give each event its stimulus code. Where a label is held, or is 0 for non-targets, the codes give the onsets."""
    events, codes = recording.events, _decode(recording, line)
    if not codes["name"].str.fullmatch(r"-?[0-9]+").all():
        raise UserError(f"'{line}' holds more than whole numbers, so it cannot give the stimulus codes.")
    if held_labels and len(events) < len(codes):
        names = _held(events, codes["sample"].to_numpy(), "0")
        strays = events[_held(codes, events["sample"].to_numpy(), "") == ""]
        strays = strays[
            np.searchsorted(codes["sample"], strays["sample"]) == np.searchsorted(codes["sample"], strays["stop"])
        ]
        flashes = codes[["sample"]].assign(name=names, stimulus=codes["name"].astype(int))
        if set(names) == {"0", "1"}:
            flashes["label"] = (names == "1").astype(int)
            recording.notes.append(f"'{line}' gives the onsets, and those with the marker 1 are taken as targets")
        others = strays[["sample", "name"]].assign(stimulus=0)
        recording.events = pd.concat([flashes, others] if len(others) else [flashes], ignore_index=True)
    else:
        recording.events = events.assign(stimulus=_held(codes, events["sample"].to_numpy(), "0").astype(int))


def _held(events: pd.DataFrame, samples: np.ndarray, otherwise: str) -> np.ndarray:
    """For each sample, the name of the event that starts about then, or else lasts through it."""
    if events.empty:
        return np.full(len(samples), otherwise)
    start, stop, name = (events[column].to_numpy() for column in ("sample", "stop", "name"))
    latest = np.searchsorted(start, samples + _SLACK, "right") - 1
    # An event that ends within the slack belongs to the flash before, unless it also began within it.
    lasts = (stop[latest] > samples + _SLACK) | (start[latest] >= samples - _SLACK)
    return np.where((latest >= 0) & lasts, name[latest], otherwise).astype(str)
