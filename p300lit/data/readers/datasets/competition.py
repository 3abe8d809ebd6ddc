"""The Wadsworth spellers of BCI Competition II (set IIb) and III (set II)."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from p300lit.data.precedence import Source
from p300lit.data.readers.base import Reader
from p300lit.data.readers.mat import matlab
from p300lit.data.recording import UNLABELLED, Recording, flash_events, onsets
from p300lit.data.settings import Data
from p300lit.data.speller import Speller
from p300lit.text import read_text

SPELLER = Speller.six_by_six("_", "columns-first")
_STRIP = ("5", "3", "1", "z", "2", "4", "6")
CHANNELS = [
    *(row + place for row in ("FC", "C", "CP") for place in _STRIP),
    *("Fp1", "Fpz", "Fp2", "AF7", "AF3", "AFz", "AF4", "AF8"),
    *("F" + place for place in ("7", *_STRIP, "8")),
    *("FT7", "FT8", "T7", "T8", "T9", "T10", "TP7", "TP8"),
    *("P" + place for place in ("7", *_STRIP, "8")),
    *("PO7", "PO3", "POz", "PO4", "PO8", "O1", "Oz", "O2", "Iz"),
]
# The answers that the organisers published after each competition.
SESSION_12 = ("FOOD", "MOOT", "HAM", "PIE", "CAKE", "TUNA", "ZYGOT", "4567")
TEST_TEXT = {
    "A": "WQXPLZCOMRKO97YFZDEZ1DPI9NNVGRQDJCUVRMEUOOOJD2UFYPOO6J7LDGYEGOA5VHNEHBTXOO1TDOILUEE5BFAEEXAW_K4R3MRU",
    "B": "MERMIROOMUHJPXJOHUVLEORZP3GLOO7AUFDKEFTWEOOALZOP9ROCGZET1Y19EWX65QUYU7NAK_4YCJDVDNGQXODBEV2B5EFDIDNR",
}
_STATES = {"Flashing", "StimulusCode"}


def _flashes(flashing: np.ndarray, code: np.ndarray, target: np.ndarray | None) -> pd.DataFrame:
    at = onsets(np.ravel(code) * (np.ravel(flashing) > 0))
    return flash_events(at, np.ravel(code)[at], None if target is None else np.ravel(target)[at])


def _recording(signal: np.ndarray, events: pd.DataFrame, ids: dict[str, str], text: str | None) -> Recording:
    names = CHANNELS if len(signal) == len(CHANNELS) else None
    recording = Recording(signal, 240, names, events, "counts", ids=ids, speller=SPELLER, text=text)
    recording.used.add("test_labels")
    recording.origins["channels"] = Source.GUESS.origin("the data set's description")
    if text and (events["label"] == UNLABELLED).all():
        recording.notes.append("the file has no labels; they come from the competition's published answer")
    return recording


def read_second(path: Path, data: Data) -> Iterator[Recording]:
    variables = matlab.load(path)
    target = variables.get("StimulusType")
    events = _flashes(variables["Flashing"], variables["StimulusCode"], target)
    ids, text = {"subject": "II", "part": "test" if target is None else "train"}, None
    name = re.search(r"AAS0*([0-9]+)R0*([0-9]+)", path.stem, re.I)
    if name:
        ids |= {"session": name[1], "run": name[2]}
        if target is None and data.test_labels and name[1] == "12":
            text = dict(enumerate(SESSION_12, 1)).get(int(name[2]))
    yield _recording(variables["signal"].T, events, ids, text)


def _subject(path: Path) -> str:
    name = re.search(r"Subject_([^_]+)", path.stem, re.I)
    return name[1].upper() if name else path.stem


def _answers(path: Path) -> list[Path]:
    return [path.with_name(f"true_labels_{_subject(path).lower()}.txt")]


def read_third(path: Path, data: Data) -> Iterator[Recording]:
    """The file holds each character's stretch by itself, so each becomes a run and is filtered by itself."""
    variables = matlab.load(path)
    flashing, code = np.atleast_2d(variables["Flashing"], variables["StimulusCode"])
    signal = variables["Signal"].reshape(*code.shape, -1)
    if "StimulusType" in variables:
        target = np.atleast_2d(variables["StimulusType"])
    else:
        target = None
    subject, part, text = _subject(path), "test" if target is None else "train", ""
    if target is not None and isinstance(variables.get("TargetChar"), str):
        text = variables["TargetChar"]
    elif target is None and data.test_labels:
        answers = _answers(path)[0]
        if answers.exists():
            text = "".join(read_text(answers)[0].split())
        elif len(signal) == len(TEST_TEXT.get(subject, "")):
            text = TEST_TEXT[subject]
    for i in range(len(signal)):
        events = _flashes(flashing[i], code[i], None if target is None else target[i]).assign(character=0)
        ids = {"subject": subject, "session": part, "run": str(i + 1), "part": part}
        yield _recording(signal[i].T, events, ids, text[i : i + 1] or None)


SECOND = Reader(
    "BCI Competition II, set IIb: 1 subject, 64 channels, speller",
    lambda path: _STATES | {"signal"} <= matlab.variable_names(path),
    read_second,
    obtain="Get data set IIb from bbci.de/competition/ii and put its AAS0<session>R<run>.mat files in one folder.",
)
THIRD = Reader(
    "BCI Competition III, set II: 2 subjects, 64 channels, speller",
    lambda path: _STATES | {"Signal"} <= matlab.variable_names(path),
    read_third,
    _answers,
    obtain="Get data set II from bbci.de/competition/iii and put Subject_{A,B}_{Train,Test}.mat in one folder.",
)
