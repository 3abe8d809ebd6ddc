"""Whole sweeps of `vareka-cnn` on all cores. Only our side pays for starting up, and for testing the winner."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median
from typing import Any

import baseline
import numpy as np
import optuna
import torch
from common import print_table
from optuna.trial import FrozenTrial
from torch.utils.data import TensorDataset

import p300lit
from p300lit.data.epoching.epochs import Epochs, Geometry
from p300lit.data.readers.datasets.simulate import simulate
from p300lit.data.settings import Data
from p300lit.files import read_bundle
from p300lit.models.networks.vareka_cnn import PREPROCESS
from p300lit.protocols.settings import Protocol
from p300lit.protocols.splits import Split, make_splits

TRIALS, REPEATS = 20, 3
SPACE = {"dropout": [0.2, 0.35, 0.5, 0.7], "filters": [4, 6, 12], "pooling": ["avg", "max"], "pool_size": [4, 8, 16]}
POINTS = math.prod(map(len, SPACE.values()))
Arrays = tuple[np.ndarray, np.ndarray]


@dataclass
class Sweep:
    """`epochs` counts the training epochs of all finished fits."""

    began: float
    seconds: float
    trials: list[FrozenTrial]
    epochs: int

    @property
    def scores(self) -> list[float]:
        return [trial.value for trial in self.trials if trial.value is not None]

    def time_to(self, score: float) -> float:
        ends = [trial.datetime_complete.timestamp() for trial in self.trials if (trial.value or 0) >= score]
        return min(ends, default=math.inf) - self.began


class Reached(Exception):
    pass


def flashes(count: int) -> Arrays:
    """As Vařeka's: half targets, three channels, from -0.2 to 1 s at 1000 Hz, less the baseline."""
    data = Data(flashes=60, runs=-(-count // 20), sfreq=1000, channels=["Fz", "Cz", "Pz"], amplitude=8)
    X, y = [], []
    for run in simulate(data, 1):
        target = (run.events["name"] == "Target").to_numpy()
        chosen = np.union1d(np.flatnonzero(target), np.flatnonzero(~target)[::5])
        X += [run.signal[:, sample - 200 : sample + 1000] for sample in run.events["sample"].iloc[chosen]]
        y += list(target[chosen])
    epochs = np.array(X[:count], np.float32)
    return epochs - epochs[..., :201].mean(axis=2, keepdims=True), np.array(y[:count], int)


def our_sweep(
    arrays: Arrays, folder: Path, max_epochs: int, name: str, target: float = math.inf, **sweep: Any
) -> Sweep:
    """From an empty workspace, until a trial reaches `target`. The model's `name` seeds the order of trials."""
    model = {"kind": "vareka-cnn", "params": {"max_epochs": max_epochs}, "search": SPACE}
    study = {"name": "sweep", "data": {"sfreq": 1000, "tmin": -0.2}, "preprocess": PREPROCESS, "models": {name: model}}
    sweep = {"sampler": "random", "trials": TRIALS, "pruner": "eager"} | sweep
    study |= {"protocol": {"repeats": REPEATS}, "sweep": sweep}

    def trials() -> list[FrozenTrial]:
        return optuna.load_study(study_name=f"sweep/{name}", storage=f"sqlite:///{folder}/optuna.db").trials

    def look(_: str, done: int, __: int) -> None:
        if done and target < math.inf and any((trial.value or 0) >= target for trial in trials()):
            raise Reached

    began = time.time()
    with suppress(Reached):
        p300lit.run(study, recordings=arrays, workspace=folder, report=False, progress=look)
    seconds, outcomes = time.time() - began, folder.glob("fits/*/*.outcome.npz")
    return Sweep(began, seconds, trials(), sum(len(read_bundle(path)[0]["curve"]) for path in outcomes))


def our_splits(arrays: Arrays, folder: Path) -> list[Split]:
    """The splits of the sweep that ran in `folder`."""
    splits = make_splits(Epochs.from_arrays(*arrays, Geometry((), 0, 1, 0)).events, Protocol(repeats=REPEATS), 0, 1.2)
    (predictions,) = folder.glob("studies/*/*.predictions.npz")
    np.testing.assert_array_equal(read_bundle(predictions)[1]["row"], np.concatenate([split.test for split in splits]))
    return splits


def baseline_sweep(arrays: Arrays, splits: list[Split], like: Sweep, folder: Path, max_epochs: int, uri: str) -> Sweep:
    """The same trials as `like`, in the same order. As ours, a fit scores at its lowest validation loss."""
    parts = [[TensorDataset(*(torch.from_numpy(a[rows]) for a in arrays)) for rows in (s.train, s.val)] for s in splits]
    lengths: list[int] = []

    def objective(trial: optuna.Trial) -> float:
        params = {name: trial.suggest_categorical(name, choices) for name, choices in SPACE.items()}
        models = (baseline.Classifier(baseline.vareka_cnn(**params), torch.optim.Adam) for _ in parts)
        fits = [baseline.fit(model, *part, 16, max_epochs, uri) for model, part in zip(models, parts, strict=True)]
        lengths.extend(len(fit.history) for fit in fits)
        return mean(float(min(fit.history)[1]) for fit in fits)

    torch.manual_seed(0)
    study = optuna.create_study(storage=f"sqlite:///{folder}/optuna.db", direction="maximize")
    for trial in like.trials:
        study.enqueue_trial(trial.params)
    began = time.time()
    study.optimize(objective, len(like.trials))
    return Sweep(began, time.time() - began, study.trials, sum(lengths))


def _timed(title: str, theirs: float, ours: float) -> list[object]:
    return [title, round(theirs), *([round(ours), f"{theirs / ours:.1f}x"] if ours < math.inf else ["never", ""])]


def compare_sweeps(uri: str, folder: Path, count: int, max_epochs: int, orders: int) -> None:
    arrays = flashes(count)
    plain = our_sweep(arrays, folder / "plain", max_epochs, "order0", pruner="none")
    splits = our_splits(arrays, folder / "plain")
    theirs = baseline_sweep(arrays, splits, plain, folder, max_epochs, uri)
    # Ours is the shorter, so it runs both before and after, to meet more of the machine's moods.
    again = our_sweep(arrays, folder / "again", max_epochs, "order0", pruner="none")
    pruned = our_sweep(arrays, folder / "pruned", max_epochs, "order0")
    print(f"{TRIALS} trials x {REPEATS} repeats on {count} flashes, {len(splits[0].train)} to train on.\n")
    rows = [
        _timed("The whole sweep, s", theirs.seconds, (plain.seconds + again.seconds) / 2),
        _timed("The same, with our pruning, s", theirs.seconds, pruned.seconds),
        ["Training epochs, without pruning", theirs.epochs, plain.epochs, ""],
        ["Mean validation AUC of the trials", mean(theirs.scores), mean(plain.scores), ""],
        ["Best validation AUC", max(theirs.scores), max(plain.scores), ""],
        ["Best validation AUC, with our pruning", "", max(pruned.scores), ""],
    ]
    print_table(["", "Baseline", "p300lit", "Ratio"], rows)
    print(f"Our two whole sweeps took {plain.seconds:.0f} and {again.seconds:.0f} s.")
    gaps = np.subtract(plain.scores, theirs.scores)
    print(f"Trial by trial, our AUC less the baseline's is {gaps.mean():+.4f}, with an SD of {gaps.std(ddof=1):.4f}.\n")
    _chase(arrays, folder, max_epochs, theirs, orders)


def _chase(arrays: Arrays, folder: Path, max_epochs: int, theirs: Sweep, orders: int) -> None:
    """The time to the best score depends on where luck puts the best trial, so it is taken over several orders.

    Our sweeps may go on through the whole space. In a random order, the baseline runs its best trial and on average
    half of the others.
    """
    best = max(theirs.trials, key=lambda trial: trial.value)
    sweeps = [
        our_sweep(arrays, folder / f"order{i}", max_epochs, f"order{i}", best.value, trials=POINTS)
        for i in range(orders)
    ]
    times, own = [sweep.time_to(best.value) for sweep in sweeps], (best.datetime_complete - best.datetime_start)
    rows = [
        _timed(f"In the same order (the baseline's trial {best.number + 1})", theirs.time_to(best.value), times[0]),
        _timed(
            f"In a random order (our median of {orders})", (theirs.seconds + own.total_seconds()) / 2, median(times)
        ),
    ]
    print_table([f"Seconds to a validation AUC of {best.value:.4f}", "Baseline", "p300lit", "Ratio"], rows)
    print("Our seconds (and trials):", *(f"{t:.0f} ({len(s.trials)})" for t, s in zip(times, sweeps, strict=True)))
