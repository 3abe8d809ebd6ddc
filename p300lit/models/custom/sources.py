"""The source files of a user's module and of the local modules that it imports, found by reading and not by running."""

import ast
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.util import find_spec, resolve_name
from pathlib import Path

from p300lit.models.custom.importing import library_of


@dataclass
class Sources:
    files: dict[str, Path] = field(default_factory=dict)  # of local modules, by name
    libraries: set[str] = field(default_factory=set)  # the top-level names of installed ones


def sources_of(module: str) -> Sources:
    found, waiting = Sources(), [module]
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in found.files or top in ("__main__", "p300lit", *sys.stdlib_module_names):
            continue
        if "." in name:
            waiting.append(name.rpartition(".")[0])  # importing a module runs its package
        if _is_library(top):
            found.libraries.add(top)
        elif file := _file_of(name):
            found.files[name] = file
            waiting += _imported_by(name, file)
    return found


def _is_library(top: str) -> bool:
    if top in sys.modules:
        return library_of(top) is not None
    file = _file_of(top)
    return file is not None and not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


def _file_of(name: str) -> Path | None:
    """None for a name that is no module, such as the class in `from layers import Block`."""
    parent = name.rpartition(".")[0]
    if parent and not hasattr(sys.modules.get(parent), "__path__"):
        return None
    try:
        spec = find_spec(name)
    except ValueError:  # a module that was made in memory
        return None
    if spec and spec.origin and spec.origin.endswith(".py"):
        return Path(spec.origin)
    return None


def _imported_by(name: str, file: Path) -> Iterator[str]:
    package = name if file.name == "__init__.py" else name.rpartition(".")[0]
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError):  # it is being edited
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            yield origin
            yield from (f"{origin}.{alias.name}" for alias in node.names)
