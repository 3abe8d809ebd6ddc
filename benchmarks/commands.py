"""How long everyday commands take, as ratios to importing MNE, SciPy and pandas.

python benchmarks/commands.py [--rounds 3]

The commands take turns, and each figure is the median of the rounds. Run nothing else meanwhile.
"""

import argparse
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import closing
from datetime import datetime
from pathlib import Path
from statistics import median

from common import hardware, print_table, recordings

FLOOR = "The floor"


def seconds(folder: Path, *arguments: object, code: int = 0) -> float:
    began = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=folder, capture_output=True, check=False)
    if done.returncode != code:
        sys.exit(done.stderr.decode())
    return time.perf_counter() - began


def one_round(folder: Path) -> dict[str, float]:
    floors: list[float] = []

    def command(*arguments: object, code: int = 0) -> float:
        """The floor is measured again after each command, since one measurement of it is noisy."""
        taken = seconds(folder, "-m", "p300lit", *arguments, code=code)
        floors.append(seconds(folder, "-c", "import mne.io, scipy.signal, pandas"))
        return taken

    path, quickstart = recordings() / "bnci2015-003" / "s8.mat", ("run", "quickstart", "--set", "sweep.trials=2")
    found = {"`train` with `auto`": command("train", path, "--runs", "train", "--out", "auto.p300")}
    command("train", path, "--runs", "train", "--model", "prior-lda", "--out", "lda.p300")
    for name in ("predict", "spell"):
        found[f"`{name}` with `prior-lda`"] = command(name, "lda.p300", path, "--runs", "test")
    began = datetime.now()
    command(*quickstart)
    with closing(sqlite3.connect(folder / "mlruns" / "optuna.db")) as store:
        (first,) = store.execute("SELECT MIN(datetime_start) FROM trials").fetchone()
    found["`run quickstart` until its first trial"] = (datetime.fromisoformat(first) - began).total_seconds()
    found["`run quickstart` when it has finished"] = command(*quickstart)
    found["Refusing a misspelt key"] = command("run", "quickstart", "--set", "sweep.trails=2", code=2)
    return {FLOOR: median(floors)} | found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    times = defaultdict(list)
    for _ in range(parser.parse_args().rounds):
        with tempfile.TemporaryDirectory() as folder:
            for work, value in one_round(Path(folder)).items():
                times[work].append(value)
    print(hardware(), end="\n\n")
    rows = [[work, f"{median(own):.1f}", f"{median(own) / median(times[FLOOR]):.1f}x"] for work, own in times.items()]
    print_table(["Work", "Seconds", "Ratio"], rows)


if __name__ == "__main__":
    main()
