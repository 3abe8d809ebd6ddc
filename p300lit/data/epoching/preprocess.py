"""From a run's signal to epochs: filter, reference, window, resample and baseline."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import mne
import numpy as np
from scipy import ndimage
from scipy import signal as dsp

from p300lit.data.settings import Epoching
from p300lit.data.uniform import channels as electrodes
from p300lit.errors import UserError, listing
from p300lit.limits import require_memory

ANTI_ALIAS_ORDER = 8
_BYTES_AT_ONCE = 32 * 2**20


def epoch_times(epoching: Epoching) -> np.ndarray:
    """The seconds at which an epoch is sampled. The window includes its start and not its end."""
    assert epoching.sfreq is not None
    start, stop = epoching.window
    return start + np.arange(max(1, round((stop - start) * epoching.sfreq))) / epoching.sfreq


def rereference(signal: np.ndarray, channels: Sequence[str], epoching: Epoching) -> np.ndarray:
    """Subtract the reference from a signal whose last axes are (channels, samples)."""
    if epoching.reference is None:
        return signal
    if epoching.reference == "average":
        picks = list(range(len(channels)))
    elif epoching.reference == "mastoids":
        pair = electrodes.mastoids(channels)
        if not pair:
            raise UserError(
                "preprocess.reference: 'mastoids' needs M1 and M2, A1 and A2, or TP9 and TP10, but the "
                f"channels are {listing(channels, 64)}. Use 'average' or a list of channels."
            )
        picks = electrodes.pick(pair, channels, "The data")
    else:
        picks = electrodes.pick(epoching.reference, channels, "preprocess.reference: the data")
    return signal - signal[..., picks, :].mean(axis=-2, keepdims=True)


@lru_cache(maxsize=64)
def _butterworth(sfreq: float, low: float | None, high: float | None, order: int) -> dict[str, Any]:
    design = {"order": order, "ftype": "butter", "output": "sos"}
    return mne.filter.create_filter(None, sfreq, low, high, method="iir", iir_params=design, verbose="error")


def _iir(signal: np.ndarray, sfreq: float, low: float | None, high: float | None, order: int) -> np.ndarray:
    design = _butterworth(sfreq, low, high, order)
    return mne.filter.filter_data(signal, sfreq, low, high, method="iir", iir_params=design, verbose="error")


def _fir(signal: np.ndarray, sfreq: float, low: float | None, high: float | None, epoching: Epoching) -> np.ndarray:
    if not (epoching.taps and epoching.stopband and low and high):
        return mne.filter.filter_data(signal, sfreq, low, high, verbose="error")
    if not epoching.stopband[0] < low < high < epoching.stopband[1] < sfreq / 2:
        raise UserError(
            f"preprocess.stopband {list(epoching.stopband)} must lie outside the band {[low, high]} and below "
            f"{sfreq / 2:g} Hz. Change it, or set it to null."
        )
    # `taps` counts samples at the epochs' rate, so the filter lasts equally long at any recording rate.
    length = round(epoching.taps * sfreq / (epoching.sfreq or sfreq)) | 1
    edges = (0, epoching.stopband[0], low, high, epoching.stopband[1], sfreq / 2)
    return ndimage.convolve1d(signal, _least_squares_taps(length, edges, sfreq), axis=-1, mode="reflect")


@lru_cache(maxsize=16)
def _least_squares_taps(length: int, edges: tuple[float, ...], sfreq: float) -> np.ndarray:
    require_memory(8 * length**2, "Designing the filter", "Lower preprocess.taps.")
    taps = dsp.firls(length, edges, [0, 0, 1, 1, 0, 0], weight=[100, 1, 1], fs=sfreq)
    return taps - taps.mean()


def _filter(signal: np.ndarray, sfreq: float, epoching: Epoching) -> np.ndarray:
    """Zero-phase notch, band-pass and, before a drop in rate, anti-alias filters."""
    low, high = epoching.band or (None, None)
    if low and low >= sfreq / 2:
        raise UserError(f"preprocess.band starts at {low:g} Hz, above what {sfreq:g} samples a second hold.")
    high = high if high and high < sfreq / 2 else None
    if epoching.notch and epoching.notch + 1 < sfreq / 2:
        signal = _iir(signal, sfreq, epoching.notch + 1, epoching.notch - 1, 2)
    if low or high:
        fir = epoching.filter == "fir"
        if fir:
            signal = _fir(signal, sfreq, low, high, epoching)
        else:
            signal = _iir(signal, sfreq, low, high, epoching.order)
    if epoching.sfreq and epoching.sfreq < sfreq and (edge := anti_alias_edge(epoching)):
        signal = _iir(signal, sfreq, None, edge, ANTI_ALIAS_ORDER)
    return signal


def anti_alias_edge(epoching: Epoching) -> float | None:
    """The low-pass in Hz that goes before a drop in rate. None if the band ends below it."""
    if epoching.sfreq is None:
        return None
    high, edge = (epoching.band or (None, None))[1], 0.4 * epoching.sfreq
    return edge if high is None or high > edge else None


def band_warning(epoching: Epoching, rates: Sequence[float]) -> str | None:
    """Says what becomes of a band that recordings at these rates, or the epochs' own rate, cannot hold."""
    low, high = epoching.band or (None, None)
    assert epoching.sfreq is not None
    if epoching.sfreq < max(rates):
        top, cause = 0.4 * epoching.sfreq, f"epochs at {epoching.sfreq:g} Hz (preprocess.sfreq) are low-passed there"
    else:
        top, cause = min(rates) / 2, f"recordings at {min(rates):g} Hz hold no more"
    if low and low >= top:
        raise UserError(f"preprocess.band starts at {low:g} Hz, above the {top:g} Hz where it must end: {cause}.")
    if high is None or high <= top:
        return None
    warning = f"preprocess.band ends at {top:g} Hz and not at {high:g}, since {cause}."
    if epoching.sfreq >= max(rates):
        return warning
    return f"{warning} To keep more, set preprocess.sfreq to {min(2.5 * high, max(rates)):g}."


