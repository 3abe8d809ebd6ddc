"""Samples that were not measured: NaN, and the zeros with which recorders fill a loss."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from p300lit.data.uniform.amplitudes import spread_by_second, typical_amplitude
from p300lit.errors import counted, listing

_SHORTEST = 0.1  # seconds; real signal does not stand still on all channels for so long


def nan_warnings(signal: np.ndarray, channels: Sequence[str]) -> list[str]:
    is_missing = ~np.isfinite(signal)
    if not is_missing.any():
        return []
    by_channel = np.moveaxis(is_missing, -2, 0).reshape(len(channels), -1).any(axis=1)
    names = listing(np.array(channels)[by_channel])
    return [f"{is_missing.sum()} samples are NaN or infinite, in {names}; epochs that hold one are dropped"]


def blank_zeros(signal: np.ndarray, sfreq: float, bad: Sequence[tuple[int, int]]) -> list[str]:
    """Put NaN in place of the stretches in which all channels are 0, and return warnings. `bad` spans are known.

    A signal that stands still at another level, as a saturated amplifier's does, is only warned of.
    """
    is_still = _still_stretches(signal, sfreq)
    for first, last in bad:
        is_still[..., max(first, 0) : last + 1] = False
    if not is_still.any():
        return []
    # A format that stores scaled whole numbers may have none for exactly 0.
    almost_zero = 0.1 * np.median(typical_amplitude(spread_by_second(signal, sfreq)))
    is_zero = is_still & (np.abs(signal).max(axis=-2) <= almost_zero)
    affected = is_zero if signal.ndim == 2 else is_zero.any(axis=-1)
    if affected.mean() > 0.5:  # padding, or a signal without noise
        return []
    if not is_zero.any():
        return ["at times all channels are flat, as when an amplifier saturates or stalls; those epochs are kept"]
    np.copyto(signal, np.nan, where=is_zero[..., None, :])
    return [f"all channels are flat at 0 {_where(is_zero, sfreq)}; the epochs that touch this are dropped"]


def _still_stretches(signal: np.ndarray, sfreq: float) -> np.ndarray:
    """For each sample, whether it is in a stretch in which no channel changes."""
    repeats = np.zeros((*signal.shape[:-2], signal.shape[-1]), bool)
    repeats[..., 1:] = (signal[..., 1:] == signal[..., :-1]).all(axis=-2)
    if not repeats.any():
        return repeats
    shortest = np.ones((1,) * (repeats.ndim - 1) + (max(round(_SHORTEST * sfreq), 4),), bool)
    is_still = ndimage.binary_opening(repeats, shortest)
    is_still[..., :-1] |= is_still[..., 1:].copy()  # the first sample of a stretch repeats none
    return is_still


def _where(stretches: np.ndarray, sfreq: float) -> str:
    if stretches.ndim == 2:
        return f"in {counted(int(stretches.any(axis=1).sum()), 'epoch')}"
    return f"for {stretches.sum() / sfreq:.1f} s, first at {stretches.argmax() / sfreq:.1f} s"
