"""p300lit beside hand-made glue, on simulated data of the papers' sizes.

python benchmarks/speed.py [--only epochs sweep] [--peer PYTHON_WITH_BRAINDECODE]
"""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path

import optuna
import torch
from common import hardware
from epoch_speed import compare_epochs
from sweep_speed import compare_sweeps

from p300lit.tracking.runs import tracking_uri
from p300lit.tracking.workspace import Workspace


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["epochs", "sweep"], default=["epochs", "sweep"])
    parser.add_argument("--peer", help="a Python that has braindecode")
    parser.add_argument("--flashes", type=int, default=8036, help="of the sweep; the default is the paper's")
    parser.add_argument("--max-epochs", type=int, default=30, help="of the sweep; the default is the paper's")
    parser.add_argument("--orders", type=int, default=5, help="pruned sweeps that chase the baseline's best score")
    options, threads = parser.parse_args(), torch.get_num_threads()
    warnings.simplefilter("ignore")
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print(f"{hardware()}; torch {torch.__version__}; simulated data\n")
    with tempfile.TemporaryDirectory() as folder:
        uri = tracking_uri(Workspace(folder), None)
        if "epochs" in options.only:
            torch.set_num_threads(1)
            compare_epochs(uri, options.peer)
        if "sweep" in options.only:
            torch.set_num_threads(threads)
            compare_sweeps(uri, Path(folder), options.flashes, options.max_epochs, options.orders)


if __name__ == "__main__":
    main()
