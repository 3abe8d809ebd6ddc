"""The compiled loops against the plain layers that they stand in for, on real recordings.

python benchmarks/fused.py [--repeats N]

Both sides have the same splits, first weights and batches. Their dropout masks and rounding differ.
"""

import argparse
import tempfile
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
from common import hardware, holdout, print_table, recordings
from scipy.stats import sem

import p300lit
from p300lit.results.stored_study import StoredStudy
from p300lit.tracking.workspace import Workspace

PLAIN = {
    "p300lit.models.blocks.front.can_fuse": lambda _: False,
    "p300lit.models.blocks.layers.can_fuse": lambda _: False,
    "p300lit.models.networks.oclnn.OCLNN.reads_rows": False,
    "p300lit.models.networks.eegnet.EEGNet.chain": lambda _: None,
    "p300lit.models.networks.vareka_cnn.VarekaCNN.chain": lambda _: None,
}


def measure(study: dict[str, Any], patches: dict[str, Any]) -> tuple[np.ndarray, float]:
    """Each split's test AUC, and the mean seconds of a fit. One worker works in this process, under the patches."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        for name, value in patches.items():
            stack.enter_context(patch(name, value))
        p300lit.run(study, workspace=folder, workers=1, report=False)
        splits = StoredStudy(Workspace(folder), study["name"]).scored_splits("net")
    return np.array([split["test"]["auc"] for split in splits]), np.mean([split["fit_seconds"] for split in splits])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=20)
    repeats, rows = parser.parse_args().repeats, []
    gtn = {
        "name": "gtn",
        "data": {"source": "gtn", "sampling": "all", "path": str(recordings() / "gtn")},
        "preprocess": {"band": None, "window": [-0.2, 1.0], "baseline": [-0.2, 0], "sfreq": 1000, "reject_uv": 100},
        "protocol": {"repeats": repeats, "group": "subject", "balance": "weights"},
    }
    print(hardware(), end="\n\n")
    for study, model in (
        (gtn, {"kind": "vareka-cnn"}),
        (gtn, {"kind": "cnn-lstm"}),
        (gtn, {"kind": "vareka-rnn", "preprocess": {"sfreq": 100, "scale": "robust"}}),
        (holdout("bci2-iib", repeats=repeats), {"kind": "oclnn"}),
        (holdout("bnci2015-003", repeats=max(repeats // 5, 1)), {"kind": "eegnet"}),  # of each of five subjects
    ):
        (plain, slow), (fused, fast) = (measure(study | {"models": {"net": model}}, side) for side in (PLAIN, {}))
        gap = f"{np.mean(fused - plain):+.3f} ± {sem(fused - plain):.3f}"
        rows.append(
            [f"`{model['kind']}`", study["name"], plain.mean(), fused.mean(), gap, f"{slow:.1f}", f"{fast:.1f}"]
        )
    print_table(["Model", "Data", "AUC, plain", "Compiled", "Difference", "s a fit, plain", "Compiled"], rows)


if __name__ == "__main__":
    main()
