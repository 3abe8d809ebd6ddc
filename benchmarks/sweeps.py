"""Test AUC of the study that `init --template sweep` writes, of stock Optuna at the same compute, and of `auto`.

python benchmarks/sweeps.py [--data bnci2015-003 ...] [--seeds 3] [--jobs 2]

Stock is TPE with the median pruner and each subject's best trial, on the same space and from the same first trial. It
gets at least as many trials as the template, and more until it has used as much processor time.
"""

import argparse
import math
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from statistics import fmean

import yaml
from common import TEMPLATE_DATA, hardware, print_table, recordings

import p300lit

NETWORK = "cnn-lstm"


def run(study: dict, workspace: Path) -> tuple[dict[str, dict], float]:
    """Each model's row for all subjects, and the processor time."""
    began = time.process_time()
    rows = p300lit.run(study, {"preprocess.repair": False}, workspace=workspace, workers=1, report=False)
    return {row["model"]: row for row in rows if row["subject"] == "all"}, time.process_time() - began


def measure(name: str, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        written = p300lit.init(recordings() / name, folder / "sweep.yaml", template="sweep", **TEMPLATE_DATA[name])
        study = yaml.safe_load(written.read_text()) | {"name": "sweep", "seed": seed}
        network = {NETWORK: study["models"].pop(NETWORK)}
        baselines, _ = run(study, folder / "baselines")
        # `auto` brings its own preprocessing and class balance.
        protocol = {key: value for key, value in study["protocol"].items() if key != "balance"}
        plain = {"preprocess": {}, "protocol": protocol, "models": {"auto": "auto"}}
        auto, _ = run(study | plain, folder / "auto")

        study["models"] = network
        ours, seconds = run(study, folder / "ours")
        n_trials = study["sweep"]["trials"]
        stock, used = run(study | {"sweep": {"trials": n_trials, "pruner": "median"}}, folder / "stock")
        while used < seconds:
            n_trials = math.ceil(n_trials * seconds / used)
            stock, more = run(study | {"sweep": {"trials": n_trials, "pruner": "median"}}, folder / "stock")
            used += more
    figures = {
        "LDA": baselines["lda"]["auc"],
        "xDAWN+TS": baselines["xdawn-ts"]["auc"],
        "First trial": ours[NETWORK]["auc_of_defaults"],
        "Stock Optuna": stock[NETWORK]["auc"],
        "The template": ours[NETWORK]["auc"],
        "`auto`": auto["auto"]["auc"],
        "Stock, s": used,
        "Template, s": seconds,
    }
    print(name, seed, {key: round(value, 3) for key, value in figures.items()}, flush=True)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=TEMPLATE_DATA, default=list(TEMPLATE_DATA))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    with ProcessPoolExecutor(options.jobs) as pool:
        jobs = {
            (name, seed): pool.submit(measure, name, seed) for seed, name in product(range(options.seeds), options.data)
        }
    groups = {name: [jobs[name, seed].result() for seed in range(options.seeds)] for name in options.data}
    groups["Mean"] = [job.result() for job in jobs.values()]
    columns = list(groups["Mean"][0])
    rows = [[name, *(fmean(one[column] for one in group) for column in columns)] for name, group in groups.items()]
    print_table(["Data", *columns], rows)


if __name__ == "__main__":
    main()
