"""Features that several models share."""

import numpy as np

from p300lit.limits import require_memory


def window_means(n_times: int, count: int) -> np.ndarray:
    """The matrix (n_times, count) that averages equal windows. A sample on a border counts for both sides."""
    require_memory(32 * n_times * count, "The frames", "Lower frames or preprocess.sfreq.")
    edges, start = np.linspace(0, n_times, count + 1), np.arange(n_times)[:, None]
    share = np.clip(np.minimum(start + 1, edges[1:]) - np.maximum(start, edges[:-1]), 0, None)
    return share / share.sum(axis=0)


def count_frames(n_times: int, sfreq: float, frames: int | None, rate: float = 25) -> int:
    return frames or min(n_times, max(1, round(n_times / sfreq * rate)))


def frame_means(n_times: int, sfreq: float, frames: int | None, rate: float = 25) -> np.ndarray:
    """`window_means` with `frames` windows, or else with `rate` of them a second."""
    return window_means(n_times, count_frames(n_times, sfreq, frames, rate))


def flat(X: np.ndarray) -> np.ndarray:
    return X.reshape(len(X), -1)


def spread(features: np.ndarray) -> np.ndarray:
    """Each feature's standard deviation, or 1 for a constant one."""
    deviation = features.std(axis=0)
    return np.where(deviation > 1e-9 * deviation.max(), deviation, 1.0)
