"""Epochs on disk: one float32 file for each way of cutting the data, opened as a memory map."""

import atexit
import gc
import logging
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.epoching.epochs import EVENT_COLUMNS, Epochs, Geometry
from p300lit.data.epoching.preprocess import epoch_times
from p300lit.data.settings import Epoching
from p300lit.data.speller import Speller
from p300lit.files import Arrays, DamagedFile, atomic, file_digest, read_bundle, write_bundle

log = logging.getLogger(__name__)


def table_arrays(events: pd.DataFrame) -> Arrays:
    numeric = events.select_dtypes("number")
    return {name: events[name].to_numpy(None if name in numeric else str) for name in events}


def arrays_table(arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame({name: arrays[name] for name in EVENT_COLUMNS})


def spellers_from(plain: Iterable[dict[str, Any] | None]) -> dict[int, Speller]:
    return {number: Speller.of(**speller) for number, speller in enumerate(plain) if speller}


@dataclass(frozen=True)
class Cached:
    """The epochs stored under `key`, with each one's peak amplitude."""

    key: str
    epochs: Epochs
    peak: np.ndarray
    epoching: Epoching
    reading: int | None  # of the readers that gave them


def write_epochs(
    folder: Path,
    key: str,
    header: dict[str, Any],
    events: pd.DataFrame,
    blocks: Iterable[tuple[np.ndarray, np.ndarray]],
) -> None:
    """Store blocks of (epochs, reasons to drop them). With `header['eog']`, the last channel is the EOG."""
    peaks, reasons = [], []
    if (folder / f"{key}.f32").exists():
        _unmap()
    with atomic(folder / f"{key}.f32") as file:
        for epochs, dropped in blocks:
            file.write(np.ascontiguousarray(epochs, "<f4").data)
            peaks.append(np.abs(epochs[:, : len(header["channels"])]).max(axis=(1, 2)))
            reasons.append(dropped)
    faults = np.concatenate(reasons)
    dropped = np.where(events["dropped"].isin(["", "idle"]) & (faults != ""), faults, events["dropped"])
    arrays = table_arrays(events.assign(dropped=dropped)) | {"peak": np.concatenate(peaks)}
    write_bundle(folder / f"{key}.npz", header | {"content": file_digest(folder / f"{key}.f32")}, arrays)


def open_epochs(folder: Path, key: str) -> Cached:
    """Raises `DamagedFile` unless both files are there and have their sizes."""
    return _open(folder, key, *_size_and_stamps(folder, key))


def open_checked_epochs(folder: Path, key: str) -> Cached:
    """`open_epochs` for a command's first use, which also reads the file through. Its workers need not again."""
    _check_content(folder, key, _size_and_stamps(folder, key)[1])
    return open_epochs(folder, key)


def _size_and_stamps(folder: Path, key: str) -> tuple[int, tuple]:
    """The stamps keep a file that was written again from being served from memory."""
    try:
        stats = [(folder / f"{key}{suffix}").stat() for suffix in (".f32", ".npz")]
    except FileNotFoundError as error:
        raise DamagedFile(error.filename) from error
    return stats[0].st_size, tuple((s.st_ino, s.st_mtime_ns) for s in stats)


@cache
def _check_content(folder: Path, key: str, stamps: tuple) -> None:
    """A file without a checksum is held to the peaks that were noted of its epochs."""
    path, expected = folder / f"{key}.f32", read_bundle(folder / f"{key}.npz")[0].get("content")
    if expected:
        is_whole = file_digest(path) == expected
    else:
        cached = open_epochs(folder, key)
        peaks = [np.abs(epoch).max() for epoch in cached.epochs.X]
        is_whole = np.allclose(peaks, cached.peak, equal_nan=True)
    if not is_whole:
        log.warning(f"{path} is damaged, so its epochs are not used. A study cuts them again from the recordings.")
        raise DamagedFile(str(path))


@lru_cache(maxsize=4)
def _open(folder: Path, key: str, size: int, stamps: tuple) -> Cached:
    header, arrays = read_bundle(folder / f"{key}.npz")
    epoching = Epoching(**header["cut"])
    geometry = Geometry(
        tuple(header["channels"]), len(epoch_times(epoching)), header["cut"]["sfreq"], epoching.window[0]
    )
    n_chans = len(geometry.channels)
    shape = (len(arrays["peak"]), n_chans + header["eog"], geometry.n_times)
    if size != 4 * np.prod(shape):
        raise DamagedFile(str(folder / f"{key}.f32"))
    # Copy-on-write, because torch wants writable arrays; nothing writes, so all processes share the pages.
    stored = np.asarray(np.memmap(folder / f"{key}.f32", "<f4", "c", shape=shape))
    eog = stored[:, -1] if header["eog"] else None
    epochs = Epochs(stored[:, :n_chans], arrays_table(arrays), geometry, spellers_from(header["spellers"]), eog)
    return Cached(key, epochs, arrays["peak"], epoching, header.get("reading"))


def _unmap() -> None:
    """Windows neither replaces nor deletes a file while it is mapped."""
    _open.cache_clear()
    gc.collect()


@contextmanager
def temporary_cache() -> Iterator[Path]:
    """If its files are still in use after the block, the folder goes when Python ends."""
    folder = Path(tempfile.mkdtemp(prefix="p300lit-"))
    try:
        yield folder
    finally:
        _remove(folder)
        if folder.exists():
            atexit.register(_remove, folder)


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if folder.exists():
        _unmap()
        shutil.rmtree(folder, ignore_errors=True)
