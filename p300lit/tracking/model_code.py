"""The code that a logged model carries, and the requirements that it names, so that it loads on another machine."""

import io
import re
import shutil
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import p300lit
from p300lit.models.custom.sources import sources_of
from p300lit.tracking.shared_code import ARCHIVE

LOADER = "p300lit_model"
_LOADER_SOURCE = '''\
"""Loads this model with the p300lit that is installed, or else with the copy beside this file."""

import importlib.util
import pathlib
import sys

installed = importlib.util.find_spec("p300lit")
if installed is None or installed.origin is None:
    sys.path.append(str(pathlib.Path(__file__).with_name("p300lit.zip")))

from p300lit.tracking.pyfunc import _load_pyfunc
'''


def write_code(kinds: Iterable[str], folder: Path) -> list[str]:
    """Fill the folder with the loader, p300lit and the users' classes of these kinds. Returns the requirements."""
    folder.mkdir(parents=True)
    (folder / f"{LOADER}.py").write_text(_LOADER_SOURCE, encoding="utf-8")
    (folder / ARCHIVE).write_bytes(_package_archive())
    distributions = set(_dependencies())
    for module in {kind.partition(":")[0] for kind in kinds}:
        sources = sources_of(module)
        for name, file in sources.files.items():
            place = Path(*name.split("."))
            target = folder / (place / file.name if file.name == "__init__.py" else place.with_suffix(".py"))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
        distributions |= {
            distribution for library in sources.libraries for distribution in _distributions().get(library, [])
        }
    return sorted({pinned for name in distributions if (pinned := _pinned(name))})


@cache
def _package_archive() -> bytes:
    """No package index has p300lit. Python imports it from a zip file as it is."""
    package, content = Path(p300lit.__file__).parent, io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(package.rglob("*.py")):
            if file.relative_to(package).parts[0] not in ("api", "cli", "engine", "report", "sweep", "accelerator"):
                archive.write(file, file.relative_to(package.parent).as_posix())
    return content.getvalue()


@cache
def _dependencies() -> list[str]:
    always = (line for line in metadata.requires("p300lit") or [] if "extra ==" not in line)
    return [re.split(r"[^\w.-]", line)[0] for line in always]


@cache
def _distributions() -> dict[str, list[str]]:
    return dict(metadata.packages_distributions())


@cache
def _pinned(distribution: str) -> str | None:
    """Without a local label such as `+cpu`, which only the maker's own index knows."""
    with suppress(metadata.PackageNotFoundError):
        version = metadata.version(distribution).partition("+")[0]
        return f"{re.sub(r'[_.]', '-', distribution).lower()}=={version}"
    return None
