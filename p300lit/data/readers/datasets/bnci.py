"""BNCI Horizon 003-2015 (Guger et al. 2009): a training and a test run for each subject."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from p300lit.data.precedence import Source
from p300lit.data.readers.base import Reader
from p300lit.data.readers.mat import arrays, matlab
from p300lit.data.recording import Recording, flash_events, onsets
from p300lit.data.settings import Data
from p300lit.data.speller import Speller
from p300lit.errors import UserError

CHANNELS = ["Fz", "Cz", "P3", "Pz", "P4", "PO7", "Oz", "PO8"]


def claims(path: Path) -> bool:
    names = matlab.variable_names(path) - {"#refs#"}
    return len(names) == 1 and bool(re.fullmatch(r"s[0-9]+", names.pop()))


def read(path: Path, data: Data) -> Iterator[Recording]:
    ((subject, runs),) = matlab.load(path).items()
    if data.source == "recordings" and not (isinstance(runs, dict) and isinstance(runs.get("train"), np.ndarray)):
        yield from arrays.read(path, data)  # somebody's own variable, which only shares the name
        return
    for part in ("train", "test"):
        rows = np.asarray(runs.get(part) if isinstance(runs, dict) else None)
        if rows.ndim != 2 or len(rows) != 11:
            raise UserError(f"expected {subject}.{part} with 11 rows, as in BNCI 003-2015.")
        at = onsets(rows[9])
        events = flash_events(at, rows[9, at], rows[10, at])
        yield Recording(
            rows[1:9],
            256,
            CHANNELS,
            events,
            "uV",
            "stated by the data set",
            ids={"subject": subject, "run": part, "part": part},
            speller=Speller.six_by_six("_", "items" if rows[9].max() > 12 else "columns-first"),
            notes=["the file names no channels; these are the names that MOABB gives them"],
            origins={"channels": Source.GUESS.origin("as MOABB names them")},
        )


READER = Reader(
    "BNCI Horizon 003-2015: 10 subjects, 8 channels, speller",
    claims,
    read,
    obtain="Get s1.mat to s10.mat, data set 003-2015, from bnci-horizon-2020.eu/database/data-sets and put them "
    "in one folder.",
)
