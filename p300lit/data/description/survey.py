"""One pass over the recordings that says what is in them, before any preprocessing."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.description import mixing
from p300lit.data.description.checks import check_recording
from p300lit.data.description.copies import Sketches
from p300lit.data.description.montage import Cap, common_montage
from p300lit.data.epoching.epochs import EVENT_COLUMNS
from p300lit.data.precedence import FACTS
from p300lit.data.recording import Item
from p300lit.data.settings import Data
from p300lit.data.uniform.channel_kinds import ALL_NAN
from p300lit.data.uniform.recording import UniformRecording, read_uniform
from p300lit.data.uniform.stated import Usage
from p300lit.errors import UserError, listing, suggest
from p300lit.text import natural, same_name

Read = Callable[[Item, Data], Iterator[UniformRecording]]


@dataclass
class Survey:
    """Plain data, so that it can be cached. `files` has each recording's name and content hash."""

    channels: list[str]
    rates: list[float]
    span: list[float] | None  # the times that every ready-cut epoch covers
    has_eog: bool
    unknown_unit: list[str]  # files that are not in microvolts
    unit_origins: list[str]
    event_counts: dict[str, int]
    files: list[dict[str, str]]
    spellers: list[dict[str, Any] | None]
    notes: list[str]
    warnings: list[str]
    origins: dict[str, list[str]]  # by fact: whose word counted
    unused: list[str]  # a sentence for each option that could not act
    filled_from: dict[str, list[str]] = field(default_factory=dict)  # see `Montage`
    headsets: dict[str, list[str]] = field(default_factory=dict)  # by hash, of recordings that were interpolated
    has_nan_channels: bool = False
    is_rereferenced: bool = False  # whether any file says so


def match_names(wanted: Sequence[str], names: Sequence[str], what: str) -> list[str]:
    """The names that the user's words mean; a word that means none is an error."""
    found = []
    for word in wanted:
        matches = [word] if word in names else [name for name in names if same_name(word, name)]
        if not matches:
            raise UserError(f"there is no {what} '{word}'. {suggest(word, names)}")
        found += matches
    return found


def chosen_recordings(items: Sequence[Item], data: Data, read: Read = read_uniform) -> Iterator[UniformRecording]:
    """The recordings that `data.subjects`, `sessions` and `runs` ask for."""
    for member, member_items in groupby(items, lambda item: item.member):
        if member:
            yield from _chosen(member_items, member.data, read, member.prefix)
        else:
            yield from _chosen(member_items, data, read, "")


def _chosen(items: Iterable[Item], data: Data, read: Read, prefix: str) -> Iterator[UniformRecording]:
    asked = {"subject": data.subjects, "session": data.sessions, "run": data.runs}
    seen: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)  # by (column, subject or '')
    for item in items:
        for recording in read(item, data):
            table = recording.flashes
            for key, wanted in asked.items():
                if wanted and len(table):
                    counts_runs = key == "run" and isinstance(wanted, int)
                    names = seen[key, table["subject"].iloc[0] if counts_runs else ""]
                    column = table[key].str.removeprefix(prefix) if key == "subject" else table[key]
                    names |= dict.fromkeys(column)
                    if isinstance(wanted, int):
                        table = table[column.isin(list(names)[:wanted])]
                    else:
                        table = table[column.isin([n for n in names if any(same_name(w, n) for w in wanted)])]
            if len(table) or recording.flashes.empty:
                recording.flashes = table
                yield recording
    for (key, _), names in seen.items():
        words = asked[key]
        if isinstance(words, list):
            match_names(words, list(names), key)


def event_table(recording: UniformRecording, number: int) -> pd.DataFrame:
    flashes = recording.flashes
    dropped = np.select([flashes["duplicate"], flashes["rejected"], flashes["idle"]], ["duplicate", "bad", "idle"], "")
    return flashes.assign(recording=number, dropped=dropped)[EVENT_COLUMNS]


