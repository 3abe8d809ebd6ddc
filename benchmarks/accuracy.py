"""`auto` beside plain pyRiemann on the real recordings, as test AUCs averaged over three seeds.

python benchmarks/accuracy.py [--only panel faults calibration precision latency sessions idle unlabelled]
                              [--workspace DIR]

`sessions` and `idle` measure adapting and abstaining with `prior-lda`, or with another `--model`.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import PANEL, hardware, holdout, print_table, recordings, whole_panel
from pyriemann.estimation import XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from scipy import signal
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from unlabelled import unlabelled

import p300lit
from p300lit.protocols.settings import Protocol
from p300lit.protocols.splits import make_splits

SEEDS = [0, 1, 2]
AUTO = {"kind": "auto", "transfer": False}
SIZES = [0, 180, 360, "all"]
# The subjects, and the sessions that are tested after training on the earlier ones.
LATER_SESSIONS = {"wadsworth": (None, [2]), "epoc-days": (None, [4, 5, 6]), "keypad": (["01"], [2, 3])}


def pyriemann(name: str, sizes: list[Any]) -> dict[tuple[str, Any], float]:
    """At 1-24 Hz, 0-0.8 s and 80 Hz. It has no randomness."""
    study = holdout(name, calibration=sizes)
    epochs, found = p300lit.read(study["data"].pop("path"), **study["data"]), {}
    for split in make_splits(epochs.events, Protocol(**study["protocol"]), 0, 0.8):
        pipeline = make_pipeline(
            XdawnCovariances(4, estimator="oas"), TangentSpace(), LogisticRegression(max_iter=1000)
        )
        pipeline.fit(epochs.X[split.train].astype(float), epochs.y[split.train])
        scores = pipeline.decision_function(epochs.X[split.test].astype(float))
        found[split.subject, split.calibration] = roc_auc_score(epochs.y[split.test], scores)
    return found


def panel(workspace: Path) -> None:
    study = whole_panel("panel", {"lda": "shrinkage-lda", "auto": AUTO}) | {"seed": SEEDS}
    found = {
        (row["model"], row["subject"]): row["auc"] for row in p300lit.run(study, workspace=workspace, report=False)
    }
    rows = []
    for name in PANEL:
        for (subject, _), theirs in pyriemann(name, ["all"]).items():
            lda, auto = (found[model, f"{name}-{subject}"] for model in study["models"])
            rows.append([f"{name} {subject}", lda, theirs, auto, auto - theirs])
    rows.append(["Mean", *np.mean([row[1:] for row in rows], axis=0)])
    print_table(["Recording", "`shrinkage-lda`", "pyRiemann xDAWN+TS", "`auto`", "Lead"], rows)
    _, _, theirs, _, lead = rows[-1]
    print(f"`auto` removes {lead / (1 - theirs):.0%} of pyRiemann's shortfall from an AUC of 1.\n")


def with_fault(X: np.ndarray, channel: int, fault: str, sfreq: float) -> np.ndarray:
    """Epochs in which one electrode is flat, or loose: it has slow noise of five times its usual size."""
    X = X.copy()
    if fault == "flat":
        X[:, channel] = 0
        return X
    slow = signal.butter(2, [0.25, 3], "bandpass", fs=sfreq, output="sos")
    noise = signal.sosfiltfilt(slow, np.random.default_rng(channel).normal(size=X[:, channel].size))
    usual_size = np.median(X[:, channel].std(axis=1))
    X[:, channel] += (5 * usual_size * noise / noise.std()).reshape(len(X), -1)
    return X


def faults(workspace: Path) -> None:
    """One seed. A fault is put into the test flashes, at each of four electrodes in turn."""
    models, rows = {"auto": AUTO, "unrepaired": AUTO | {"preprocess": {"repair": False}}}, []
    p300lit.run(whole_panel("faults", models), workspace=workspace, report=False)
    for name in PANEL:
        study = holdout(name)
        epochs = p300lit.read(study["data"].pop("path"), {"band": [0.25, 20], "order": 2}, **study["data"])
        channels = np.linspace(0, epochs.X.shape[1] - 1, 4).astype(int)
        for split in make_splits(epochs.events, Protocol(**study["protocol"]), 0, 0.8):
            X, y, aucs = epochs.X[split.test], epochs.y[split.test], []
            for model in models:
                decoder = p300lit.winner("faults", model=model, subject=f"{name}-{split.subject}", workspace=workspace)
                aucs.append(roc_auc_score(y, decoder.score(X)))
                for fault in ("flat", "loose"):
                    faulty = (with_fault(X, channel, fault, epochs.geometry.sfreq) for channel in channels)
                    aucs.append(np.mean([roc_auc_score(y, decoder.score(one)) for one in faulty]))
            rows.append([f"{name} {split.subject}", X.shape[1], *aucs])
    rows.append(["Mean of 8 or more channels", "", *np.mean([row[2:] for row in rows if row[1] >= 8], axis=0)])
    titles = ["As it is", "Flat", "Loose"]
    print_table(["Recording", "Channels", *titles, *(f"{title}, unrepaired" for title in titles)], rows)


def calibration(workspace: Path) -> None:
    name, theirs = "bnci2015-003", pyriemann("bnci2015-003", SIZES[1:])
    models = {"`eegnet`, pretrained": {"kind": "eegnet", "transfer": True}, "`auto`, with the others": "auto"}
    study = holdout(name, calibration=SIZES) | {"name": "calibration", "seed": SEEDS, "models": models}
    found = p300lit.run(study, workspace=workspace, report=False)
    means = [np.mean([auc for (_, size), auc in theirs.items() if size == wanted]) for wanted in SIZES[1:]]
    rows = [["pyRiemann xDAWN+TS", "-", *means]]
    for model in models:
        by_size = {row["calibration"]: row["auc"] for row in found if (row["model"], row["subject"]) == (model, "all")}
        rows.append([model, *(by_size[size] for size in SIZES)])
    print_table(["Calibration flashes", 0, 180, 360, 900], rows)


def precision(workspace: Path) -> None:
    """The same fits of the network that gains from bfloat16, with a recipe under which it learns reliably."""
    recipe = {"optimizer": "adam", "lr": 1e-3, "l2": 0, "max_epochs": 12, "patience": None}
    models = {name: {"kind": "3d-2d3-l", "params": recipe | {"precision": name}} for name in ("float32", "bfloat16")}
    study = holdout("bnci2015-003") | {"name": "precision", "models": models}
    found = p300lit.run(study, workspace=workspace, report=False)
    rows = [[name, *(row["auc"] for row in found if row["model"] == name)] for name in models]
    print_table(["Precision", *dict.fromkeys(row["subject"] for row in found)], rows)


def latency(workspace: Path) -> None:
    path, file, began = recordings() / "bnci2015-003" / "s8.mat", workspace / "s8.p300", time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "p300lit", "train", path, "--runs", "train", "--out", file],
        check=True,
        capture_output=True,
    )
    rows, decoder = ([["`p300lit train` on 900 flashes, s", time.perf_counter() - began]], p300lit.Decoder.load(file))
    epoch, buffer = (np.random.default_rng(0).normal(0, 8, (8, n)) for n in (len(decoder.times), 1024))
    for title, call in (
        ("`score`, ms", lambda: decoder.score(epoch)),
        ("`score_raw`, ms", lambda: decoder.score_raw(buffer, 700, 256)),
    ):
        ticks = [(call(), time.perf_counter())[1] for _ in range(300)]
        rows.append([title, 1000 * np.median(np.diff(ticks))])
    print_table(["", "Time"], rows)


def sessions(workspace: Path, model: str) -> None:
    """The two entries share their fits."""
    entry = {"kind": model, "transfer": False}
    study = {
        "name": f"sessions-{model}",
        "seed": SEEDS,
        "data": {"path": str(recordings())},
        "protocol": {"kind": "holdout", "validation": 0},
        "datasets": {
            name: {"data": {"subjects": subjects}, "protocol": {"test": {"session": tested}}}
            for name, (subjects, tested) in LATER_SESSIONS.items()
        },
        "models": {"plain": entry, "adapted": entry | {"adapt": True}},
        "spelling": {"stopping": False},
    }
    p300lit.run(study, workspace=workspace, report=False)
    by_set = p300lit.results(study["name"], workspace=workspace, datasets=True)
    found, rows = {(row["model"], row["dataset"]): row["auc"] for row in by_set}, []
    for name in LATER_SESSIONS:
        plain, adapted = found["plain", name], found["adapted", name]
        rows.append([name, plain, adapted, adapted - plain])
    rows.append(["Mean", *np.mean([row[1:] for row in rows], axis=0)])
    print_table(["Recording", f"`{model}`", "Adapting", "Gain"], rows)


def idle(workspace: Path, model: str) -> None:
    """On `keypad`, each session's first run trains and its second is spelled."""
    rows = []
    for session in (1, 2, 3):
        study = {
            "name": f"idle-{session}-{model}",
            "data": {"path": str(recordings() / "keypad" / f"*_ses-{session}_*")},
            "protocol": {"kind": "holdout", "test": {"run": 2}, "validation": 0, "repeats": len(SEEDS)},
            "models": {model: {"kind": model, "transfer": False}},
            "spelling": {"abstain": True, "stopping": False},
        }
        found = p300lit.run(study, workspace=workspace, report=False)
        keys = ("n_idle", "false_selections", "n_characters", "missed_selections", "abstain_accuracy")
        rows += [[f"{r['subject']}, session {session}", *map(r.get, keys)] for r in found if r["subject"] != "all"]
    _, n_idle, false, n_attended, missed, right = zip(*rows, strict=True)
    shares = np.average([missed, right], axis=1, weights=n_attended)
    rows.append(["All", sum(n_idle), np.average(false, weights=n_idle), sum(n_attended), *shares])
    print_table(["Subject", "Idle selections", "Gave a symbol", "Attended selections", "Missed", "Right"], rows)


def main() -> None:
    parts = {
        part.__name__: part for part in (panel, faults, calibration, precision, latency, sessions, idle, unlabelled)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--workspace", type=Path, help="keeps the fits, so that a second run resumes")
    parser.add_argument("--model", default="prior-lda", help="for the parts sessions, idle and unlabelled")
    options = parser.parse_args()
    parts |= {part.__name__: partial(part, model=options.model) for part in (sessions, idle, unlabelled)}
    print(hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.only:
            parts[name](options.workspace or Path(folder))


if __name__ == "__main__":
    main()
