"""Whether the quickstart's sweep helps: its decoder and those without a search, on fresh simulated flashes.

python benchmarks/quickstart.py [--seeds 0 1 2 3 4]

Each seed draws other people, splits and trials. The fresh flashes are a further run of the same people.
"""

import argparse
import tempfile
from statistics import fmean

from common import print_table
from sklearn.metrics import roc_auc_score

import p300lit

FRESH = 1200  # flashes of each person
VARIANTS = {"defaults": {"models.cnn-lstm": "cnn-lstm"}, "unsearched": {"models.cnn-lstm.search": {}}, "swept": {}}


def fresh_auc(decoder: p300lit.Decoder, seed: int) -> float:
    runs = decoder.predict([], source="simulated", seed=seed, subjects=4, runs=3, flashes=FRESH)
    third = runs.groupby("file").tail(FRESH).dropna(subset="score")
    return float(roc_auc_score(third["label"], third["score"]))


def measure(seed: int) -> list[float]:
    aucs = []
    with tempfile.TemporaryDirectory() as workspace:
        for name, changes in VARIANTS.items():
            changes = changes | {"name": name, "seed": seed, "data.seed": seed}
            p300lit.run("quickstart", changes, workspace=workspace, workers=1, report=False)
            aucs.append(fresh_auc(p300lit.winner(name, model="cnn-lstm", workspace=workspace), seed))
        aucs.append(fresh_auc(p300lit.winner("swept", model="lda", workspace=workspace), seed))
    return aucs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    seeds = parser.parse_args().seeds
    aucs = [measure(seed) for seed in seeds]
    rows = [[seed, *of_seed] for seed, of_seed in zip(seeds, aucs, strict=True)]
    rows.append(["Mean", *map(fmean, zip(*aucs, strict=True))])
    print_table(["Seed", "The network's defaults", "Without the search", "Swept", "LDA"], rows)


if __name__ == "__main__":
    main()