def no_flashes(recording: UniformRecording) -> str:
    if not recording.event_counts:
        return "it has no events"
    events = listing((f"'{name}' ({n})" for name, n in recording.event_counts.items()), 20)
    return f"none of its events is a target or a non-target; they are {events}"


def take_survey(items: Sequence[Item], data: Data, read: Read = read_uniform) -> tuple[Survey, pd.DataFrame]:
    """The survey, and the event table of all flashes."""
    survey = Survey([], [], None, True, [], [], {}, [], [], [], [], {}, [])
    usage, sketches = Usage(data), Sketches()
    tables: list[pd.DataFrame] = []
    caps: list[Cap] = []
    counts: Counter[str] = Counter()
    notes, warnings, skipped = defaultdict(list), defaultdict(list), []
    for recording in chosen_recordings(items, data, read):
        counts.update(recording.event_counts)
        usage.add(recording)
        if recording.flashes.empty:
            skipped.append(f"{recording.item.origin}: {no_flashes(recording)}")
            continue
        for line in recording.notes:
            notes[line].append(recording.item.name)
        for line in check_recording(recording):
            warnings[line].append(recording.item.name)
        _add_recording(survey, recording)
        caps.append(Cap.of(recording))
        tables.append(event_table(recording, len(tables)))
        sketches.add(recording)
    if not tables:
        raise UserError(
            f"{skipped[0]}. Name the events with --target and --nontarget, or the place that holds them "
            "with --marker (in a study: data.target, data.nontarget, data.variables.marker)."
        )
    montage = common_montage(caps)
    survey.channels, survey.filled_from = montage.channels, montage.filled_from
    for name, line in montage.warnings:
        warnings[line].append(name)
    survey.event_counts = {name: counts[name] for name in sorted(counts, key=natural)}
    survey.notes = [f"{listing(dict.fromkeys(files), 2)}: {line}" for line, files in notes.items()]
    survey.warnings = [f"{listing(dict.fromkeys(files), 2)}: {line}" for line, files in warnings.items()]
    survey.warnings += [f"{line}; the file is left out" for line in skipped]
    flashes = pd.concat(tables, ignore_index=True)
    sound = [name for name in survey.channels if all(name in own for own in survey.filled_from.values())]
    survey.warnings += [*usage.unmatched(), *_check_together(survey, flashes), *sketches.warnings(sound)]
    survey.unused = usage.unused()
    return survey, flashes


def _add_recording(survey: Survey, recording: UniformRecording) -> None:
    if recording.tmin is not None:
        start, stop = survey.span or (-np.inf, np.inf)
        survey.span = [
            max(start, recording.tmin),
            min(stop, recording.tmin + recording.signal.shape[-1] / recording.sfreq),
        ]
    survey.rates = sorted({*survey.rates, recording.sfreq})
    survey.unit_origins = sorted({*survey.unit_origins, recording.unit_origin})
    for fact in FACTS:
        survey.origins[fact] = list(dict.fromkeys([*survey.origins.get(fact, []), recording.origins[fact]]))
    survey.has_eog &= recording.eog is not None
    if not recording.in_microvolts:
        survey.unknown_unit.append(recording.item.name)
    survey.files.append({"name": recording.item.name, "content": recording.item.content})
    survey.spellers.append(recording.speller.plain() if recording.speller else None)
    if recording.headset:
        survey.headsets[recording.item.content] = recording.headset
    survey.has_nan_channels |= ALL_NAN in recording.broken.values()
    survey.is_rereferenced |= recording.is_rereferenced


def _check_together(survey: Survey, flashes: pd.DataFrame) -> list[str]:
    warnings = [
        *mixing.same_files(survey.files),
        *mixing.same_people(flashes["subject"].unique()),
        *mixing.several_tasks(file["name"] for file in survey.files),
    ]
    if 0 < len(survey.unknown_unit) < len(survey.files):
        warnings.append(f"{listing(survey.unknown_unit, 3)}: the unit is unknown, while other files are in µV")
    return warnings
