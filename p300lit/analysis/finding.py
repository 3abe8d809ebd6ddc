"""Finding the studies of a workspace, be they stored whole or in parts."""

import logging
import zipfile
from collections.abc import Mapping
from pathlib import Path

from p300lit.analysis.combined_study import CombinedStudy
from p300lit.analysis.part_list import PART_LIST, read_part_list
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.unpacking import unpacked
from p300lit.errors import UserError, suggest
from p300lit.files import DamagedFile, read_either, safe_name
from p300lit.tracking.workspace import Workspace

log = logging.getLogger(__name__)


def study_named(workspace: Workspace, name: str) -> StoredStudy:
    """The study as it last ran: the view of its parts, if it had any."""
    parts = read_part_list(workspace.studies / safe_name(name))["current"]
    if not parts:
        return StoredStudy(workspace, name)
    return CombinedStudy(workspace, name, [StoredStudy(workspace, part) for part in parts])


def all_studies(workspace: Workspace) -> list[StoredStudy]:
    """The workspace's studies without their parts, the one that ran last at the end."""
    files = [path for name in ("study.json", PART_LIST) for path in workspace.studies.glob(f"*/{name}*")]
    files.sort(key=lambda path: path.stat().st_mtime, reverse=True)
    latest_first = dict.fromkeys(path.with_name(f"{path.name.partition('.')[0]}.json") for path in files)
    names = dict.fromkeys(one["name"] for one in map(read_either, latest_first) if one and "part_of" not in one)
    return [study_named(workspace, name) for name in reversed(names)]


def find_study(workspace: Workspace, word: str) -> StoredStudy:
    """By its name, by the file that defines it, or by its pack."""
    stored = study_named(workspace, word)
    if not stored.exists and (word.endswith(".zip") or zipfile.is_zipfile(word)):
        root, name = unpacked(Path(word))
        return study_named(Workspace(root), name)
    if not stored.exists and Path(word).is_file():
        from p300lit.study.yaml_file import read_document

        value = read_document(Path(word)).value
        if isinstance(value, Mapping):
            word = str(value.get("name", Path(word).stem))
            stored = study_named(workspace, word)
    if stored.exists:
        for path in stored.unreadable():
            log.warning(str(DamagedFile(path)))
        return stored
    if any(stored.folder.glob("*.result.json")):
        raise DamagedFile(stored.folder / "study.json")
    names = [stored.name for stored in all_studies(workspace)]
    if names:
        advice = suggest(word, names)
    else:
        advice = "Start it with `p300lit run`, or pass --workspace."
    raise UserError(f"The workspace {workspace.root} has no study '{word}'. {advice}")
