"""Each subject's mean responses, against a baseline before the flash, for the report's figures of the ERP."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p300lit.data import READING
from p300lit.data.description.survey import chosen_recordings
from p300lit.data.epoching.dataset import Dataset, cut_recording
from p300lit.data.epoching.preprocess import epoch_times
from p300lit.data.settings import Epoching, Preprocess
from p300lit.files import Arrays, DamagedFile, digest, read_bundle, write_bundle

_BEFORE, _RATE = 0.2, 100.0  # seconds of baseline; and Hz, which gives latencies in steps of 10 ms


@dataclass
class _Sums:
    """Of one subject's flashes, by class."""

    count: np.ndarray = field(default_factory=lambda: np.zeros(2))
    total: Any = 0.0
    squares: Any = 0.0

    def add(self, epochs: np.ndarray, labels: np.ndarray) -> None:
        classes = [epochs[labels == label] for label in (0, 1)]
        self.count += list(map(len, classes))
        self.total += np.array([of_class.sum(axis=0) for of_class in classes])
        self.squares += np.array([np.square(of_class).sum(axis=0) for of_class in classes])


def responses(dataset: Dataset, preprocess: Preprocess) -> tuple[dict[str, Any], Arrays]:
    """The `subjects`, `baseline` and `band`; and `mean` and its standard `error`, each (subjects, 2, channels, times).

    They have the study's filter and reference. Subjects who lack a class are left out.
    """
    epoching = _epoching(dataset, preprocess)
    is_kept = (dataset.events(preprocess)["dropped"] == "").to_numpy()
    path = dataset.cache / f"{digest(dataset.key, READING, epoching.plain(), is_kept)}.responses.npz"
    with suppress(DamagedFile):
        return read_bundle(path)
    sums = {subject: one for subject, one in _sums(dataset, epoching, is_kept).items() if one.count.min() > 0}
    times = epoch_times(epoching)
    shape = (len(sums), 2, len(dataset.survey.channels), len(times))
    counts = np.reshape([one.count for one in sums.values()], (len(sums), 2, 1, 1))
    mean = np.reshape([one.total for one in sums.values()], shape) / counts
    variance = np.maximum(np.reshape([one.squares for one in sums.values()], shape) / counts - mean**2, 0)
    error = np.where(counts > 1, np.sqrt(variance / np.maximum(counts - 1, 1)), np.nan)
    header = {"subjects": list(sums), "baseline": epoching.baseline, "band": epoching.band}
    arrays = {"mean": mean.astype(np.float32), "error": error.astype(np.float32), "counts": counts[..., 0, 0]}
    write_bundle(path, header, arrays | {"times": times})
    return read_bundle(path)


def without_pops(is_usable: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """The usable epochs that belong in an average, which one electrode pop of 30 mV would otherwise fill."""
    if not is_usable.any():
        return is_usable
    return is_usable & (peak <= 10 * np.median(peak[is_usable]))


def _epoching(dataset: Dataset, preprocess: Preprocess) -> Epoching:
    """As far as ready-cut epochs reach. Those that start at the flash have no baseline."""
    stated = dataset.adapt(preprocess.epoching)
    first, last = dataset.survey.span or (-np.inf, np.inf)
    start = max(-_BEFORE, round(first, 6))
    stop = max(stated.window[1], min(0.8, round(last, 6)))
    baseline = (start, 0.0) if start < 0 else None
    rate = min(_RATE, dataset.survey.rates[0])
    return stated.model_copy(update={"window": (start, stop), "baseline": baseline, "sfreq": rate})


def _sums(dataset: Dataset, epoching: Epoching, is_kept: np.ndarray) -> dict[str, _Sums]:
    sums: dict[str, _Sums] = defaultdict(_Sums)
    first = 0
    for recording in chosen_recordings(dataset.items, dataset.data, dataset.read):
        flashes = recording.flashes
        if flashes.empty:
            continue
        epochs, dropped = cut_recording(dataset.filled(recording), dataset.survey.channels, epoching)
        is_used = is_kept[first : first + len(flashes)] & (dropped == "")
        first += len(flashes)
        if not is_used.any():
            continue
        is_used = without_pops(is_used, np.abs(epochs).max(axis=(1, 2)))
        for subject in flashes["subject"].unique():
            rows = is_used & (flashes["subject"] == subject).to_numpy()
            sums[subject].add(epochs[rows], flashes["label"].to_numpy()[rows])
    return sums
