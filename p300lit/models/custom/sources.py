"""The source files of a user's module and of the local modules that it imports, found by reading and not by running."""

import ast
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path

from p300lit.files import digest
from p300lit.models.custom.importing import library_of
from p300lit.models.custom.parsing import imports_in, without_docstrings


@dataclass
class Sources:
    files: dict[str, Path] = field(default_factory=dict)  # of local modules, by name
    parsed: dict[str, str] = field(default_factory=dict)  # a hash of each one's source, without comments and docstrings
    libraries: set[str] = field(default_factory=set)  # the top-level names of installed ones

    def edited(self) -> list[str]:
        """The files that have changed since they were loaded, as far as that is known."""
        return sorted(str(file) for name, file in self.files.items() if _as_loaded(name, file) != _content(file))


def sources_of(*modules: str) -> Sources:
    found, waiting = Sources(), list(modules)
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in found.files or top in ("", "__main__", "p300lit", *sys.stdlib_module_names):
            continue
        if "." in name:
            waiting.append(name.rpartition(".")[0])  # importing a module runs its package
        if _is_library(top):
            found.libraries.add(top)
        elif file := _file_of(name):
            found.files[name] = file
            found.parsed[name], imported = _parsed(_as_loaded(name, file))
            package = name if file.name == "__init__.py" else name.rpartition(".")[0]
            with suppress(ImportError):  # a relative import outside a package
                waiting.extend(resolve_name(one, package) for one in imported)
    return found


def _is_library(top: str) -> bool:
    if top in sys.modules:
        return library_of(top) is not None
    file = _file_of(top)
    return file is not None and not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


def _file_of(name: str) -> Path | None:
    spec = _spec_of(name)
    if spec and spec.origin and spec.origin.endswith(".py"):
        return Path(spec.origin)
    return None


def _spec_of(name: str) -> ModuleSpec | None:
    """None for a name that is no module, such as the class in `from layers import Block`."""
    parent = name.rpartition(".")[0]
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    if not parent:
        return find_spec(name)
    package = _spec_of(parent)
    folders = list(package.submodule_search_locations or []) if package else []
    return PathFinder.find_spec(name.rpartition(".")[2], folders)


def _as_loaded(name: str, file: Path) -> bytes:
    """The file as it was when this was first asked of the loaded module. A reload makes a new spec."""
    notes = vars(sys.modules[name].__spec__) if name in sys.modules else {}
    return notes.setdefault("p300lit_source", _content(file))


def _content(file: Path) -> bytes:
    return file.read_bytes() if file.is_file() else b""


@lru_cache(maxsize=1024)
def _parsed(source: bytes) -> tuple[str, list[str]]:
    """A hash of the source, and what it imports."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = without_docstrings(ast.parse(source))
    except SyntaxError:  # it is being edited
        return "", []
    return digest(ast.unparse(tree)), list(imports_in(tree))
