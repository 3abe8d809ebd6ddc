"""How a study was last given, as far as its resolved settings do not tell."""

from typing import TypedDict

from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import read_json, write_json


class Invocation(TypedDict, total=False):
    """An upgraded study may have none."""

    folder: str  # that its relative paths start from
    preprocess: list[str]  # the keys that it stated, which override the models' defaults
    recordings: bool  # whether they were passed from Python


def invocation(stored: StoredStudy) -> Invocation:
    return read_json(stored.folder / "invocation.json") or Invocation()


def note_invocation(stored: StoredStudy, given: Invocation) -> None:
    write_json(stored.folder / "invocation.json", given)
