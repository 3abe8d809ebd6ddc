"""Taking this machine's paths out of a study that is handed over."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path, PurePath
from typing import Any

from p300lit.migrations import NOTED_MESSAGES

Plain = dict[str, Any]
_DATA = "data"  # the folder beside the study file in which its inputs are then looked for
_MESSAGES = {"warnings", "warning", "notes", "reason", "coverage", "caveats", *NOTED_MESSAGES}
_FOLDERS = re.compile(r"(?<![\w/\\.:*])(?:[A-Za-z]:)?(?:[/\\][^\s/\\'\",:;]+)+[/\\](?=[^\s/\\])")


def with_portable_paths(study: Plain) -> tuple[Plain, list[str]]:
    """A stored study with its inputs under `data/`, and the folders in which they lay."""
    folders: list[str] = []

    def moved(words: list[str]) -> list[str]:
        paths = [PurePath(word) for word in words]
        if len({path.is_absolute() for path in paths}) > 1:
            paths = [Path(path).absolute() for path in paths]
        shared = PurePath(os.path.commonpath([_folder_above(path) for path in paths]))
        folders.append(str(shared))
        return [PurePath(_DATA, path.relative_to(shared)).as_posix() for path in paths]

    def data(given: Plain) -> Plain:
        paths = {key: moved(given[key]) for key in ("path", "events") if given.get(key)}
        return given | paths | {"more": list(map(data, given.get("more", [])))}

    def model(entry: Plain) -> Plain:
        transfer = entry["transfer"]
        if not isinstance(transfer, dict):
            return entry
        movers: dict[str, Callable[[Any], Any]] = {"data": data, "pretrained": lambda word: moved([word])[0]}
        changes = {key: move(transfer[key]) for key, move in movers.items() if transfer.get(key)}
        return entry | {"transfer": transfer | changes}

    portable = study | {
        "data": data(study["data"]),
        "models": {name: model(one) for name, one in study["models"].items()},
    }
    if language := study.get("spelling", {}).get("language"):
        portable["spelling"] = study["spelling"] | {"language": moved([language])[0]}
    return portable, folders


def _folder_above(path: PurePath) -> PurePath:
    """That above the last part of the path that is no glob."""
    while re.search(r"[*?]", str(path)):
        path = path.parent
    return path.parent


def without_folders(value: Any, folders: Iterable[str]) -> Any:
    """Plain data without these folders, nor any other in its messages or in a value that names a file here."""
    known = sorted({folder for folder in folders if len(PurePath(folder).parts) > 1}, key=len, reverse=True)

    def cleaned(item: Any, is_message: bool) -> Any:
        if isinstance(item, dict):
            return {name: cleaned(part, is_message or name in _MESSAGES) for name, part in item.items()}
        if isinstance(item, list):
            return [cleaned(part, is_message) for part in item]
        if not isinstance(item, str) or os.sep not in item:
            return item
        if PurePath(item).is_absolute() and os.path.lexists(item):
            return PurePath(item).name or item
        for folder in known:
            item = item.replace(folder + os.sep, "")
        return _FOLDERS.sub("", item) if is_message else item

    return cleaned(value, False)
