"""Test AUC of `init`'s templates, of `frozen-transfer`, of another headset's pretraining, and of Maddula's networks.

python benchmarks/transfer.py [--only frozen curves folds speed template headsets paper] [--seeds 3] [--workspace DIR]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import product
from pathlib import Path
from statistics import fmean

from common import TEMPLATE_DATA, print_table, recordings

import p300lit

Runner = Callable[[str, dict], list[dict]]


def data(name: str, **options: object) -> dict:
    names = {"channels": str(recordings() / "bci2-iib" / "eloc64.txt")} if name == "wadsworth" else {}
    return {"path": str(recordings() / name), **names, **options}


def targets() -> dict[str, dict]:
    """Each is calibrated on the start of one run, and tested on others."""
    return {
        "bnci2015-003": {"data": data("bnci2015-003"), "protocol.calibration": [180, "all"]},
        "keypad": {
            "data": data("keypad", sessions=1),
            "protocol.test": {"run": 2},
            "protocol.calibration": [140, "all"],
        },
        "epoc-days": {
            "data": data("epoc-days"),
            "protocol.train": {"session": 3},  # the first two days predict no other, with any model
            "protocol.test": {"session": [4, 5, 6]},
            "protocol.calibration": [180, "all"],
        },
    }


def table(rows: Iterable[tuple[str, dict]]) -> None:
    aucs: dict[tuple, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for title, row in rows:
        if row["subject"] == "all":
            aucs[title, row["calibration"]][row["model"]].append(row["auc"])
    models = list(dict.fromkeys(model for own in aucs.values() for model in own))
    lines = [[*key, *(fmean(own[m]) if m in own else "-" for m in models)] for key, own in aucs.items()]
    print_table(["Data", "Flashes", *(f"`{model}`" for model in models)], lines)


def curves(run: Runner, seeds: int) -> None:
    table(
        (name, row)
        for seed in range(seeds)
        for name in ("bnci2015-003", "keypad")
        for row in run("frozen-transfer", targets()[name] | {"name": f"curves-{name}-{seed}", "seed": seed})
    )


def template(run: Runner, seeds: int) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("bnci2015-003", "keypad", "muse-visual", "epoc-game"):
            out = Path(folder, f"{name}.yaml")
            p300lit.init(recordings() / name, out, template="transfer", **TEMPLATE_DATA.get(name, {}))
            for seed in range(seeds):
                rows += [(name, row) for row in run(str(out), {"name": f"template-{name}-{seed}", "seed": seed})]
    table(rows)


def frozen(run: Runner, seeds: int) -> None:
    rows, savings = [], []
    with tempfile.TemporaryDirectory() as folder:
        for seed, name in product(range(seeds), ("bnci2015-003", "keypad")):
            out = p300lit.init(recordings() / name, Path(folder, f"{name}-{seed}.yaml"), template="frozen")
            began = time.monotonic()
            found = run(str(out), {"name": f"frozen-{name}-{seed}", "seed": seed, "preprocess.repair": True})
            minutes = (time.monotonic() - began) / 60
            rows += [(name, row) for row in found]
            (last,) = (row for row in found if row["model"] == "frozen" and "flashes_to_match" in row)
            ends = [last[f"flashes_to_match{end}"] for end in ("", "_low", "_high")]
            savings.append([name, seed, *ends, f"{minutes:.1f}"])
    table(rows)
    print_table(["Data", "Seed", "Flashes to match", "Low", "High", "Minutes"], savings)


def folds(run: Runner, seeds: int) -> None:
    """The transfer template's frozen EEGNet, pretrained for each person and for each of two folds."""
    rows, transfer = [], {"freeze": ["temporal"], "finetune": {"lr": 0.002, "max_epochs": 40, "dropout": 0.4}}
    model = {"kind": "eegnet", "transfer": transfer}
    models = {"each person": model, "2 folds": model | {"transfer": transfer | {"folds": 2}}}
    for name in ("bnci2015-003", "keypad"):
        changes = targets()[name] | {"name": f"folds-{name}", "seed": list(range(seeds)), "models": models}
        changes["protocol.calibration"] = [0, *changes["protocol.calibration"]]
        rows += [(name, row) for row in run("frozen-transfer", changes)]
    table(rows)


def speed(run: Runner, seeds: int) -> None:
    """The whole command of `frozen-transfer` on `keypad`, with and without the accelerator, in new workspaces."""
    sets = [f"--set={key}={json.dumps(value)}" for key, value in targets()["keypad"].items()]
    rows, seconds = [], []
    for flag in ("--fast", "--no-fast"):
        with tempfile.TemporaryDirectory() as folder:
            began, words = time.monotonic(), ["run", "frozen-transfer", flag, "--workspace", folder, *sets]
            subprocess.run([sys.executable, "-m", "p300lit", *words], check=True, capture_output=True)
            seconds.append(round(time.monotonic() - began))
            rows += [(flag, row) for row in p300lit.results("frozen-transfer", workspace=folder)]
    table(rows)
    print_table(["Seconds", "With --no-fast", "Ratio"], [[*seconds, f"{seconds[1] / seconds[0]:.1f}x"]])


def headsets(run: Runner, seeds: int) -> None:
    rows = []
    for source, target in (("bnci2015-003", "keypad"), ("wadsworth", "epoc-days")):
        other = {f"models.{name}.transfer.data": data(source) for name in ("frozen", "finetuned")}
        other |= {"models.prior-lda": "prior-lda"}
        other |= {"models.pretrained prior-lda": {"kind": "prior-lda", "transfer": {"data": data(source)}}}
        for seed in range(seeds):
            changes = targets()[target] | other | {"name": f"{source}-{target}-{seed}", "seed": seed}
            rows += [(f"{source} to {target}", row) for row in run("frozen-transfer", changes)]
    table(rows)


def paper(run: Runner, seeds: int) -> None:
    """BCI Competition IIb from session 10 to 11, pretrained on `wadsworth`, which has the same 64 electrodes."""
    split = {"kind": "holdout", "train": {"session": 10}, "test": {"session": 11}, "balance": "subsample"}
    changes = {"data": data("bci2-iib"), "protocol": split, "models.s3d-2d3-l.transfer.data": data("wadsworth")}
    changes["models.s3d-2d3-l.transfer.whiten"] = False
    table(
        ("bci2-iib", row)
        for seed in range(seeds)
        for row in run("maddula-transfer", changes | {"name": f"paper-{seed}", "seed": seed})
    )


def main() -> None:
    parts = {part.__name__: part for part in (frozen, curves, folds, speed, template, headsets, paper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--workspace", type=Path, help="keeps the fits, so that a second run resumes")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:

        def run(study: str, changes: dict) -> list[dict]:
            place = options.workspace or folder
            changes = {"spelling.stopping": False, "preprocess.repair": False} | changes
            return p300lit.run(study, changes, workspace=place, workers=options.workers, report=False)

        for name in options.only:
            parts[name](run, options.seeds)


if __name__ == "__main__":
    main()
