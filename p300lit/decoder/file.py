"""A decoder's file, as far as it can be read without importing its models."""

import zipfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from p300lit.errors import UserError
from p300lit.files import Arrays, DamagedFile, read_bundle

# Format 2 adds `others`, format 3 a `scope` that changes scores, and format 4 repair, headsets or a module's
# checkpoint. A file gets the lowest that gives its scores.
FORMAT = 4


def is_decoder_file(path: str | PathLike[str]) -> bool:
    """By its suffix, or else by its content."""
    if Path(path).suffix == ".p300":
        return True
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "scaler/centre.npy" in archive.namelist()


def read_decoder(path: str | PathLike[str]) -> tuple[dict[str, Any], Arrays]:
    if not Path(path).is_file():
        raise UserError(f"{path}: no such file.")
    try:
        header, arrays = read_bundle(Path(path))
        version = header["decoder_format"]
    except (DamagedFile, KeyError):
        raise UserError(f"{path}: not a p300lit decoder, or a damaged one. `p300lit train` makes one.") from None
    if version > FORMAT:
        raise UserError(f"{path}: the decoder has format {version}, and this release reads {FORMAT}. Upgrade p300lit.")
    return header, arrays


def stored_kinds(path: str | PathLike[str]) -> list[str]:
    """The kind of a decoder file's model, then those of its members. Imports nothing."""
    return kinds_in(read_decoder(path)[0])


def kinds_in(header: Mapping[str, Any]) -> list[str]:
    return [
        header["model"]["kind"],
        *(kind for member in (*header.get("members", []), *header.get("others", [])) for kind in kinds_in(member)),
    ]
