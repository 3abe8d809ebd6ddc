"""The same signal under two names, whatever the format. A copy on both sides of a split inflates every score.

Each flash gets a sketch: the amplitudes and phases of a few channels between 4 and 16 Hz. Those outlast a change of
unit, rate, precision or reference, a crop, and the usual filters.
"""

from collections import Counter

import numpy as np
import pandas as pd

from p300lit.data.uniform import channels as electrodes
from p300lit.data.uniform.recording import UniformRecording
from p300lit.errors import listing

_SECONDS = 0.56  # after the flash
_CYCLES = np.arange(2, 10)  # in that time
_LIKELIEST = ("Pz", "Cz", "Fz", "Oz")  # to be in a copy that has fewer channels
_CHANNELS = 6
# Correlations. By chance, flashes of real recordings reach about 0.94, and with one or two channels 0.994.
_ALIKE, _ALIKE_WITH_FEW_CHANNELS = 0.97, 0.998
_TREND_DEGREE = 3  # a settling amplifier's drift, which is the same in every run, is taken out as such a polynomial
_ARTEFACT = 4.0  # times the usual size
_FEWEST = 3  # flashes
_PAIRS = 10**8  # beyond these, only every so many flashes are looked for among all the others


class Sketches:
    """Collects the recordings' sketches, one at a time."""

    def __init__(self) -> None:
        self._channels: list[str] = []
        self._blocks: list[np.ndarray] = []  # each (flashes, channels, values)
        self._names: list[str] = []
        self._contents: list[str] = []

    def add(self, recording: UniformRecording) -> None:
        if not self._channels:
            self._channels = _spread(recording.channels)
        flashes = recording.flashes[~recording.flashes["duplicate"]]
        block = np.full((len(flashes), len(self._channels), 2 * len(_CYCLES)), np.nan, np.float32)
        for place, row in enumerate(electrodes.find(self._channels, recording.channels)):
            if row is not None:
                block[:, place] = _without_artefacts(_sketch(_after_flashes(recording, row, flashes), recording.sfreq))
        self._blocks.append(block)
        self._names.append(recording.item.name)
        self._contents.append(recording.item.content)

    def warnings(self, shared_channels: list[str]) -> list[str]:
        """Whole files that are the same are left to the check of their hashes."""
        places = [i for i, name in enumerate(self._channels) if name in shared_channels]
        if not places:
            return []
        sketches = _normalised(np.concatenate(self._blocks)[:, places])
        owner = np.repeat(np.arange(len(self._blocks)), list(map(len, self._blocks)))
        counts: Counter[tuple[str, ...]] = Counter()
        least = _ALIKE if len(places) > 2 else _ALIKE_WITH_FEW_CHANNELS
        for one, other in owner[_alike_pairs(sketches, least, len(self._blocks))]:
            names = tuple(sorted({self._names[one], self._names[other]}))
            if len(names) == 1 or self._contents[one] != self._contents[other]:
                counts[names] += 1
        copies = []
        for names, count in counts.most_common():
            if count >= _FEWEST:
                where = " and ".join(names) if len(names) == 2 else f"{names[0]} and itself"
                copies.append(f"{where} (at least {count:,} flashes)")
        if not copies:
            return []
        return [f"the same signal is in {listing(copies, 3)}; a copy on both sides of a split inflates every score"]


def _spread(channels: list[str]) -> list[str]:
    evenly = channels[:: max(len(channels) // _CHANNELS, 1)]
    likeliest = [name for name in _LIKELIEST if name in channels]
    return list(dict.fromkeys([*likeliest, *evenly]))[:_CHANNELS]


def _after_flashes(recording: UniformRecording, row: int, flashes: pd.DataFrame) -> np.ndarray:
    """One channel as (flashes, samples), with NaN where the recording has none."""
    length = recording.signal.shape[-1]
    offsets = np.arange(round(_SECONDS * recording.sfreq))
    if recording.tmin is None:
        samples = flashes["sample"].to_numpy(int)[:, None] + offsets
        values = recording.signal[row].take(samples, mode="clip")
    else:
        samples = round(-recording.tmin * recording.sfreq) + offsets
        values = recording.signal[flashes.index, row].take(samples, axis=1, mode="clip")
    return np.where((samples >= 0) & (samples < length), values, np.nan)


def _sketch(windows: np.ndarray, sfreq: float) -> np.ndarray:
    angle = 2 * np.pi * np.arange(windows.shape[1]) / sfreq / _SECONDS
    taper = 1 - np.cos(angle)
    waves = np.outer(angle, _CYCLES)
    # Weighted by frequency, since EEG grows weaker with it.
    basis = np.hstack([np.cos(waves) * _CYCLES, np.sin(waves) * _CYCLES]) * taper[:, None]
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, len(angle)), _TREND_DEGREE + 1))[0]
    basis -= trends @ trends.T @ basis
    with np.errstate(invalid="ignore"):
        steady = windows - windows[:, :1]  # exactly 0 for a flat one, which then matches nothing
        return steady @ basis / sfreq


def _without_artefacts(sketches: np.ndarray) -> np.ndarray:
    """One channel's sketches, with NaN for those that are far larger than usual. Artefacts are alike in any run."""
    sizes = np.linalg.norm(sketches, axis=1)
    measured = sizes[sizes > 0]
    if not len(measured):
        return sketches
    return np.where((sizes > _ARTEFACT * np.median(measured))[:, None], np.nan, sketches)


def _normalised(sketches: np.ndarray) -> np.ndarray:
    """Vectors whose products are correlations. They are 0 where a channel is flat or missing."""
    is_whole = (np.abs(sketches).max(axis=2) > 0).all(axis=1)
    sketches = np.where(is_whole[:, None, None], sketches, 0)
    if sketches.shape[1] > 2:
        sketches -= sketches.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(sketches, axis=2, keepdims=True) * np.sqrt(sketches.shape[1])
    sketches = np.divide(sketches, sizes, out=np.zeros_like(sketches), where=sizes > 0)
    return sketches.reshape(len(sketches), sketches.shape[1] * sketches.shape[2])


def _alike_pairs(sketches: np.ndarray, least: float, n_recordings: int) -> np.ndarray:
    """(pairs, 2): the rows of flashes that have the same signal."""
    count = len(sketches)
    step = max(1, min(count**2 // _PAIRS, count // (2 * _FEWEST * n_recordings)))
    probes = np.arange(0, count, step)
    pairs = [np.zeros((0, 2), int)]
    for rows in np.array_split(probes, len(probes) * count // 10**7 + 1):
        likeness = sketches[rows] @ sketches.T
        likeness[np.arange(len(rows)), rows] = 0
        is_copied = likeness.max(axis=1, initial=0) > least
        if is_copied.any():
            pairs.append(np.c_[rows, likeness.argmax(axis=1)][is_copied])
    return np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
