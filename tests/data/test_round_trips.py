"""A seeded recording, with a crop, a gap and codes of its own, gives back its flashes in every format."""

from dataclasses import dataclass

import format_writers as write
import mne
import numpy as np
import pandas as pd
import pytest
from format_writers import NAMES, RATE, line, stream
from reading import read
from scipy.io import savemat

import p300lit

LENGTH = 30 * RATE


@dataclass
class Planted:
    signal: np.ndarray
    at: np.ndarray  # of all events: targets, non-targets, and a third kind
    codes: np.ndarray
    kinds: list[int]
    held: int
    gap: int  # at the edge of an EDF record
    pause: float
    cropped: int

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        held, gap = int(rng.integers(1, 10)), RATE * int(rng.integers(8, 22))
        at = 100 + np.cumsum(rng.integers(20, 110, 50))
        at = at[(at < LENGTH - 150) & (np.abs(at - gap) > 12)]
        kinds = (rng.choice(255, 3, replace=False) + 1).tolist()
        codes = rng.choice(kinds, len(at), p=[0.25, 0.6, 0.15])
        signal = rng.normal(0, 10, (4, LENGTH)).round(1)
        return cls(signal, at, codes, kinds, held, gap, rng.integers(2, 400) / 4, int(rng.integers(0, 5000)))

    @property
    def line(self):
        return line(self.codes, self.at, self.held)

    @property
    def clock(self):
        return np.arange(LENGTH) / RATE + self.pause * (np.arange(LENGTH) >= self.gap)

    @property
    def eeg(self):
        return [(name, "uV", 0.1, row) for name, row in zip(NAMES, self.signal, strict=True)]

    def raw(self, words=True, **lines):
        made = write.raw(self.signal, words=self.codes if words else None, at=self.at, first=self.cropped, **lines)
        made.annotations.append(made.first_time + self.gap / RATE, 0, "BAD boundary")
        return made


def split_fif(p, path):
    write.fif(path / "sub-1_eeg.fif", p.raw(False, STI=p.line), split_size=2**20 + 50_000, split_naming="bids")
    return path


def fif_with_events(p, path):
    mne.write_events(path.with_name("a-eve.fif"), np.c_[p.at + p.cropped, 0 * p.at, p.codes])
    return write.fif(path, p.raw(False))


def edf(p, path):
    return write.edf(path, marks=list(zip(p.clock[p.at], p.codes, strict=True)), starts=p.clock[::RATE], eeg=p.eeg)


def bdf(p, path):
    resumed = 2**16 * ((np.arange(LENGTH) - p.gap) // 64 == 0)
    return write.edf(path, [("Status", "", 1, p.line + resumed)], eeg=p.eeg)


def brainvision(p, path):
    marks = [("Stimulus", f"S{code:3}", at, 1) for at, code in zip(p.at, p.codes, strict=True)]
    return write.brainvision(path, p.signal, [("New Segment", "", 0, 1), *marks, ("New Segment", "", p.gap, 1)])


def eeglab(p, path):
    events = [{"type": str(code), "latency": at + 1.0} for at, code in zip(p.at, p.codes, strict=True)]
    events = sorted([*events, {"type": "boundary", "latency": p.gap + 0.5}], key=lambda event: event["latency"])
    return write.eeglab(path, events, p.signal, "fdt" if path.suffix == ".set" else "nested")


def xdf(p, path):
    channels, half = [(name, "microvolts", "EEG") for name in NAMES], len(p.at) // 2
    eeg = stream("amp", "EEG", p.signal.T, 500 + p.clock, RATE, channels, offset=p.cropped)
    parts = (slice(half), slice(half, None))
    return write.xdf(
        path, eeg, *(stream("m", "Markers", p.codes[i].astype(str), 500 + p.clock[p.at[i]]) for i in parts)
    )


def table(p, path):
    return write.csv(path, p.signal, time=1.7e9 + p.clock, Marker=np.where(p.line, p.line, np.nan))


def table_with_events(p, path):
    pd.DataFrame({"timestamp": 1.7e9 + p.clock[p.at], "code": p.codes}).to_csv(
        path.with_name("b_events.csv"), index=False
    )
    return write.csv(path, p.signal, time=1.7e9 + p.clock)


def bids(p, path):
    rows = {"onset": np.r_[p.at, p.gap] / RATE, "value": [*p.codes, "boundary"], "sample": np.r_[p.at, p.gap]}
    return write.bids(path, signal=p.signal, **rows)


def arrays(p, path):
    variables = {"eeg": p.signal, "trig": p.line, "fs": RATE, "channels": NAMES}
    savemat(path, variables) if path.suffix == ".mat" else np.savez(path, **variables)
    return path


WITH_GAPS = {
    "in memory": lambda p, path: p.raw(),
    "notes_raw.fif": lambda p, path: write.fif(path, p.raw()),
    "split": split_fif,
    "a_raw.fif": fif_with_events,
    "a.edf": edf,
    "a.bdf": bdf,
    "a.vhdr": brainvision,
    "a.set": eeglab,
    "eeglab.mat": eeglab,
    "a.xdf": xdf,
    "a.csv": table,
    "b.csv": table_with_events,
    "bids": bids,
}
FORMATS = WITH_GAPS | {"a.mat": arrays, "a.npz": arrays}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("seed", range(6))
def test_the_same_flashes_come_back(tmp_path, name, seed):
    planted = Planted.draw(seed)
    given, options = (
        FORMATS[name](planted, tmp_path / name),
        dict(zip(("target", "nontarget"), planted.kinds, strict=False)),
    )
    is_flash = planted.codes != planted.kinds[2]
    at, labels = planted.at[is_flash], planted.codes[is_flash] == planted.kinds[0]
    run = read(given, **options)
    np.testing.assert_array_equal(run.flashes[["sample", "label"]].T, [at, labels])
    np.testing.assert_allclose(run.signal, planted.signal, atol=1e-3)
    assert run.gaps == [planted.gap] * (name in WITH_GAPS)
    epochs = p300lit.read(given, {"band": None, "sfreq": None, "window": [0, 0.5]}, **options)
    whole = [sample for sample in at if name not in WITH_GAPS or not sample < planted.gap < sample + 64]
    np.testing.assert_allclose(epochs.X, [planted.signal[:, sample : sample + 64] for sample in whole], atol=1e-3)
