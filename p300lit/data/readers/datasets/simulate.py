"""Simulated continuous EEG. It exercises the pipeline and supports no claim about accuracy."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from p300lit.data.recording import Item, Recording, flash_events
from p300lit.data.settings import Data
from p300lit.data.speller import Speller
from p300lit.data.uniform.channels import positions
from p300lit.files import digest
from p300lit.limits import require_memory

CHANNELS = ["Fp1", "Fz", "C3", "Cz", "C4", "P3", "Pz", "P4", "O1", "O2"]
SPELLER = Speller.six_by_six("_", "columns-first")
REPETITIONS = 5
_BYTES_PER_SAMPLE = 48  # the signal, its spectrum and its parts
_NOT_OF_SIGNAL = {
    "subjects",
    "events",
    "name",
    "more",
    "idle",
    "delay",
}  # a new key belongs here, or it renames all fits
Gain = Callable[[np.ndarray], np.ndarray]


def items(data: Data) -> list[Item]:
    samples = (len(data.channels) or len(CHANNELS)) * data.flashes * (data.sfreq or 128.0)
    require_memory(_BYTES_PER_SAMPLE * samples, "A simulated run", "Lower data.flashes or data.sfreq.")
    return [
        Item(
            f"sim{n}",
            f"simulated subject sim{n}",
            digest(n, data.model_dump(exclude=_NOT_OF_SIGNAL)),
            partial(simulate, data, n),
        )
        for n in range(1, data.n_simulated_subjects + 1)
    ]


def simulate(data: Data, subject: int) -> Iterator[Recording]:
    """One subject's runs. Each is a session of its own, and the last is the test part."""
    channels, sfreq = data.channels or CHANNELS, data.sfreq or 128.0
    sites = positions(channels)
    person = np.random.default_rng([data.seed, subject])
    latency, width = person.uniform(0.30, 0.42), person.uniform(0.05, 0.08)
    size, alpha = data.amplitude * person.uniform(0.7, 1.3), person.uniform(9, 11.5)
    p300_map = _spread(sites, positions(["CPz"])[0] + person.normal(0, 0.15, 3), 0.6)
    back, eyes = _spread(sites, positions(["Oz"])[0], 0.7), _spread(sites, positions(["NFpz"])[0], 0.55)
    count = data.n_simulated_runs
    for run in range(1, count + 1):
        rng = np.random.default_rng([data.seed, subject, run])
        speller = data.paradigm == "speller"
        if speller:
            events = _speller_schedule(rng, data.flashes, sfreq)
        else:
            events = _oddball(rng, data.flashes, sfreq)
        n = int(events["sample"].iloc[-1] + 2 * sfreq)
        onset = events["sample"].to_numpy() / sfreq
        targets = onset[events["name"] == "Target"]
        jitter = rng.normal(0, 0.02, len(targets))
        blinks = rng.uniform(0, n / sfreq, rng.poisson(n / sfreq / 12))
        signal = _background(rng, sites, n, sfreq)
        signal += np.outer(back, 4 * _coloured(rng, 1, n, sfreq, lambda f: np.exp(-((f - alpha) ** 2)))[0])
        signal += np.outer(back, -2 * _bumps(onset + 0.17, 0.025, n, sfreq))
        signal += np.outer(p300_map, size * _bumps(targets + latency + jitter, width, n, sfreq))
        signal += np.outer(eyes, 160 * _bumps(blinks, 0.06, n, sfreq))
        ids = {"subject": f"sim{subject}", "session": str(run), "run": str(run)}
        ids["part"] = "test" if run == count > 1 else "train"
        yield Recording(
            signal, sfreq, list(channels), events, "uV", "simulated", ids=ids, speller=SPELLER if speller else None
        )


def _spread(sites: np.ndarray, centre: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-((sites - centre) ** 2).sum(axis=1) / (2 * width**2))


def _bumps(centres: np.ndarray, width: float, n: int, sfreq: float) -> np.ndarray:
    wave, reach = np.zeros(n), np.arange(-int(4 * width * sfreq), int(4 * width * sfreq) + 1)
    for centre in centres:
        at = round(centre * sfreq) + reach
        at = at[(at >= 0) & (at < n)]
        wave[at] += np.exp(-((at / sfreq - centre) ** 2) / (2 * width**2))
    return wave


def _coloured(rng: np.random.Generator, rows: int, n: int, sfreq: float, gain: Gain) -> np.ndarray:
    spectrum = np.fft.rfft(rng.standard_normal((rows, n))) * gain(np.fft.rfftfreq(n, 1 / sfreq))
    noise = np.fft.irfft(spectrum, n)
    return noise / noise.std(axis=1, keepdims=True)


def _background(rng: np.random.Generator, sites: np.ndarray, n: int, sfreq: float) -> np.ndarray:
    """1/f noise that neighbouring electrodes share, and a little of each electrode's own."""
    mixing = np.array([_spread(sites, site, 0.5) for site in sites])
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    pink = _coloured(rng, len(sites), n, sfreq, lambda f: np.maximum(f, 0.5) ** -0.5)
    return 9 * mixing @ pink + 2 * rng.standard_normal((len(sites), n))


def _oddball(rng: np.random.Generator, count: int, sfreq: float) -> pd.DataFrame:
    target = np.concatenate([rng.permutation(6) == 0 for _ in range(count // 6 + 1)])[:count]
    onset = 1 + np.cumsum(rng.uniform(0.9, 1.1, count))
    names = np.where(target, "Target", "NonTarget")
    return pd.DataFrame({"sample": np.rint(onset * sfreq).astype(int), "name": names})


def _speller_schedule(rng: np.random.Generator, count: int, sfreq: float) -> pd.DataFrame:
    length = 12 * REPETITIONS
    text = list(rng.choice(SPELLER.symbols, max(1, count // length)))
    stimulus = np.concatenate([rng.permutation(12) + 1 for _ in range(len(text) * REPETITIONS)])
    character = np.arange(len(stimulus)) // length
    onset = 2 + 0.175 * np.arange(len(stimulus)) + 2.5 * character
    label = SPELLER.labels(text, character, stimulus)
    events = flash_events(np.rint(onset * sfreq).astype(int), stimulus, label)
    return events.assign(name=np.where(label, "Target", "NonTarget"))
