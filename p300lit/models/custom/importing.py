"""Importing a user's modules, and telling them from installed libraries."""

import importlib
import sys
import sysconfig
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from p300lit.files import file_digest, read_json

_STANDARD = Path(sysconfig.get_path("stdlib"))
_study_folders: list[str] = []  # those that were put on sys.path, the latest first
_sources: dict[str, tuple[ModuleSpec | None, str]] = {}  # for each file, the import that read it, and its hash then


def library_of(module: str | None) -> str | None:
    """The name and version of the library that a loaded module belongs to; None for the user's own."""
    top = (module or "").partition(".")[0]
    if top == "p300lit":  # as for our own models, `arithmetic` says when fits change
        return top
    if top == "__main__":
        return None
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    if not isinstance(file, str) or not Path(file).is_absolute():
        package = sys.modules.get(top)
        file = getattr(package, "__file__", None) or next(iter(getattr(package, "__path__", ())), None)
    if file is None:
        return "python" if top in sys.stdlib_module_names else None
    return _library_at(file, top)


@cache
def _library_at(file: str, top: str) -> str | None:
    path = Path(file)
    root = next((part.parent for part in (path, *path.parents) if part.name.partition(".")[0] == top), path.parent)
    if installed := _distribution(root, top):
        origin = read_json(installed / "direct_url.json") or {}
        if "dir_info" in origin or "vcs_info" in origin:  # installed from a checkout, whose version says little
            return None
        return installed.stem.lower().partition("+")[0]
    if {"site-packages", "dist-packages"} & set(path.parts):
        version = getattr(sys.modules.get(top), "__version__", None)
        return version and f"{top}-{version}"
    return "python" if top in sys.stdlib_module_names and path.resolve().is_relative_to(_STANDARD.resolve()) else None


@cache
def _distribution(root: Path, top: str) -> Path | None:
    for stored in sorted(root.glob("*.dist-info/RECORD"), key=lambda p: (not p.parent.name.startswith(f"{top}-"), p)):
        files = b"\n" + stored.read_bytes()
        if any(f"\n{top}{end}".encode() in files for end in "/."):
            return stored.parent
    return None


class _FromSource(SourceFileLoader):
    """Python trusts a .pyc file after an edit that keeps the source's size and second. This loader reads none."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class _Finder:
    """Gives that loader to the user's modules that a model imports, and to the same ones when they are reloaded."""

    def __init__(self) -> None:
        self.importing = 0
        self.known: set[str] = set()

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not (self.importing or name in self.known):
            return None
        spec = PathFinder.find_spec(name, path, target)
        if not (spec and spec.origin and type(spec.loader) is SourceFileLoader):
            return None
        if {"site-packages", "dist-packages"} & set(Path(spec.origin).parts) or name.startswith("p300lit."):
            return None
        if _library_at(spec.origin, name.partition(".")[0]):
            return None
        spec.loader = _FromSource(name, spec.origin)
        return spec


_finder = _Finder()


def import_users(name: str) -> ModuleType:
    if _finder not in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _finder)
    if name not in sys.modules:
        importlib.invalidate_caches()
    _finder.importing += 1
    try:
        return importlib.import_module(name)
    finally:
        _finder.importing -= 1


def edited_file(name: str) -> str | None:
    """The file of a user's module, if it has changed since this was first asked of the module as it is loaded."""
    module = sys.modules.get(name)
    file = getattr(module, "__file__", None)
    if not (module and file and name != "__main__"):
        return None
    _finder.known.add(name)
    now = file_digest(Path(file)) if Path(file).is_file() else ""
    if file not in _sources or _sources[file][0] is not module.__spec__:
        _sources[file] = module.__spec__, now
    return None if _sources[file][1] == now else file


def look_beside(folder: Path) -> None:
    """Let a study's folder be imported from, ahead of other studies' folders and of what came from them."""
    own = str(folder)
    if own in sys.path and own not in _study_folders:
        return
    for other in (other for other in _study_folders if other != own):
        names = [name for name, module in list(sys.modules.items()) if _came_from(module, name, other)]
        if any(PathFinder.find_spec(name, [own]) for name in names if "." not in name):
            for name in names:
                del sys.modules[name]
    _study_folders[:] = [own, *(other for other in _study_folders if other != own and other in sys.path)]
    sys.path[:] = [entry for entry in sys.path if entry not in _study_folders] + _study_folders


def _came_from(module: ModuleType, name: str, folder: str) -> bool:
    spec = getattr(module, "__dict__", {}).get("__spec__")
    place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
    if not (isinstance(place, str) and place.startswith(folder)):
        return False
    top = Path(folder, name.partition(".")[0])
    return place == f"{top}.py" or Path(place).is_relative_to(top)
