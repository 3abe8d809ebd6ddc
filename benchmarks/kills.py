"""Kills a sweep and a transfer study at random moments, and checks that they end like undisturbed ones.

python benchmarks/kills.py [--kills 50] [--seed 0]
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import forking
from helpers import assert_stores_agree, finished_trials, run, scores

import p300lit

NETWORK = {"kind": "eegnet", "params": {"max_epochs": 8, "patience": 3, "filters": 4}}
STUDIES: dict[str, dict[str, Any]] = {
    "sweep": {
        "data": {"subjects": 2, "flashes": 120},
        "protocol": {"repeats": 4},
        "models": {"lda": "blda", "net": NETWORK | {"search": {"dropout": {"low": 0, "high": 0.6}, "depth": [1, 2]}}},
    },
    "transfer": {
        "data": {"subjects": 3, "flashes": 120},
        "protocol": {"kind": "holdout", "calibration": [0, 60, "all"]},
        "models": {"net": NETWORK | {"transfer": {"freeze": ["temporal"]}}},
    },
}
VICTIM = """
import json, sys, p300lit
from p300lit.training import epoch_rules
epoch_rules.LONG_FIT = 0  # so that these short fits resume from checkpoints too
study, workspace = json.loads(sys.argv[1]), sys.argv[2]
p300lit.run(study, workspace=workspace, workers=1, report=False, progress=lambda *_: print(flush=True))
"""


def disturb(study: dict[str, Any], workspace: Path, kills: int, longest: float, rng: random.Random) -> int:
    """Kill up to `kills` runs; fewer if the study ends first. One in six is killed while it is still starting."""
    command = [sys.executable, "-c", VICTIM, json.dumps(study), workspace]
    for count in range(kills):
        with forking.popen(command, stdout=subprocess.PIPE) as process:
            if rng.random() < 5 / 6:
                process.stdout.readline()
            time.sleep(rng.uniform(0, longest))
            process.kill()
            if (code := process.wait()) != -signal.SIGKILL:
                assert code == 0
                return count
    return kills


def check(name: str, kills: int, trials: int, rng: random.Random, new_workspace: Any) -> None:
    """Goes through as many fresh workspaces as the kills need."""
    study, alone = STUDIES[name] | {"name": name, "sweep": {"trials": trials}}, new_workspace()
    began = time.perf_counter()
    expected, longest = scores(run(study, alone)), max((time.perf_counter() - began) / 8, 1.0)
    while kills:
        workspace = new_workspace()
        kills -= (made := disturb(study, workspace, kills, longest, rng))
        assert scores(run(study, workspace)) == expected
        assert_stores_agree(workspace, name)
        if name == "sweep":
            assert finished_trials(workspace, "sweep/net") == finished_trials(alone, "sweep/net")
        print(
            f"{name}: the same results after {made} kills; trials: {p300lit.status(workspace=workspace)[-1]['trials']}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50, help="for each study")
    parser.add_argument("--trials", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with forking.server(), tempfile.TemporaryDirectory() as folder:
        for name in STUDIES:
            check(
                name,
                options.kills,
                options.trials,
                random.Random(options.seed),
                lambda: Path(tempfile.mkdtemp(dir=folder)),
            )


if __name__ == "__main__":
    main()
