"""Our own overhead, and how time and memory grow with trials, epochs, recordings and people. All data is simulated.

python benchmarks/scale.py [--only trials epochs recordings people workspace memory]
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import mne
import numpy as np
from common import hardware, print_table

import p300lit
from p300lit.data.epoching.cache import Cached
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.readers.sources import find_items
from p300lit.data.settings import Data, Epoching, Steps
from p300lit.files import read_bundle
from p300lit.models.spec import ModelSpec
from p300lit.training.fits import Fit, FitStore


def private_megabytes() -> float:
    """Anonymous memory. Pages of a mapped file are shared, and the system can drop them."""
    return int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


@contextmanager
def peak_memory() -> Iterator[list[float]]:
    samples, done = [private_megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            samples.append(private_megabytes())

    threading.Thread(target=watch, daemon=True).start()
    yield samples
    done.set()


def command_seconds(*words: object) -> float:
    times = []
    for _ in range(5):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "p300lit", *map(str, words)], check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    return median(times)


def trials(folder: Path) -> None:
    """A network so small that nearly all the time is ours. Its fits' own time is taken off."""
    marks: dict[int, tuple[float, float]] = {}
    model = {
        "kind": "oclnn",
        "params": {"max_epochs": 5},
        "search": {"lr": {"low": 1e-4, "high": 0.1}, "dropout": {"low": 0, "high": 0.5}},
    }
    study = {"name": "many", "data": {"subjects": 1, "flashes": 48}, "preprocess": {"sfreq": 30, "scale": "none"}}
    study |= {"protocol": {"repeats": 1}, "models": {"net": model}, "sweep": {"trials": 1000, "pruner": "none"}}

    def mark(_: str, done: int, __: int) -> None:
        marks.setdefault(done, (time.perf_counter(), private_megabytes()))

    p300lit.run(study, workspace=folder, workers=1, report=False, progress=mark)
    fitting = median(read_bundle(path)[0]["seconds"] for path in folder.glob("fits/*/*.outcome.npz"))
    rows = []
    for first, last in ((50, 100), (450, 500), (950, 1000)):
        each = (marks[last][0] - marks[first][0]) / (last - first)
        rows.append([f"{first}-{last}", round(1000 * each), round(1000 * (each - fitting)), round(marks[last][1])])
    print_table(["Trials", "ms per trial", "of which overhead", "Private MB"], rows)
    commands = {"--help": [], "status": ["--workspace", folder], "results": ["many", "--workspace", folder]}
    print_table(
        ["Command, on 1,000 trials", "s"], [[name, command_seconds(name, *rest)] for name, rest in commands.items()]
    )


def epochs(folder: Path) -> None:
    """The two sizes take turns, so that both meet the same moods of the machine."""
    store, spec = FitStore(folder / "fits", folder), ModelSpec.resolve("oclnn", {"max_epochs": 6}, Steps(scale="epoch"))
    sizes = [Data(subjects=subjects, runs=1, flashes=900, paradigm="speller", sfreq=1000) for subjects in (3, 30)]
    cuts = [
        Dataset(find_items(data), data, folder).epochs(Epoching(band=None, window=(0, 1.2), sfreq=1000))
        for data in sizes
    ]

    def measure(cached: Cached, seed: int) -> tuple[float, float]:
        ticks, every = [], np.arange(len(cached.epochs))
        with peak_memory() as memory:
            fit = Fit(cached.key, spec, every, every[:0], seed)
            store.compute(fit, lambda _: bool(ticks.append(time.perf_counter())))
        return median(np.diff(ticks)), max(memory)

    seconds, peaks = np.array([[measure(cached, seed) for cached in cuts] for seed in range(9)]).T
    rows = [
        [len(cached.epochs), round(cached.epochs.X.nbytes / 2**20), median(own), round(max(peak))]
        for cached, own, peak in zip(cuts, seconds, peaks, strict=True)
    ]
    print_table(["Epochs", "Data, MB", "s per training epoch", "Peak private MB"], rows)
    print(f"Ten times the data takes {median(seconds[1] / seconds[0]):.1f} times as long.\n")


