"""MATLAB files of any version, for the readers that build on them."""

import math
import struct
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
from pymatreader import read_mat
from scipy.io import whosmat

from p300lit.errors import UserError
from p300lit.limits import require_memory

TRUNCATED = "the file is truncated. Copy it again."
_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_BYTES = {"double": 8, "single": 4, "int32": 4, "int16": 2, "sparse": 0}  # of one value


def variable_names(path: Path) -> set[str]:
    """The top-level names of a `.mat` file; none for any other file, or a damaged one."""
    if path.suffix.lower() != ".mat":
        return set()
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                return set(file)
        return {name for name, _, _ in whosmat(path)}
    except Exception:  # the reader that ends up with the file reports what is wrong with it
        return set()


def load(path: Path) -> dict[str, Any]:
    if _ends_early(path):
        raise UserError(TRUNCATED)
    require_memory(_claimed_bytes(path), "its variables", "Split the file, if it is not damaged.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return {name: value for name, value in read_mat(path).items() if not name.startswith("__")}
    except MemoryError:
        raise
    except Exception as error:  # the libraries report a bad file with errors of every type
        if "truncated file" in str(error):  # HDF5 compares the size with the one that it stored
            raise UserError(TRUNCATED) from error
        with path.open("rb") as file:
            if file.read(6) != b"MATLAB":
                raise UserError("it is not a MATLAB file. In MATLAB or Octave, save it with -v7.") from error
        raise


def _claimed_bytes(path: Path) -> int:
    """By the shapes in its headers. A compressed or sparsely stored variable can be far larger than its file."""
    sizes: list[int] = []
    with suppress(Exception):  # reading it tells what is wrong with it
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                file.visititems(lambda _, item: sizes.append(item.nbytes if isinstance(item, h5py.Dataset) else 0))
        else:
            sizes += [math.prod(shape) * _BYTES.get(kind, 1) for _, shape, kind in whosmat(path)]
    return sum(sizes)


def _ends_early(path: Path) -> bool:
    """Whether the file stops within its header, or before the end that a variable of version 5 states."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER)
        if len(header) < _HEADER:
            return b"MATLAB".startswith(header[:6])
        order, end = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(header[-4:]), _HEADER
        while order and end + 8 <= size:
            file.seek(end)
            kind, length = struct.unpack(f"{order}II", file.read(8))
            if kind not in (_MATRIX, _COMPRESSED):
                return False
            end += 8 + length
    return end > size
