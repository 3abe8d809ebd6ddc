"""From the `data` section to the items that hold recordings."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from p300lit.data.downloads.catalogue import CATALOGUE, fetched
from p300lit.data.readers import READERS, Reader, memory
from p300lit.data.readers.datasets import moabb, simulate
from p300lit.data.readers.events import pairs as event_pairs
from p300lit.data.readers.events.files import is_event_file
from p300lit.data.readers.events.runs import EventFiles
from p300lit.data.readers.paths import doubts_of_subject, expand, ids_from_path, ids_from_pattern, short_names
from p300lit.data.recording import Item, Recording
from p300lit.data.settings import Data
from p300lit.data.uniform.events import settle_events
from p300lit.data.uniform.recording import load_quietly
from p300lit.errors import UserError, listing
from p300lit.files import digest, file_digest
from p300lit.settings import validate

log = logging.getLogger(__name__)

_FEWEST_FLASHES = 10
SOURCES = {
    "simulated": "Seeded multi-subject EEG, oddball or speller; needs no download",
    "recordings": "Your own files: " + ", ".join(r.title for r in READERS.values() if not r.obtain),
    **{name: reader.title for name, reader in READERS.items() if reader.obtain},
    "moabb": "Any P300 data set of MOABB",
}


def open_recordings(given: Any, options: Mapping[str, Any]) -> tuple[list[Item], Data]:
    """Items for paths, or for MNE objects and arrays. `options` are keys of a study's `data`."""
    if options.get("more"):
        raise UserError("Several data sets can be listed in a study, in place of recordings given here.")
    words = list(given) if isinstance(given, list | tuple) else [given]
    if all(isinstance(word, str | PathLike) for word in words):
        data = validate(Data, {"source": "recordings", **options, "path": [str(word) for word in words]})
        return find_items(data), data
    data = validate(Data, {**options, "source": "recordings", "path": []})
    return memory.items(given, data), data


def find_items(data: Data) -> list[Item]:
    if data.events and data.source in ("simulated", "moabb"):
        raise UserError(f"data.events goes with recordings in files, and the source '{data.source}' has none.")
    if data.source == "simulated":
        return simulate.items(data)
    if data.source == "moabb":
        return moabb.items(data)
    named = READERS.get(data.source)
    advice = named.obtain if named else f"These formats are read. {SOURCES['recordings']}."
    if not data.path:
        data = _with_download(data, advice)
    found: dict[Path, tuple[Path, Reader]] = {}
    event_files = event_pairs.listed(data.events)
    not_recordings = {file.resolve() for file in event_files}
    only_events = []
    for word in data.path:
        files = expand(word)
        others = [file for file in files if file.resolve() not in not_recordings and not is_event_file(file)]
        claimed = _claim(others, [named] if named else list(READERS.values()))
        if files and not others:  # as when a shell expands *.csv
            only_events.append(word)
        elif not claimed:
            if any(file.suffix.lower() == ".ov" for file in files):
                raise UserError(
                    f"{word}: OpenViBE's own .ov format is not read. Export it as CSV, with the box 'CSV File Writer' "
                    "or with openvibe-convert."
                )
            if files:
                state = "holds no recordings that can be read"
            else:
                state = "no such file, or an empty folder"
            raise UserError(f"{word}: {state}. {advice}")
        found |= {file.resolve(): (file, reader) for file, reader in claimed}
    if not found:
        raise UserError(f"{only_events[0]}: holds events, and no signal. Name the recording, and this with --events.")
    files = [file for file, _ in found.values()]
    if data.events:
        pairs = event_pairs.asked(files, event_files, in_order=len(data.events) == len(data.path) == len(files))
    else:
        plain = [file for file, reader in found.values() if not reader.obtain and reader is not READERS["bids"]]
        pairs = event_pairs.unasked(plain, lambda file: any(reader.claims(file) for reader in READERS.values()))
    return [
        _item(file, name, reader, data, pairs.get(file, []))
        for (file, reader), name in zip(found.values(), short_names(files), strict=True)
    ]


def _with_download(data: Data, advice: str) -> Data:
    folder = fetched(data.source)
    if folder:
        return data.model_copy(update={"path": [str(folder)]})
    if data.source in CATALOGUE:
        advice = f"`p300lit download {data.source}` fetches the public files instead. By hand: {advice}"
    raise UserError(f"data.path is not set. Add it to the study, or pass --set data.path=DIR. {advice}")


def _claim(files: Sequence[Path], readers: Sequence[Reader]) -> list[tuple[Path, Reader]]:
    """Each recording with its reader. Beside recordings of an EEG format, tables are taken for notes."""
    pairs = [(file, next((r for r in readers if r.claims(file)), None)) for file in files]
    claimed = [(file, reader) for file, reader in pairs if reader]
    tables = [file for file, reader in claimed if reader is READERS["table"]]
    if 0 < len(tables) < len(claimed):
        log.warning(f"Not read, since they lie beside EEG files: {listing(tables, 3)}. List them to read them.")
        return [pair for pair in claimed if pair[0] not in tables]
    return claimed


def _item(file: Path, name: str, reader: Reader, data: Data, events: list[Path]) -> Item:
    is_found_by_name = bool(events) and not data.events and not events[0].name.endswith("_events.tsv")
    if is_found_by_name and _has_events(file, reader, data):
        log.warning(f"{events[0]} is not read, since {file.name} has events of its own. --events reads it instead.")
        events = []
    try:
        parts = (file, *reader.companions(file), *events)
        content = digest([file_digest(part) for part in parts if part.is_file()])
    except OSError as error:
        raise UserError(f"{error.filename}: the file cannot be opened ({error.strerror}).") from error
    load: Callable[[], Iterable[Recording]]
    if events:
        load = partial(_read_with_events, file, reader, data, events)
    else:
        load = partial(reader.read, file, data)
    item = Item(reader.rename(file) or name, str(file), content, load)
    if data.pattern:
        stated = ids_from_pattern(file, data.pattern)
        return replace(item, ids={"run": file.stem} | stated, stated_ids=tuple(stated))
    return replace(item, ids=ids_from_path(file, name), warnings=doubts_of_subject(file, name))


def _has_events(file: Path, reader: Reader, data: Data) -> bool:
    """Whether the recording has more than a few remarks. It is read to find out, since its hash depends on this."""
    try:
        recording = next(load_quietly(partial(reader.read, file, data)))
        settle_events(recording, data)
    except Exception:  # it has no events, or a fault that is reported when it is read in earnest
        return False
    return len(recording.events) >= _FEWEST_FLASHES


def _read_with_events(file: Path, reader: Reader, data: Data, events: Sequence[Path]) -> list[Recording]:
    event_files = EventFiles(events, data)
    runs = list(reader.read(file, event_files.for_reader()))
    event_files.add_to(runs, file)
    return runs
