"""A quick LDA that says how well, when and where a sample of flashes tells targets from non-targets.

No high-pass filter is used, since it would smear a response over the time before the flash. Each window loses its
own mean instead, so its score rests on nothing outside it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, stats

from p300lit.data.epoching.preprocess import unusable
from p300lit.data.settings import Epoching
from p300lit.data.uniform import channels as electrodes
from p300lit.data.uniform.recording import UniformRecording

RATE = 20
REACH = (-0.7, 1.3)
WIDTH = 0.4
_FOLDS = 10


@dataclass(frozen=True)
class Separation:
    """Held-out results. `distance` is d', that between the classes in standard deviations; AUC saturates."""

    auc: np.ndarray
    distance: np.ndarray


def sample_times(span: list[float] | None) -> np.ndarray:
    """The times of `coarse_epochs`, within the span that ready-cut epochs cover."""
    times = np.arange(round(REACH[0] * RATE), round(REACH[1] * RATE) + 1) / RATE
    if span is None:
        return times
    return times[(times > span[0] - 0.01) & (times < span[1] + 0.01)]


def coarse_epochs(recording: UniformRecording, channels: list[str], times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smoothed epochs (flashes, channels, times) of the run's flashes, and which of them are whole."""
    picks = electrodes.pick(channels, recording.channels, f"{recording.item.origin}: it")
    if recording.tmin is None:
        zero = recording.flashes["sample"].to_numpy(int)
        whole = (
            unusable(recording.signal, recording.sfreq, zero, Epoching(window=REACH), recording.bad, recording.gaps)
            == ""
        )
        at = zero[:, None] + np.rint(times * recording.sfreq).astype(int)
    else:
        whole = np.isfinite(recording.signal).all(axis=(1, 2))[recording.flashes.index]
        at = np.rint((times - recording.tmin) * recording.sfreq).astype(int)
    at, rows = np.clip(at, 0, recording.signal.shape[-1] - 1), []
    for pick in picks:
        if recording.tmin is None:
            row = recording.signal[pick]
        else:
            row = recording.signal[recording.flashes.index, pick]
        row = np.where(np.isfinite(row), row, 0)
        for seconds in (0.05, 0.06):  # these two averages cancel 60 Hz and 50 Hz
            row = ndimage.uniform_filter1d(row, max(1, round(seconds * recording.sfreq)), mode="nearest")
        rows.append(row[..., at])
    return np.stack(rows, axis=1), whole


def windows(times: np.ndarray) -> list[tuple[float, float]]:
    """Windows a tenth of a second apart, and what ready-cut epochs have of the one that ends at the flash."""
    starts = np.arange(round(REACH[0] * 10), round((REACH[1] - WIDTH) * 10) + 1) / 10
    found = [(float(start), round(float(start) + WIDTH, 1)) for start in starts]
    found = [(start, stop) for start, stop in found if len(times) and times[0] <= start and stop <= times[-1]]
    if not found:
        if len(times) > 2:
            return [(float(times[0]), float(times[-1]))]
        return []
    if -WIDTH < times[0] <= -0.15:
        return [(float(times[0]), 0.0), *found]
    return found


def by_window(epochs: np.ndarray, label: np.ndarray, times: np.ndarray, spans: list[tuple[float, float]]) -> Separation:
    """One LDA on all channels for each window. Its covariance is a product of one over space and one over time."""
    scores = []
    for start, stop in spans:
        part = epochs[..., (times >= start) & (times <= stop)]
        part = _tamed(part - part.mean(axis=2, keepdims=True))
        n, channels, length = part.shape
        part = (part.reshape(-1, length) @ _whitener(part.reshape(-1, length), 0.1)).reshape(part.shape)
        rows = part.swapaxes(1, 2).reshape(-1, channels)
        scores.append(_held_out((rows @ _whitener(rows, 0.05)).reshape(n, -1), label))
    return _separation(np.array(scores), label)


def by_channel(epochs: np.ndarray, label: np.ndarray) -> Separation:
    """One LDA for each channel. The epoch's level counts too, since a channel may hold the label throughout."""
    level = epochs.mean(axis=2, keepdims=True)
    features = np.concatenate([_tamed(epochs - level), _tamed(level)], axis=2).swapaxes(0, 1)
    return _separation(
        np.array([_held_out(in_window @ _whitener(in_window, 0.02), label) for in_window in features]), label
    )


def _tamed(epochs: np.ndarray) -> np.ndarray:
    """Centred, with each channel on its own scale, and with artefacts clipped."""
    centred = epochs - np.median(epochs[:: len(epochs) // 100 + 1], axis=0)
    size = np.abs(centred).max(axis=2)
    # A channel that rests between rare pulses has no usual size, and rounding errors must not pass for one.
    scale = np.maximum(np.quantile(size, 0.75, axis=0), np.maximum(1e-6 * size.max(axis=0), 1e-30))
    clipped = np.clip(centred / scale[:, None], -2, 2)
    return clipped - clipped.mean(axis=0)


def _whitener(rows: np.ndarray, shrinkage: float) -> np.ndarray:
    """The covariance of both classes together gives LDA's direction too, and needs no labels."""
    power, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return axes / np.sqrt(np.maximum(power, 0) + shrinkage * power.mean() + 1e-12)


def _held_out(white: np.ndarray, label: np.ndarray) -> np.ndarray:
    """Scores from contiguous blocks, since neighbouring epochs share samples."""
    contrast = label - label.mean()
    edges = np.linspace(0, len(label), _FOLDS + 1).astype(int)
    blocks = [slice(a, b) for a, b in pairwise(edges)]
    total = contrast @ white
    return np.concatenate([white[block] @ (total - contrast[block] @ white[block]) for block in blocks])


def _separation(scores: np.ndarray, label: np.ndarray) -> Separation:
    targets, others = scores[:, label == 1], scores[:, label == 0]
    n, m = targets.shape[1], others.shape[1]
    auc = (stats.rankdata(scores, axis=1)[:, label == 1].mean(axis=1) - (n + 1) / 2) / m
    spread = np.sqrt((n * targets.var(axis=1) + m * others.var(axis=1)) / (n + m))
    return Separation(auc, (targets.mean(axis=1) - others.mean(axis=1)) / (spread + 1e-12))
