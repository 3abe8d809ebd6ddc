"""Finding files, and reading subject, session and run from their paths."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from p300lit.errors import UserError
from p300lit.text import natural

_EDGE = r"(?<![a-z0-9])"
_BIDS = {"subject": "sub", "session": "ses", "run": "run"}
_WORDS = {
    "subject": r"(?:subject|subj|sub|participant|patient|vp)[ _-]?[0-9]+|s[0-9]+|p(?!300|3(?![0-9]))[0-9]+",
    "session": r"(?:session|sess|ses|day)[ _-]?[0-9]+",
    "run": r"(?:run|block)[ _-]?[0-9]+",
}
_BARE = re.compile(r"[sp][0-9]+", re.IGNORECASE)
_NOT_DATA = {"__MACOSX", "derivatives", "sourcedata", "mlruns"}


def _hidden(name: str) -> bool:
    return name.startswith((".", "~$"))


def _is_bundle(name: str) -> bool:
    """Whether a folder of this name is one recording."""
    return name.lower().endswith(".mff")


def _walk(folder: Path) -> list[Path]:
    if _is_bundle(folder.name):
        return [folder]
    found, seen = [], set()
    for root, folders, names in os.walk(folder, followlinks=True):
        real = Path(root).resolve()
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = [name for name in folders if not _hidden(name) and name not in _NOT_DATA]
        found += [Path(root, name) for name in (*names, *filter(_is_bundle, folders)) if not _hidden(name)]
        folders[:] = [name for name in folders if not _is_bundle(name)]
    return found


def expand(word: str) -> list[Path]:
    """The files that a file name, a folder or a glob stands for, in natural order."""
    path = Path(word).expanduser()
    if path.is_file():
        return [path]
    hits = [path] if path.is_dir() else [Path(hit) for hit in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    files = []
    for hit in hits:
        files += _walk(hit) if hit.is_dir() else [hit]
    return sorted((file for file in files if not _hidden(file.name)), key=lambda file: natural(file.as_posix()))


def short_names(files: Sequence[Path]) -> list[str]:
    """Each path below the folder that they all share."""
    absolute = [Path(os.path.normpath(file.absolute())) for file in files]
    if len({file.drive.lower() for file in absolute}) > 1:  # on Windows, files may share no folder
        return [re.sub(r"^/+|:", "", file.as_posix()) for file in absolute]
    root = os.path.commonpath([file.parent for file in absolute])
    return [file.relative_to(root).as_posix() for file in absolute]


def ids_from_path(file: Path, short: str) -> dict[str, str]:
    """Ids from BIDS-like names or words such as `subject1/session2`.

    Without a word for the subject, the first folder in which the files differ is the subject. Folders that
    all files share count only where they are next to the file, or next to its session's folder.
    """
    parts, n_shared = _telling_parts(file, short)
    ids: dict[str, str] = {}
    for part in parts:
        ids |= _ids_in(part)
    subjects = _subjects(parts, n_shared)
    if subjects:
        ids["subject"] = subjects[0]
    top = Path(short).parts[0]
    if "subject" not in ids and top != short and not _ids_in(top):
        ids["subject"] = top
    ids.setdefault("run", file.stem)
    return ids


def _telling_parts(file: Path, short: str) -> tuple[list[str], int]:
    """The folders and the name that may hold ids, and how many of the first are shared by all files."""
    parts = [*Path(short).parent.parts, file.stem]
    shared: list[str] = []
    for folder in reversed(Path(os.path.normpath(file.absolute())).parts[: -len(parts)][-3:]):
        if not (folder == "eeg" or _ids_in(folder, whole=True)):
            break
        shared.insert(0, folder)
    return [*shared, *parts], len(shared)


def _subjects(parts: list[str], n_shared: int) -> list[str]:
    """The words for a subject, the likeliest first. A bare 's1' may as well be a session."""
    ranked = []
    for depth, part in enumerate(parts):
        word = _ids_in(part).get("subject")
        if not word:
            continue
        if _BARE.fullmatch(word) and not re.search("sub-", part, re.I):
            doubt = (1, depth < n_shared, word[0] in "sS", -len(word), depth)
        else:
            doubt = (0, False, False, 0, -depth)
        ranked.append((doubt, word))
    return [word for _, word in sorted(ranked)]


def doubts_of_subject(file: Path, short: str) -> tuple[str, ...]:
    """A warning, if only a guess tells the subject from another word in the path."""
    words = _subjects(*_telling_parts(file, short))
    numbers = {natural(word)[1] for word in words if _BARE.fullmatch(word)}
    if len(numbers) < 2 or not _BARE.fullmatch(words[0]):
        return ()
    return ("its path has two words that could name the subject; check the subjects, or state them with --pattern",)


def _ids_in(name: str, *, whole: bool = False) -> dict[str, str]:
    """With `whole`, the name must consist of the id alone."""
    ids, look = {}, re.fullmatch if whole else re.search
    for key, words in _WORDS.items():
        found = look(rf"{_EDGE}{_BIDS[key]}-([^\W_]+)", name, re.I)
        if found:
            ids[key] = found[1]
        elif found := look(rf"{_EDGE}(?:{words})", name, re.I):
            ids[key] = found[0]
    found = look(rf"{_EDGE}(train|test)(?:ing)?(?![a-z])", name, re.I)
    if found:
        ids["part"] = found[1].lower()
    return ids


def ids_from_pattern(file: Path, pattern: str) -> dict[str, str]:
    """Ids from a pattern such as `{subject}/*_{run}.edf`, matched against the end of the path."""
    fields = re.findall(r"\{(.*?)\}", pattern)
    if not fields or len(set(fields)) < len(fields) or not set(fields) <= set(_BIDS):
        raise UserError("data.pattern: use {subject}, {session} or {run}, each at most once, and * for the rest.")
    escaped = re.escape(pattern.replace(os.sep, "/"))
    expression = re.sub(r"\\\{(\w+)\\\}", r"(?P<\1>[^/]+?)", escaped).replace(r"\*", "[^/]*")
    found = re.search(rf"(?:^|/){expression}(?:\.\w+)?$", file.absolute().with_suffix("").as_posix())
    found = found or re.search(rf"(?:^|/){expression}$", file.absolute().as_posix())
    if not found:
        raise UserError(f"{file}: the path does not match the pattern '{pattern}'.")
    return found.groupdict()


def part_of(header: Path, named: str) -> Path:
    """The file that a header names. Where the files were renamed and it now names another's, its namesake."""
    path = header.parent / named
    namesake = header.with_suffix(path.suffix)
    if path.is_file() and namesake.is_file() and not namesake.samefile(path):
        return namesake
    return path


def renamed_warning(named: str, read: Path) -> list[str]:
    if Path(named).name.lower() == read.name.lower():
        return []
    return [f"its header names {named}, as if it had been renamed; {read.name}, which has its own name, is read"]