def _bridge_nans(signal: np.ndarray) -> np.ndarray:
    """Replace NaNs with straight lines, so that a filter does not spread them over the whole run."""
    if np.isfinite(signal).all():
        return signal
    rows, ticks = signal.reshape(-1, signal.shape[-1]).copy(), np.arange(signal.shape[-1])
    for row in rows:
        good = np.isfinite(row)
        row[~good] = np.interp(ticks[~good], ticks[good], row[good]) if good.any() else 0
    return rows.reshape(signal.shape)


def _sample(rows: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Each row's values at the positions `at`; cubic splines between samples, the edge beyond the ends."""
    at = np.clip(at, 0, rows.shape[-1] - 1)
    if np.allclose(at, np.rint(at), rtol=0, atol=1e-6):
        return rows[:, np.rint(at).astype(int)]
    return np.stack([ndimage.map_coordinates(row, at[None], order=3, mode="nearest") for row in rows])


def cut_epochs(signal: np.ndarray, sfreq: float, zero: np.ndarray, epoching: Epoching) -> np.ndarray:
    """Filter `signal` (rows, samples) and cut it at the samples `zero`, giving (flashes, rows, times).

    Each epoch is resampled from its own flash, so a change of rate adds no jitter to the onsets.
    """
    n_rows = max(_BYTES_AT_ONCE // max(signal[:1].nbytes, 1), 1)
    if len(signal) > n_rows:  # filters copy what they are given
        some = (signal[first : first + n_rows] for first in range(0, len(signal), n_rows))
        return np.concatenate([cut_epochs(rows, sfreq, zero, epoching) for rows in some], axis=1)
    signal = _filter(_bridge_nans(signal), sfreq, epoching)
    epochs = _sample(signal, zero[:, None] + epoch_times(epoching) * sfreq)
    if epoching.baseline:
        first, last = (round(edge * sfreq) for edge in epoching.baseline)
        quiet = zero[:, None] + np.arange(first, last + 1)  # both ends count, as in MNE
        epochs -= _sample(signal, quiet).mean(axis=-1, keepdims=True)
    return epochs.swapaxes(0, 1)


def cut_between_gaps(
    signal: np.ndarray, sfreq: float, zero: np.ndarray, epoching: Epoching, gaps: Sequence[int]
) -> np.ndarray:
    """`cut_epochs`, with each stretch between gaps filtered by itself."""
    if not gaps:
        return cut_epochs(signal, sfreq, zero, epoching)
    edges, stretch = [0, *gaps, signal.shape[-1]], np.searchsorted(gaps, zero, "right")
    epochs = np.zeros((len(zero), len(signal), len(epoch_times(epoching))))
    for k in np.unique(stretch):
        if edges[k + 1] - edges[k] > 1:
            in_stretch = stretch == k
            epochs[in_stretch] = cut_epochs(
                signal[:, edges[k] : edges[k + 1]], sfreq, zero[in_stretch] - edges[k], epoching
            )
    return epochs


def recut_epochs(epochs: np.ndarray, sfreq: float, tmin: float, epoching: Epoching) -> np.ndarray:
    """`cut_epochs` for data that is already (epochs, channels, times)."""
    rows = cut_epochs(epochs.reshape(-1, epochs.shape[-1]), sfreq, np.array([-tmin * sfreq]), epoching)
    return rows.reshape(*epochs.shape[:2], -1)


def unusable(
    signal: np.ndarray,
    sfreq: float,
    zero: np.ndarray,
    epoching: Epoching,
    bad: Sequence[tuple[int, int]],
    gaps: Sequence[int],
) -> np.ndarray:
    """Why each flash of a continuous signal gives no epoch; '' where it gives one."""
    first, stop = (zero + round(edge * sfreq) for edge in epoching.extent)
    length = signal.shape[-1]
    missing = np.r_[0, np.cumsum(~np.isfinite(signal).all(axis=0))]
    has_nan = missing[np.clip(stop, 0, length)] > missing[np.clip(first, 0, length)]
    broken = np.searchsorted(gaps, np.maximum(stop, zero + 1)) > np.searchsorted(gaps, np.minimum(first, zero), "right")
    marked = np.zeros(len(zero), bool)
    for start, end in bad:
        marked |= (first < end) & (stop > start)
    return np.select([(first < 0) | (stop > length), broken, has_nan, marked], ["edge", "gap", "nan", "bad"], "")
