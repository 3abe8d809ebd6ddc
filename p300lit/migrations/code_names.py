"""Keeping the fits that earlier releases stored under other names for a user's code.

The first named a class by the hash of its file, the second by its bytecode, and the third by what it refers to. Once
such a name is seen to stand for the present code, the workspace notes it as an alias, and goes on using it.
"""

import inspect
import os
import subprocess
import sys
from pathlib import Path

from p300lit.files import file_digest, locked, read_json, write_json
from p300lit.migrations.originals import keep_original
from p300lit.migrations.reference_names import reference_name
from p300lit.models.custom.code import code_of
from p300lit.models.custom.importing import library_of
from p300lit.models.custom.names import named

_FILE = "codes.json"
_ASK = "import sys; from p300lit.models.custom.code import code_of; print(code_of(sys.argv[1]))"


def read_aliases(fits: Path) -> dict[str, dict[str, str]]:
    """By kind, the code that each former name stands for."""
    return read_json(fits / _FILE) or {}


def former_names(kind: str) -> tuple[str, str, str]:
    """What the first three releases would call the present code. Two knew only classes."""
    cls = named(kind)
    if not isinstance(cls, type):
        return "", "", reference_name(cls)
    from p300lit.migrations.bytecode_names import bytecode_name  # loads torch

    try:
        by_file = file_digest(Path(inspect.getfile(cls)))
    except (TypeError, OSError):  # it is of a notebook
        by_file = ""
    return by_file, bytecode_name(cls), reference_name(cls)


def stored_name(root: Path, kind: str) -> str:
    """The name under which the workspace keeps the fits of the model's present code."""
    code, fits = code_of(kind), root / "fits"
    with locked(root / "locks" / "codes.lock"):
        aliases = read_aliases(fits)
        known = aliases.setdefault(kind, {})
        if code not in known.values() and (found := _new_aliases(root, kind, code, known)):
            known |= dict.fromkeys(found, code)
            keep_original(fits / _FILE)
            write_json(fits / _FILE, aliases)
    return next((alias for alias, meant in known.items() if meant == code), code)


def _new_aliases(root: Path, kind: str, code: str, known: dict[str, str]) -> list[str]:
    stored = "".join(path.read_text("utf-8", "replace") for path in root.glob("studies/*/study.json"))
    if code in stored or kind not in stored:
        return []
    by_file, by_bytecode, by_references = former_names(kind)
    for former in filter(None, (by_references, by_bytecode)):
        # A release that used this name may have tied older ones to it.
        tied = [alias for alias, meant in known.items() if meant == former]
        if tied:
            return tied
        if former in stored and former not in known:
            return [former]
    # A file's hash says nothing of the modules that the file imports, so it is tied to one code, once and for good.
    if by_file and by_file in stored and by_file not in known and _is_as_on_disk(kind, code):
        return [by_file]
    return []


def _is_as_on_disk(kind: str, code: str) -> bool:
    """Whether the loaded model is what its file would give."""
    module = named(kind).__module__
    if library_of(module) or module == "__main__":  # a script cannot be imported again, and has only just been read
        return True
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folder or os.curdir for folder in sys.path)}
    answer = subprocess.run([sys.executable, "-P", "-c", _ASK, kind], env=environment, capture_output=True, check=False)
    return code.encode() in answer.stdout
