"""Signs that recordings which do not belong together are read as one data set, or that one is read as two."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from p300lit.errors import listing

_NUMBERED = re.compile(r"(?<![a-z])(?:subject|subj|sub|s|participant|vp)[ _-]?(?=[0-9])")
_TASK = re.compile(r"(?:^|[_/])task-([^\W_]+)")


def same_files(files: Iterable[dict[str, str]]) -> list[str]:
    names = defaultdict(list)
    for content, name in dict.fromkeys((file["content"], file["name"]) for file in files):
        names[content].append(name)
    return [
        f"{listing(copies)} have the same content; a copy on both sides of a split inflates every score"
        for copies in names.values()
        if len(copies) > 1
    ]


def same_people(subjects: Iterable[str]) -> list[str]:
    spellings = defaultdict(list)
    for subject in dict.fromkeys(subjects):
        spellings[_plain(subject)].append(f"'{subject}'")
    return [
        f"the subjects {' and '.join(names)} may be one person, who would then be on both sides of a split between "
        "subjects; give a person one name"
        for names in spellings.values()
        if len(names) > 1
    ]


def _plain(subject: str) -> tuple[str, ...]:
    """The same for 'S01', 'subject_1' and '1', and for 'José' and 'jose'."""
    letters = unicodedata.normalize("NFKD", subject.casefold())
    text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    text = re.sub(r"(?<![0-9])[\W_]+|[\W_]+(?![0-9])", "", _NUMBERED.sub("", text))
    return tuple(word.lstrip("0") for word in re.findall(r"[0-9]+|[^\W\d_]+", text))


def several_tasks(names: Iterable[str]) -> list[str]:
    """BIDS keeps all of a person's tasks in one folder, and each may use the same codes for other things."""
    tasks = list(dict.fromkeys(task for name in names for task in _TASK.findall(name)))
    if len(tasks) < 2:
        return []
    return [
        f"the flashes come from {len(tasks)} tasks ({listing(tasks)}), whose codes may mean different things; "
        f"to read one, give a path such as 'DIR/**/*task-{tasks[-1]}_*'"
    ]
