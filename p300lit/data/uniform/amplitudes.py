"""How large a signal usually is, whatever its drift and artefacts."""

import numpy as np


def spread_by_second(signal: np.ndarray, sfreq: float) -> np.ndarray:
    """(seconds or epochs, channels): standard deviations, exactly 0 where the signal is constant."""
    if signal.ndim == 2:
        length = min(max(int(sfreq), 2), signal.shape[1])
        seconds = signal[:, : signal.shape[1] // length * length]
        signal = seconds.reshape(len(signal), -1, length).swapaxes(0, 1)
    sample = signal[:: len(signal) // 300 + 1]
    spreads = [(second - second[:, :1]).std(axis=1) for second in sample]  # all at once would copy the signal twice
    return np.reshape(spreads, sample.shape[:2])


def typical_amplitude(spread: np.ndarray) -> np.ndarray:
    """Each channel's usual spread while it is not flat, which drift and artefacts hardly touch."""
    return np.ma.median(np.ma.masked_where(~(spread > 0), spread), axis=0).filled(0)