def recordings(folder: Path) -> None:
    rng, trigger, rows = np.random.default_rng(0), np.zeros(30_000), []
    trigger[500:29_500:100] = 1 + (np.arange(290) % 6 == 0)
    for count in (20, 200):
        (own := folder / str(count)).mkdir()
        for i in range(count):
            np.savez(own / f"subject{i}.npz", X=rng.normal(0, 10, (16, 30_000)).astype("f4"), y=trigger, sfreq=250)
        data, began = Data(path=str(own), target=2, nontarget=1), time.perf_counter()
        with peak_memory() as memory:
            size = Dataset(find_items(data), data, folder / "cache").epochs(Epoching(sfreq=250)).epochs.X.nbytes
        rows.append([count, round(size / 2**20), time.perf_counter() - began, round(max(memory))])
    print_table(["Recordings", "Epochs, MB", "s to read and cut", "Peak private MB"], rows)


def run_command(study: dict, folder: Path) -> tuple[float, float]:
    """The processor seconds and the peak megabytes of `p300lit run` with one worker, in a new workspace."""
    folder.mkdir(exist_ok=True)
    (folder / "study.yaml").write_text(json.dumps(study))
    words = ["run", "study.yaml", "--workers", "1", "--no-report"]
    process = subprocess.Popen([sys.executable, "-m", "p300lit", *words], cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def people(folder: Path) -> None:
    """A frozen EEGNet with its defaults, calibrated and tested on 240 flashes each."""
    rows = []
    for count, folds in ((4, None), (40, None), (40, 5)):
        model = {"kind": "eegnet", "transfer": {"freeze": ["temporal"]} | ({"folds": folds} if folds else {})}
        study = {"data": {"subjects": count}, "protocol": {"kind": "holdout", "validation": 0}, "models": {"m": model}}
        rows.append([count, folds or "-", round(run_command(study, folder / f"{count}-{folds}")[0])])
    print_table(["People", "Folds", "Processor seconds", "Ratio"], [[*r, f"{r[2] / rows[0][2]:.1f}x"] for r in rows])


def workspace(folder: Path) -> None:
    """One LDA for each of 100 people."""
    study = {"data": {"subjects": 100}, "protocol": {"kind": "holdout"}, "models": {"lda": "shrinkage-lda"}}
    run_command(study, folder)
    files = [path.stat() for path in (folder / "mlruns" / "artifacts").rglob("*") if path.is_file()]
    as_copies, stored = sum(file.st_size for file in files), sum({f.st_ino: f.st_size for f in files}.values())
    print_table(["MB of artifacts for each model", "If every file were a copy"], [[stored / 1e8, as_copies / 1e8]])


def memory(folder: Path) -> None:
    """150 s of 128 channels at 2 kHz, which are 307 MB in double precision."""
    info = mne.create_info(mne.channels.make_standard_montage("biosemi128").ch_names, 2000, "eeg")
    raw = mne.io.RawArray(np.random.default_rng(0).normal(0, 1e-5, (128, 300_000)), info, verbose="error")
    names = np.where(np.arange(588) % 6, "NonTarget", "Target")
    raw.set_annotations(mne.Annotations(1 + np.arange(588) / 4, 0, names)).save(
        folder / "wide_raw.fif", verbose="error"
    )
    del raw
    study = {"data": "wide_raw.fif", "protocol": {"kind": "chronological"}, "models": {"lda": "shrinkage-lda"}}
    print_table(["Peak MB of a study, with its libraries"], [[round(run_command(study, folder)[1])]])


def main() -> None:
    parts = {part.__name__: part for part in (recordings, epochs, trials, people, workspace, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    print(f"{hardware()}; simulated data\n")
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
