"""Spelling and decoders without a label of their user, on the real spellers.

python benchmarks/unlabelled.py [--model KIND] [--workspace DIR]
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import hardware, print_table, recordings
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit.models.kinds import is_ensemble, is_network

REPETITIONS = [5, 15]
# Every run is tested, so that each subject spells one text from the first character on.
SPELLED: dict[str, dict[str, Any]] = {
    "bnci2015-003": {"run": ["train", "test"]},
    "bci2-iib": {"session": [10, 11, 12]},
    "bci2000": {"run": ["eeg3_1", "eeg3_2"]},
}
KEYPAD = {"speller": {"matrix": ["1234567"], "codes": "items"}}
# The path, the options for reading, and what trains and what tests.
DECODED: list[tuple[str, dict[str, Any], dict[str, Any], dict[str, Any]]] = [
    *((f"bnci2015-003/s{n}.mat", {}, {"runs": ["train"]}, {"runs": ["test"]}) for n in range(6, 11)),
    ("bci2-iib", {}, {"sessions": ["10"]}, {"sessions": ["11"]}),
    ("bci2000", {}, {"runs": ["eeg3_1"]}, {"runs": ["eeg3_2"]}),
    ("wadsworth", {}, {"sessions": ["1"]}, {"sessions": ["2"]}),
    *((f"keypad/sub-0{n}_ses-1_*", KEYPAD, {"runs": ["1"]}, {"runs": ["2"]}) for n in (1, 3, 4, 5)),
]


def spelling(workspace: Path) -> None:
    """Nothing here is random, so there is one seed."""
    params = {"params": {"repetitions": REPETITIONS}}
    models = {
        "self-calibrating": {"kind": "self-calibrating", **params},
        "self-calibrating-alone": {"kind": "self-calibrating", "transfer": False, **params},
        "mean-difference": {"kind": "mean-difference", **params},
    }
    found = []
    for name, test in SPELLED.items():
        protocol = {"kind": "holdout", "test": test, "calibration": [0]}
        study = {"name": f"unlabelled-{name}", "data": str(recordings() / name), "protocol": protocol, "models": models}
        found += [
            row for row in p300lit.run(study, workspace=workspace, workers=1, report=False) if row["subject"] != "all"
        ]
    rows = []
    for model in models:
        own: list[Any] = [row for row in found if row["model"] == model]
        counts = [row["n_characters"] for row in own]
        shares = [
            np.average([row[f"{key}_by_repetition"][k - 1] for row in own], weights=counts)
            for key in ("char_accuracy", "revised_accuracy")
            for k in REPETITIONS
        ]
        rows.append([model, sum(counts), *shares, np.mean([row["auc"] for row in own])])
    columns = [f"{text}, {k}" for text in ("As spelled", "Revised") for k in REPETITIONS]
    print_table(["Model", "Characters", *columns, "AUC"], rows)


def decoders(model: str) -> None:
    """Over three seeds if the model is random. No other subject is used, and a refusal counts as an AUC of 0.5."""
    rows, seeds = [], range(3 if is_network(model) or is_ensemble(model) else 1)
    for name, options, train, test in DECODED:
        path, aucs, text = str(recordings() / name), np.full((2, len(seeds)), 0.5), "refused"
        for blind, seed in np.ndindex(aucs.shape):
            try:
                decoder = p300lit.train(path, model=model, seed=seed, unlabelled=bool(blind), **options, **train)
            except p300lit.UserError as error:
                if "No text" not in str(error):
                    raise
                continue
            flashes = decoder.predict(path, **options, **test).query("label >= 0 and dropped == ''")
            aucs[blind, seed] = roc_auc_score(flashes["label"], flashes["score"])
            text = decoder.estimate.get("inferred_text", text)
        labelled, inferred = aucs.mean(axis=1)
        rows.append([name, text, labelled, inferred, inferred - labelled])
    rows.append(["Mean", "", *np.mean([row[2:] for row in rows], axis=0)])
    print_table(["Recording", "Inferred text", f"`{model}`, labelled", "Unlabelled", "Difference"], rows)


def unlabelled(workspace: Path, model: str = "prior-lda") -> None:
    spelling(workspace)
    decoders(model)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="prior-lda", help="the decoders' kind")
    parser.add_argument("--workspace", type=Path, help="keeps the fits, so that a second run resumes")
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as folder:
        unlabelled(options.workspace or Path(folder), options.model)


if __name__ == "__main__":
    main()
