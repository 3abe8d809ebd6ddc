"""p300lit beside hand-made glue, on simulated data of the papers' sizes and on real recordings.

python benchmarks/speed.py [--only epochs sweep real] [--peer PYTHON_WITH_BRAINDECODE]

`real` needs P300LIT_DATA, and runs only if it is named.
"""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path

import optuna
import torch
from common import hardware
from epoch_speed import WORK, compare_epochs
from real_speed import compare_real
from sweep_speed import compare_sweeps

from p300lit.tracking.runs import tracking_uri
from p300lit.tracking.workspace import Workspace


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["epochs", "sweep", "real"], default=["epochs", "sweep"])
    parser.add_argument("--peer", help="a Python that has braindecode")
    parser.add_argument("--kinds", nargs="+", choices=WORK, default=list(WORK), help="whose epochs are timed")
    parser.add_argument("--flashes", type=int, default=8036, help="of the sweep; the default is the paper's")
    parser.add_argument("--max-epochs", type=int, default=30, help="of the sweep; the default is the paper's")
    parser.add_argument("--orders", type=int, default=5, help="pruned sweeps that chase the baseline's best score")
    parser.add_argument("--trials", type=int, default=20, help="for each subject of the real sweep")
    parser.add_argument("--subjects", nargs="+", help="of the real sweep; by default all")
    options, threads = parser.parse_args(), torch.get_num_threads()
    warnings.simplefilter("ignore")
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print(f"{hardware()}; torch {torch.__version__}\n")
    with tempfile.TemporaryDirectory() as folder:
        uri = tracking_uri(Workspace(folder), None)
        if "epochs" in options.only:
            torch.set_num_threads(1)
            compare_epochs(uri, options.peer, options.kinds)
        if "sweep" in options.only:
            torch.set_num_threads(threads)
            compare_sweeps(uri, Path(folder), options.flashes, options.max_epochs, options.orders)
        if "real" in options.only:
            torch.set_num_threads(threads)
            compare_real(uri, Path(folder), options.trials, options.subjects)


if __name__ == "__main__":
    main()
