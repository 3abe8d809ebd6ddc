"""Keeping the fits of a workspace that names a user's model by the hash of its file."""

import os
import subprocess
import sys
import traceback
from pathlib import Path

from p300lit.files import write_json
from p300lit.models.custom.code import code_of, file_code
from p300lit.models.custom.importing import library_of
from p300lit.models.custom.names import named
from p300lit.tracking.workspace import Workspace
from p300lit.training.fits import FitStore
from p300lit.training.launch import import_path

_ASK = "import sys; from p300lit.models.custom.code import code_of; print(code_of(sys.argv[1]))"


def stored_name(workspace: Workspace, store: FitStore, kind: str) -> str:
    """The name under which this workspace keeps the fits of the model's present code.

    A file's hash is tied to one code, once and for good, since it says nothing of the modules that the file imports.
    """
    code = code_of(kind)
    with workspace.lock("codes"):
        codes = store.codes()
        own = codes.setdefault(kind, {})
        if (old := file_code(kind)) and old not in own and code not in own.values():
            stored = "".join(path.read_text("utf-8", "replace") for path in workspace.studies.glob("*/study.json"))
            if old in stored and code not in stored and _is_as_on_disk(kind, code):
                own[old] = code
                write_json(store.codes_path, codes)
    return next((old for old, new in own.items() if new == code), code)


def _is_as_on_disk(kind: str, code: str) -> bool:
    """Whether the loaded model is what its file would give."""
    module = named(kind).__module__
    if library_of(module):
        return True
    if module == "__main__":  # a script cannot be imported again, but its own code is still running
        main = sys.modules[module]
        script = compile(Path(main.__file__ or "").read_bytes(), module, "exec", dont_inherit=True)
        return any(frame.f_code == script for frame, _ in traceback.walk_stack(sys._getframe()))
    environment = os.environ | {"PYTHONPATH": import_path()}
    answer = subprocess.run([sys.executable, "-P", "-c", _ASK, kind], env=environment, capture_output=True, check=False)
    return code.encode() in answer.stdout
