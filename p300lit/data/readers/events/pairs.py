"""Which file of events belongs to which recording."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

from p300lit.data.readers.events.files import EVENT_WORDS, is_event_file
from p300lit.data.readers.paths import expand, ids_from_path, short_names
from p300lit.errors import UserError, listing

_ROLE = re.compile(rf"{EVENT_WORDS}|eeg|exg|raw|data|signals?|fif")


def _words(name: str) -> tuple[str, ...]:
    """What tells a file from its like: 'Run01_ExG.csv' and 'run1-markers.txt' give the same words."""
    words = re.findall(
        r"[0-9]+|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=Event|Marker|Trigger)", " ", name.rpartition(".")[0]).lower()
    )
    return tuple(word.lstrip("0") or "0" for word in words if not _ROLE.fullmatch(word))


def _numbers(name: str) -> tuple[str, ...]:
    return tuple(filter(str.isdecimal, _words(name)))


def _match(recordings: Sequence[Path], files: Sequence[Path], key: Callable[[Path], Hashable]) -> dict[Path, Path]:
    """The pairs that share a key which no other file has."""
    groups: dict[Hashable, tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
    for side, paths in enumerate((recordings, files)):
        for path in paths:
            groups[key(path)][side].append(path)
    return {ours[0]: theirs[0] for shared, (ours, theirs) in groups.items() if shared and len(ours) == len(theirs) == 1}


def listed(words: Sequence[str]) -> list[Path]:
    """The files that `data.events` names. Of a folder, those are the ones that look like events."""
    found = []
    for word in words:
        if Path(word).expanduser().is_dir():
            files = list(filter(is_event_file, expand(word)))
        else:
            files = expand(word)
        if not files:
            raise UserError(f"{word}: no such file of events. Check --events (in a study: data.events).")
        found += files
    return found


def asked(recordings: Sequence[Path], files: Sequence[Path], *, in_order: bool) -> dict[Path, list[Path]]:
    """By names, then by the numbers in them, then by folders. `in_order` lets two lists pair up as they stand.

    A single recording that no file is named after gets them all, one for each of its runs.
    """
    short = {path: name for paths in (recordings, files) for path, name in zip(paths, short_names(paths), strict=True)}
    keys: list[Callable[[Path], Hashable]] = [
        lambda path: (path.absolute().parent, _words(path.name)),
        lambda path: _words(short[path]),
        lambda path: _words(path.name),
        lambda path: _numbers(short[path]),
        lambda path: None if _numbers(path.name) and path in files else path.absolute().parent,
    ]

    def agree(*paths: Path) -> bool:
        recording_ids, theirs = (ids_from_path(path, path.name) for path in paths)
        return all(
            _numbers(f"{recording_ids[k]}.") == _numbers(f"{theirs[k]}.")
            for k in {"subject", "session"} & set(recording_ids) & set(theirs)
        )

    pairs: dict[Path, Path] = {}
    for key in keys:
        found = _match(recordings, files, key)
        pairs |= {
            recording: file
            for recording, file in found.items()
            if recording not in pairs and file not in pairs.values() and agree(recording, file)
        }
    lacking = [path for path in recordings if path not in pairs]
    if not lacking:
        return {recording: [file] for recording, file in pairs.items()}
    if len(recordings) == 1:
        return {recordings[0]: list(files)}
    if in_order and len(files) == len(recordings):
        return {recording: [file] for recording, file in zip(recordings, files, strict=True)}
    raise UserError(
        f"{lacking[0]}: it is not clear which file of events is its own ({listing(files, 4)}). Give each recording "
        "one with its name, as in run1.edf and run1_events.csv, or list both kinds of file in the same order."
    )


def unasked(recordings: Sequence[Path], is_recording: Callable[[Path], bool]) -> dict[Path, list[Path]]:
    """The file beside each recording that has its name, or the only one beside the only recording."""
    pairs: dict[Path, list[Path]] = {}
    for folder in dict.fromkeys(path.parent for path in recordings):
        try:
            beside = sorted((path for path in folder.iterdir() if not path.name.startswith((".", "~$"))), key=str)
        except OSError:  # a folder that may be entered but not listed
            continue
        files = list(filter(is_event_file, beside))
        for recording in (path for path in recordings if path.parent == folder and files):
            named = [file for file in files if _words(file.name) == _words(recording.name)]
            named = [file for file in named if file.name.endswith("_events.tsv")] or named
            if len(named) == 1:
                pairs[recording] = named
            elif len(files) == 1 and _numbers(files[0].name) in ((), _numbers(recording.name)):
                others = (path for path in beside if path.stem != recording.stem and path not in files)
                if not any(map(is_recording, others)):
                    pairs[recording] = files
    return pairs
