"""The file that lists a study's parts. Each part is a stored study of its own."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from p300lit.files import read_either, safe_name, write_twice
from p300lit.tracking.workspace import Workspace

PART_LIST = "parts.json"


class PartList(TypedDict):
    name: str  # the study's
    current: list[str]  # the parts of its last run, if that had any
    ever: list[str]


def read_part_list(folder: Path) -> PartList:
    return read_either(folder / PART_LIST) or PartList(name="", current=[], ever=[])


def record_parts(workspace: Workspace, study: str, entered: Sequence[str]) -> None:
    """`entered` names the parts that the study runs as now, or else the study itself."""
    folder, current = workspace.studies / safe_name(study), [name for name in entered if name != study]
    with workspace.lock(f"study {study}"):
        ever = list(dict.fromkeys([*read_part_list(folder)["ever"], *current]))
        if ever:
            write_twice(folder / PART_LIST, PartList(name=study, current=current, ever=ever))


def subject_in(dataset: str | None, subject: str) -> str:
    """The name that a part's subject has in the whole study."""
    return f"{dataset}-{subject}" if dataset else subject
