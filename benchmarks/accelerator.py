"""The accelerator against the fit under Lightning that it stands in for, on real recordings.

python benchmarks/accelerator.py [--repeats N]

Both sides have the same splits, first weights, batches and dropout masks. Their rounding differs.
"""

import argparse
import tempfile
from typing import Any

import numpy as np
from common import hardware, holdout, print_table, recordings
from scipy.stats import sem

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.tracking.workspace import Workspace

KINDS = ("eegnet", "vareka-cnn", "cnn-lstm")


def measure(study: dict[str, Any], *, fast: bool) -> dict[str, tuple[np.ndarray, float]]:
    """For each model, every split's test AUC and the mean seconds of a fit."""
    with tempfile.TemporaryDirectory() as folder:
        p300lit.run(study, workspace=folder, report=False, fast=fast)
        splits = {kind: StoredStudy(Workspace(folder), study["name"]).splits(kind) for kind in KINDS}
    return {
        kind: (np.array([split["test"]["auc"] for split in own]), np.mean([split["fit_seconds"] for split in own]))
        for kind, own in splits.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="seeds, for each subject where they are tested apart")
    repeats, rows = parser.parse_args().repeats, []
    gtn = {
        "name": "gtn",
        "data": {"source": "gtn", "sampling": "all", "path": str(recordings() / "gtn")},
        "preprocess": {"band": None, "window": [-0.2, 1.0], "baseline": [-0.2, 0], "reject_uv": 100},
        "protocol": {"repeats": repeats, "group": "subject", "balance": "weights"},
    }
    print(hardware(), end="\n\n")
    for study in (holdout("bnci2015-003", repeats=repeats), gtn):
        study = study | {"models": {kind: kind for kind in KINDS}, "spelling": {"stopping": False}}
        by_lightning, accelerated = measure(study, fast=False), measure(study, fast=True)
        for kind in KINDS:
            (plain, slow), (compiled, fast) = by_lightning[kind], accelerated[kind]
            gap = f"{np.mean(compiled - plain):+.3f} ± {sem(compiled - plain):.3f}"
            rows.append([f"`{kind}`", study["name"], plain.mean(), compiled.mean(), gap, f"{slow:.1f}", f"{fast:.1f}"])
    print_table(
        ["Model", "Data", "AUC, Lightning", "Accelerator", "Difference", "s a fit, Lightning", "Accelerator"], rows
    )


if __name__ == "__main__":
    main()
