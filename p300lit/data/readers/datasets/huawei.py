"""The 2020 'Huawei Cup' speller (problem C): workbooks with one sheet for each character."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from p300lit.data.readers.base import Reader
from p300lit.data.recording import Recording, flash_events
from p300lit.data.settings import Data
from p300lit.data.speller import Speller
from p300lit.errors import UserError

CHANNELS = [
    *("Fz", "F3", "F4", "Cz", "C3", "C4", "T7", "T8", "CP3", "CP4"),
    *("CP5", "CP6", "Pz", "P3", "P4", "P7", "P8", "Oz", "O1", "O2"),
]
SPELLER = Speller.six_by_six("0", "rows-first")
OFFICIAL = {13: "M", 14: "F", 15: "5", 16: "2", 17: "I"}
_NAME = re.compile(r"(S[0-9]+)_(train|test)_event\.xlsx", re.I)


def _signals(path: Path) -> list[Path]:
    return [path.with_name(re.sub("(?i)event", "data", path.name))]


def _sheets(path: Path) -> dict[int, np.ndarray]:
    """Each sheet's numbers, by the character number in its name."""
    book = pd.read_excel(path, sheet_name=None, header=None)
    named = ((re.search(r"char\s*([0-9]+)", name, re.I), sheet) for name, sheet in book.items())
    return {int(name[1]): sheet.dropna(how="all").to_numpy(float) for name, sheet in named if name}


def read_events(path: Path, *, test_labels: bool = True) -> dict[int, tuple[pd.DataFrame, str | None]]:
    """For each character: its flashes, and its symbol where that is known."""
    characters = {}
    for number, rows in _sheets(path).items():
        code, sample = rows[:, :2].astype(int).T
        official = OFFICIAL.get(number) if test_labels else None
        symbol = SPELLER.symbols[code[0] - 101] if 101 <= code[0] <= 136 else official
        flash = (code >= 1) & (code <= 12)
        characters[number] = flash_events(sample[flash] - 1, code[flash], None).assign(character=0), symbol
    return characters


def read(path: Path, data: Data) -> Iterator[Recording]:
    subject, part, _ = path.stem.split("_")
    characters = read_events(path, test_labels=data.test_labels)
    book = _signals(path)[0]
    if not book.exists():
        raise UserError(
            f"it holds the events of {len(characters)} characters, but the EEG workbook {book.name} is missing. "
            "Put it in the same folder."
        )
    signals = _sheets(book)
    for number, (events, symbol) in characters.items():
        if number not in signals:
            raise UserError(f"{book.name} has no sheet for character {number}.")
        ids = {"subject": subject.upper(), "session": part.lower(), "run": str(number), "part": part.lower()}
        yield Recording(
            signals[number].T, 250, CHANNELS, events, ids=ids, speller=SPELLER, text=symbol, used={"test_labels"}
        )


READER = Reader(
    "Huawei Cup 2020, problem C: 5 subjects, 20 channels, speller",
    lambda path: bool(_NAME.fullmatch(path.name)),
    read,
    _signals,
    obtain="Get the attachments of problem C of the 17th China Post-Graduate Mathematical Contest in Modeling, "
    "and lay them out as DIR/S<n>/S<n>_{train,test}_{data,event}.xlsx.",
)
