"""Importing a user's modules, and telling them from installed libraries."""

import importlib
import sys
import sysconfig
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from p300lit.files import read_json

_STANDARD = Path(sysconfig.get_path("stdlib"))


class _StudyFolder(str):
    """An entry of `sys.path` that a study has put there."""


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
    installed = _distribution(root, top)
    if installed:
        origin = read_json(installed / "direct_url.json") or {}
        if "dir_info" in origin or "vcs_info" in origin:  # installed from a checkout, whose version says little
            return None
        return installed.stem.lower().partition("+")[0]
    if {"site-packages", "dist-packages"} & set(path.parts):
        version = getattr(sys.modules.get(top), "__version__", None)
        return version and f"{top}-{version}"
    if top in sys.stdlib_module_names and path.resolve().is_relative_to(_STANDARD.resolve()):
        return "python"
    return None


@cache
def _distribution(root: Path, top: str) -> Path | None:
    for stored in sorted(root.glob("*.dist-info/RECORD"), key=lambda p: (not p.parent.name.startswith(f"{top}-"), p)):
        files = b"\n" + stored.read_bytes()
        if any(f"\n{top}{end}".encode() in files for end in "/."):
            return stored.parent
    return None


def import_users(name: str) -> ModuleType:
    if name not in sys.modules:
        importlib.invalidate_caches()  # its file may be newer than Python's list of the folder
    return importlib.import_module(name)


def look_beside(folder: Path) -> None:
    """Let a study's folder be imported from, ahead of other studies' folders and of what came from them."""
    usual = [entry for entry in sys.path if not isinstance(entry, _StudyFolder)]
    if str(folder) in usual:
        return
    others = [entry for entry in sys.path if isinstance(entry, _StudyFolder) and entry != str(folder)]
    for other in others:
        names = [name for name, module in list(sys.modules.items()) if _came_from(module, name, other)]
        if any(PathFinder.find_spec(name, [str(folder)]) for name in names if "." not in name):
            for name in names:
                del sys.modules[name]
    sys.path[:] = [*usual, _StudyFolder(folder), *others]


def _came_from(module: ModuleType, name: str, folder: str) -> bool:
    spec = getattr(module, "__dict__", {}).get("__spec__")
    place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
    if not (isinstance(place, str) and place.startswith(folder)):
        return False
    top = Path(folder, name.partition(".")[0])
    return place == f"{top}.py" or Path(place).is_relative_to(top)
