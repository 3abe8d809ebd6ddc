"""Content hashes, atomic writes and locks: what lets stored work survive a crash."""

import errno
import hashlib
import itertools
import json
import logging
import math
import os
import re
import sys
import tempfile
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
from filelock import FileLock, Timeout

from p300lit.errors import RetryableError
from p300lit.limits import TooLarge, require_memory

log = logging.getLogger(__name__)
T = TypeVar("T")
Arrays = dict[str, np.ndarray]
PARTIAL, DAMAGED = ".partial", ".damaged"
WINDOWS = os.name == "nt"
QUIET_WAIT = 10.0  # seconds for which a lock is awaited without a word
_SIGNS_OF_DAMAGE = (
    FileNotFoundError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    TooLarge,
)


class DamagedFile(RetryableError):
    """A stored file is absent, cut short or not ours."""

    def __str__(self) -> str:
        return f"{self.args[0]} is missing or damaged. Run the study again to restore it."


def digest(*parts: Any) -> str:
    """A short name for plain data and arrays that is the same in every process."""

    def plain(value: Any) -> Any:
        array = np.ascontiguousarray(value)
        if array.dtype.hasobject:
            raise TypeError(f"cannot hash {type(value).__name__}")
        return [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=plain).encode()).hexdigest()[:24]


def seed_from(*parts: Any) -> int:
    """An independent 31-bit seed for each distinct list of parts."""
    return int(digest(*parts), 16) % 2**31


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


def safe_name(name: str) -> str:
    """A file name that stands for `name` alone, on any file system."""
    slug = re.sub(r"[^a-z0-9_-]+", "-", name.lower()).strip("-")[:60]
    if WINDOWS and re.fullmatch(r"con|prn|aux|nul|(com|lpt)[0-9]", slug):  # devices there, with any ending
        slug += "_"
    if slug == name:
        return name
    return f"{slug or 'x'}.{digest(name)[:8]}"


def _patiently(action: Callable[[], T]) -> T:
    """Windows refuses to replace a file that is being read or scanned, and to read one that is being replaced."""
    for attempt in range(10 if WINDOWS else 0):
        with suppress(PermissionError):
            return action()
        time.sleep(0.005 * 2**attempt)
    return action()


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _patiently(lambda: partial.replace(path))
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, ensure_ascii=False))


def read_json(path: Path) -> Any:
    """The file's value, or None where it is absent or damaged."""
    try:
        return json.loads(_patiently(path.read_bytes))
    except (FileNotFoundError, ValueError):
        return None


def write_bundle(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Store plain data and arrays in one `.npz` archive, without pickles."""
    members = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_arrays(file: BinaryIO) -> Arrays:
    """The arrays of an `.npz` archive. One whose header claims more than the archive holds is a `ValueError`."""
    with zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        require_memory(unpacked, "its arrays", "Split the file, if it is not damaged.")
        members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
        return {member.filename.removesuffix(".npy"): _read_array(archive, member) for member in members}


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except MemoryError:
            file.seek(0)
            if np.lib.format.read_magic(file) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(file)
            if math.prod(shape) * dtype.itemsize <= member.file_size:
                raise
            raise ValueError(f"'{member.filename}' claims the shape {shape}, and holds far less") from None


def read_bundle(path: Path) -> tuple[dict[str, Any], Arrays]:
    try:
        with _patiently(lambda: path.open("rb")) as file:
            arrays = read_arrays(file)
        return json.loads(arrays.pop("header").tobytes()), arrays
    except _SIGNS_OF_DAMAGE as error:
        raise DamagedFile(str(path)) from error


def nest(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    start = f"{prefix}/"
    return {name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)}


def _require_locks(folder: Path) -> None:
    """Without `flock`, filelock turns to marker files, which outlive a crash and cannot show who is alive."""
    if sys.platform == "win32":
        return
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP):
                raise
            raise RetryableError(
                f"{folder}: this file system cannot lock files (flock: {error.strerror}). Put the workspace and "
                "TMPDIR on one that can, or have it mounted with locks, as with Lustre's option 'flock'."
            ) from None


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Exclude other threads and processes. The system frees the lock when its holder dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _require_locks(path.parent)
    lock, wait = FileLock(path), QUIET_WAIT
    while not lock.is_locked:
        try:
            lock.acquire(timeout=wait, poll_interval=0.01)
        except Timeout:
            if not _is_open_here(path):
                log.warning(f"Waiting for another process, which holds {path}. If it is suspended or stuck, end it.")
                wait = 60 * QUIET_WAIT
    try:
        yield
    finally:
        lock.release()


def _is_open_here(path: Path) -> bool:
    """Whether another thread of this process holds the lock."""
    import psutil

    return any(Path(file.path) == path.resolve() for file in psutil.Process().open_files())


def is_locked(path: Path) -> bool:
    if not path.exists():
        return False
    _require_locks(path.parent)
    try:
        # The short wait tells a holder from someone who is only asking, as we are.
        with FileLock(path).acquire(timeout=0.03, poll_interval=0.005):
            return False
    except Timeout:
        return True


def set_aside(path: Path) -> Path:
    """Rename a damaged file, so that a new one can take its place. No earlier such file is replaced."""
    names = (f"{path.name}{DAMAGED}{f'-{number}' if number > 1 else ''}" for number in itertools.count(1))
    kept = next(path.with_name(name) for name in names if not path.with_name(name).exists())
    path.rename(kept)
    return kept


def twin_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.copy")


def write_twice(path: Path, value: Any) -> None:
    """For JSON that nothing else could rebuild."""
    write_json(twin_of(path), value)
    write_json(path, value)


def read_either(path: Path) -> Any:
    """What `write_twice` wrote, if one of the two files is whole."""
    return read_json(path) or read_json(twin_of(path))


def fit_file(folder: Path, key: str, part: str) -> Path:
    return folder / key[:2] / f"{key}.{part}.npz"


class Ledger:
    """A file of keys that only grows. A line that a kill has cut short names nothing that exists."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def keys(self) -> set[str]:
        return set(self.path.read_text("ascii", "replace").split()) if self.path.exists() else set()

    def add(self, *keys: str) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="ascii") as file:
            file.write(f"\n{' '.join(keys)}")
