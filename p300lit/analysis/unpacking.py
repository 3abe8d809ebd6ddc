"""Opening a pack, which may come from anyone. Only a study's plain files are taken from it."""

import atexit
import json
import re
import shutil
import tempfile
import zipfile
import zlib
from functools import lru_cache
from pathlib import Path

from p300lit import limits
from p300lit.analysis.part_list import PART_LIST, PartList
from p300lit.errors import UserError
from p300lit.files import file_digest, read_json, safe_name, write_json

FORMAT = 1
MANIFEST = "pack.json"
_SIGNATURE = r"[0-9a-f]{24}"
STUDY_FILE = re.compile(
    rf"study\.json|invocation\.json|(erp|responses)\.npz"
    rf"|{_SIGNATURE}\.(predictions\.npz|(result|progress|searched|reliance-{_SIGNATURE})\.json)"
)


def unpacked(path: Path) -> tuple[Path, str]:
    """A temporary workspace that lasts as long as Python runs, and the name of the one study in it."""
    if not path.is_file():
        raise UserError(f"{path}: no such file.")
    return _unpacked(path, file_digest(path))


@lru_cache
def _unpacked(path: Path, content: str) -> tuple[Path, str]:
    """`content` keeps a file that has changed from being served from memory."""
    root = Path(tempfile.mkdtemp(prefix="p300lit-"))
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    try:
        with zipfile.ZipFile(path) as archive:
            return root, _extract(archive, root, path)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError) as error:
        if isinstance(error, UserError):
            raise
        raise UserError(f"{path}: not a pack of p300lit, or a damaged one. `p300lit pack` makes one.") from error


def folder_in_pack(number: int) -> str:
    """Of a study's only or first part, and of the further ones."""
    return f"study-{number + 1}" if number else "study"


def _extract(archive: zipfile.ZipFile, root: Path, path: Path) -> str:
    members = archive.infolist()
    wanted = [one for one in members if STUDY_FILE.fullmatch(one.filename.partition("/")[2])]
    size = sum(member.file_size for member in (archive.getinfo(MANIFEST), *wanted))  # zipfile reads no more than this
    if size > limits.PACK_BYTES or len(members) > limits.PACK_FILES:
        raise UserError(f"{path}: {len(members):,} files of {limits.size_text(size)} are too much; see docs/limits.md.")
    manifest = json.loads(archive.read(MANIFEST))
    if manifest["pack_format"] > FORMAT:
        raise UserError(f"{path}: the pack has format {manifest['pack_format']}. Upgrade p300lit.")

    archive.extract(MANIFEST, root)
    study, parts = manifest["study"], manifest["parts"]
    for number, name in enumerate(parts or [study]):
        own = [member for member in wanted if member.filename.partition("/")[0] == folder_in_pack(number)]
        _extract_study(archive, own, root / "studies" / safe_name(name))
    if parts:
        write_json(root / "studies" / safe_name(study) / PART_LIST, PartList(name=study, current=parts, ever=parts))
    return study


def _extract_study(archive: zipfile.ZipFile, members: list[zipfile.ZipInfo], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for member in members:
        with archive.open(member) as source, (folder / member.filename.partition("/")[2]).open("wb") as target:
            shutil.copyfileobj(source, target)
    facts = read_json(folder / "study.json")
    signatures = [*facts["models"].values(), *(one["signature"] for all_ in facts["history"].values() for one in all_)]
    if not all(re.fullmatch(_SIGNATURE, signature) for signature in signatures):  # they are parts of paths
        raise ValueError("a signature")
