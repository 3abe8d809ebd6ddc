"""A sweep of `eegnet` for each subject of `bnci2015-003`, on all cores and without pruning.

Only our side pays for reading the recordings, for starting up, and for refitting and testing the winners.
"""

import time
from pathlib import Path
from statistics import mean
from typing import Any

import baseline
import optuna
import torch
from common import holdout, print_table
from optuna.trial import FrozenTrial
from torch.utils.data import TensorDataset

import p300lit
from p300lit.models.networks.eegnet import EEGNet

Trials = dict[str, list[FrozenTrial]]  # of each subject
DEFAULTS = EEGNet.defaults


def our_sweep(study: dict[str, Any], folder: Path, *, fast: bool = True) -> tuple[float, Trials]:
    began = time.perf_counter()
    p300lit.run(study, workspace=folder, report=False, fast=fast)
    seconds, storage = time.perf_counter() - began, f"sqlite:///{folder}/optuna.db"
    names = optuna.get_all_study_names(storage)
    subjects = study["data"]["subjects"] if len(names) == 1 else [name.split("/")[2] for name in names]
    searches = (optuna.load_study(study_name=name, storage=storage) for name in names)
    return seconds, {subject: search.trials for subject, search in zip(subjects, searches, strict=True)}


def baseline_sweep(study: dict[str, Any], like: Trials, folder: Path, uri: str) -> tuple[float, Trials]:
    """The same trials on the same splits. As ours, a fit scores after its last epoch."""
    filtering = dict(DEFAULTS.preprocess)
    scaling, seconds, trials = {"scale": filtering.pop("scale")}, 0.0, {}
    epochs = p300lit.read(study["data"]["path"], filtering)
    torch.manual_seed(0)
    for subject, ours in like.items():
        data = p300lit.EpochsDataModule.split(epochs, study["protocol"], subject=subject, preprocess=scaling)
        parts = [TensorDataset(part.x[part.index], part.y.long()) for part in (data.train_part, data.val_part)]

        def objective(trial: optuna.Trial, parts: list[TensorDataset] = parts) -> float:
            params = {
                name: trial.suggest_float(name, **own)
                if isinstance(own, dict)
                else trial.suggest_categorical(name, own)
                for name, own in DEFAULTS.space.items()
            }
            model, recipe = baseline.EEGNetClassifier(parts[0].tensors[1], **params), DEFAULTS.training
            return baseline.fit(model, *parts, recipe["batch_size"], recipe["max_epochs"], uri).history[-1][1]

        search = optuna.create_study(storage=f"sqlite:///{folder}/optuna.db", direction="maximize")
        for trial in ours:
            search.enqueue_trial(trial.params)
        began = time.perf_counter()
        search.optimize(objective, len(ours))
        seconds, trials[subject] = seconds + time.perf_counter() - began, search.trials
    return seconds, trials


def compare_real(uri: str, folder: Path, trials: int, subjects: list[str] | None) -> None:
    model = {"kind": "eegnet", "search": dict(DEFAULTS.space)}  # the baseline preprocesses only once
    study = holdout("bnci2015-003", validation=0.2) | {"models": {"eegnet": model}}
    study["sweep"] = {"sampler": "random", "trials": trials, "pruner": "none"}
    study["data"] |= {"subjects": subjects} if subjects else {}
    first, ours = our_sweep(study, folder / "real")
    slow, theirs = baseline_sweep(study, ours, folder, uri)
    # Ours is the shorter, so it runs both before and after, to meet more of the machine's moods.
    second = our_sweep(study, folder / "real-again")[0]
    plain, with_lightning = our_sweep(study, folder / "real-plain", fast=False)
    fast = (first + second) / 2
    scores = [[[trial.value for trial in own] for own in side.values()] for side in (theirs, with_lightning, ours)]
    rows = [
        ["The whole sweep, s", round(slow), round(plain), round(fast)],
        ["Times as fast as the baseline", "", f"{slow / plain:.1f}", f"{slow / fast:.1f}"],
        ["Mean validation AUC of the trials", *(mean(map(mean, side)) for side in scores)],
        ["Mean of the subjects' best validation AUC", *(mean(map(max, side)) for side in scores)],
    ]
    print(f"{trials} trials for each of {len(ours)} subjects of bnci2015-003.\n")
    print_table(["", "Baseline", "p300lit, `--no-fast`", "p300lit"], rows)
    print(f"Our two accelerated sweeps took {first:.0f} and {second:.0f} s.")
