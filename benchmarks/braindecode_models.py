"""Five of braindecode's models by `kind`, beside ours, on `bnci2015-003`. Run it where braindecode is installed.

python benchmarks/braindecode_models.py
"""

import tempfile
from importlib.metadata import version

from common import holdout, print_table

import p300lit

THEIRS = ("EEGNet", "EEGInceptionERP", "ShallowFBCSPNet", "EEGITNet", "EEGNeX")
TRAINING = {"max_epochs": 20, "patience": None, "cosine": True, "lr": 0.003, "batch_size": 64, "balance": "weights"}


def main() -> None:
    kinds = [*(f"braindecode.models:{name}" for name in THEIRS), "eegnet", "eeg-inception"]
    study = holdout("bnci2015-003") | {
        "preprocess": {"band": [0.5, 20], "window": [0, 1.0], "sfreq": 128, "scale": "robust"},
        "models": {kind: {"kind": kind, "params": TRAINING} for kind in kinds},
    }
    with tempfile.TemporaryDirectory() as workspace:
        rows = p300lit.run(study, workspace=workspace, report=False)
    print(f"braindecode {version('braindecode')}, torch {version('torch')}", end="\n\n")
    means = [
        [f"`{row['model']}`", f"{row['n_parameters']:,.0f}", row["auc"]] for row in rows if row["subject"] == "all"
    ]
    print_table(["Model", "Parameters", "AUC"], means)


if __name__ == "__main__":
    main()
