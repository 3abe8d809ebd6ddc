"""Signs that a recording, or our reading of it, is wrong."""

import numpy as np
from scipy import stats

from p300lit.data.uniform.amplitudes import spread_by_second, typical_amplitude
from p300lit.data.uniform.recording import UniformRecording
from p300lit.data.uniform.units import PLAUSIBLE
from p300lit.errors import counted, listing


def check_recording(recording: UniformRecording) -> list[str]:
    return [*recording.warnings, *_check_signal(recording), *_check_flashes(recording)]


def _check_signal(recording: UniformRecording) -> list[str]:
    found, names = [], np.array(recording.channels)
    if recording.signal.ndim == 2:
        series = recording.signal
    else:
        series = np.hstack(list(recording.signal))
    spread = spread_by_second(recording.signal, recording.sfreq)
    amplitude = typical_amplitude(spread)
    typical = float(np.median(amplitude))
    if recording.in_microvolts and not PLAUSIBLE[0] <= typical <= PLAUSIBLE[1]:
        found.append(f"a typical amplitude of {typical:.2g} µV is implausible for EEG; check the unit (--unit)")
    flat = amplitude <= 1e-3 * typical
    if flat.any():
        found.append(f"flat channels: {listing(names[flat])}; data.exclude leaves them out")
    stuck = ((spread == 0).mean(axis=0) > 0.1) & ~flat
    if stuck.any():
        share = (spread[:, stuck] == 0).mean()
        found.append(f"{listing(names[stuck])} are flat for {share:.0%} of the time, as when an amplifier saturates")
    if (~flat).sum() > 1:
        start = series.shape[1] // 4
        stretch = series[~flat, start : start + 20_000]
        steps = np.diff(np.where(np.isfinite(stretch), stretch, 0))
        limit = np.percentile(np.abs(steps), 99)
        with np.errstate(all="ignore"):
            alike = np.triu(np.corrcoef(np.clip(steps, -limit, limit)), 1) > 0.999
        if alike.any():
            pairs = (f"{a} and {b}" for a, b in names[~flat][np.argwhere(alike)])
            found.append(f"channels look bridged, since they carry the same signal: {listing(pairs, 5)}")
    return found


def _check_flashes(recording: UniformRecording) -> list[str]:
    found, table = [], recording.flashes
    duplicates = int(table["duplicate"].sum())
    if duplicates:
        found.append(f"{duplicates} duplicate events share a sample with another, and are dropped")
    rejected = int(table["rejected"].sum())
    if rejected:
        found.append(f"the file flags {counted(rejected, 'epoch')} as bad or rejected, and they are dropped")
    table = table[~table["idle"]]
    label = table["label"].to_numpy()
    targets, others = np.flatnonzero(label == 1), np.flatnonzero(label == 0)
    if bool(len(targets)) != bool(len(others)):
        found.append(f"one class only: {len(targets)} targets and {len(others)} non-targets")
    elif len(targets) > len(others) + 2 * np.sqrt(len(label)):
        found.append(f"more targets ({len(targets)}) than non-targets ({len(others)}); are they swapped?")
    if recording.tmin is None and min(len(targets), len(others)) >= 5:
        test = stats.ks_2samp(targets, others, method="asymp")
        if test.statistic > 0.4 and test.pvalue < 1e-4:
            found.append("the targets are bunched in one part of the recording, so drift can pass for a P300")
    if recording.speller and len(targets):
        characters = table[~table["duplicate"]].groupby("character")
        unclear = sum(
            recording.speller.attended(rows["stimulus"].to_numpy(), rows["label"].to_numpy()) is None
            for _, rows in characters
        )
        if unclear:
            found.append(f"the labels of {unclear} characters point to no single symbol; they are not scored")
    return found
