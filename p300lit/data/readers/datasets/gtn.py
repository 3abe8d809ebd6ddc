"""'Guess the number' (Mouček et al. 2017): the raw download, and Vařeka's ready-cut epochs."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from p300lit.data.precedence import Source
from p300lit.data.readers.base import Reader
from p300lit.data.readers.formats import brainvision
from p300lit.data.readers.mat import matlab
from p300lit.data.recording import Recording
from p300lit.data.settings import Data
from p300lit.data.speller import Speller
from p300lit.errors import UserError
from p300lit.files import seed_from
from p300lit.text import read_text

DIGITS = Speller.of(["123456789"], "items")
_EPOCHS = ("allTargetData", "allNonTargetData")


def claims(path: Path) -> bool:
    raw = path.suffix.lower() == ".vhdr" and path.name.lower().startswith("p3numbers")
    return raw or set(_EPOCHS) <= matlab.variable_names(path)


def _ids(path: Path) -> dict[str, str]:
    """The file name holds the child's sex and age, so ids come from the folder and the name's last number."""
    experiment = re.search(r"Experiment_([^_/\\]+)_P3_Numbers", str(path.absolute()))
    fields = path.stem.split("_")
    run = fields[4] if len(fields) > 4 else "1"
    return {"subject": experiment[1] if experiment else f"{seed_from(path.stem):08x}", "run": run}


def rename(path: Path) -> str | None:
    if path.suffix.lower() == ".vhdr":
        return "Experiment_{subject}/{run}".format(**_ids(path))
    return None


def _notes(path: Path) -> list[Path]:
    beside = path.with_suffix(".txt")
    if beside.exists():
        return [beside]
    return sorted(path.parent.glob("[!.]*.txt"), key=str)


def companions(path: Path) -> list[Path]:
    if path.suffix.lower() == ".vhdr":
        return [*brainvision.companions(path), *_notes(path)]
    return []


def read(path: Path, data: Data) -> Iterator[Recording]:
    if path.suffix.lower() == ".mat":
        yield _read_epochs(path)
        return
    recording = next(brainvision.read(path, data))
    recording.ids = _ids(path)
    events = recording.events
    digit = events["name"].str.extract(r"/S ([1-9])$")[0].astype(float)
    thought = {
        int(number)
        for note in _notes(path)
        for number in re.findall(r"(?i)number\s+thought\W*([1-9])(?![0-9])", read_text(note)[0])
    }
    events["stimulus"] = digit
    events["character"] = 0
    recording.speller = DIGITS
    if len(thought) != 1:
        events["label"] = np.where(digit.notna(), -1, np.nan)
        recording.warnings.append("no .txt beside it says which one number was thought of, so it is unlabelled")
        yield recording
        return
    target = thought.pop()
    recording.origins["labels"] = Source.SIDECAR.origin("the number thought")
    used = digit.notna()
    if data.sampling == "paper":
        rng = np.random.default_rng(seed_from(data.seed, recording.ids["subject"]))
        used = digit.isin([target, rng.choice([other for other in range(1, 10) if other != target])])
        recording.speller = None  # a guess between two digits is not the nine-way task
    events["label"] = (digit == target).astype(float).where(used)
    yield recording


def _read_epochs(path: Path) -> Recording:
    variables = matlab.load(path)
    targets, others = (np.asarray(variables[name]) for name in _EPOCHS)
    if targets.shape[1:] != (3, 1200) or others.shape[1:] != (3, 1200):
        raise UserError(f"expected epochs of 3 x 1200, not {targets.shape[1:]} and {others.shape[1:]}.")
    names = ["Target"] * len(targets) + ["NonTarget"] * len(others)
    events = pd.DataFrame({"sample": np.nan, "name": names})
    signal, ids = np.concatenate([targets, others]), {"subject": "pooled", "run": "1"}
    return Recording(signal, 1000, ["Fz", "Cz", "Pz"], events, "uV", "stated by the data set", tmin=-0.2, ids=ids)


READER = Reader(
    "Guess the number: 250 children, 3 channels",
    claims,
    read,
    companions,
    rename,
    obtain="Get the raw recordings from doi:10.1038/sdata.2016.121 and unpack them as "
    "DIR/Experiment_<id>_P3_Numbers/Data/*.vhdr, or VarekaGTNEpochs.mat from doi:10.7910/DVN/G9RRLN.",
)
