"""Whether a text file holds samples, judged by its first lines."""

from contextlib import suppress
from pathlib import Path

import pandas as pd

from p300lit.data.readers.tables.cells import as_numbers, read_cells
from p300lit.data.uniform.channel_kinds import named_as_electrode, named_as_other
from p300lit.errors import UserError
from p300lit.text import read_start

_FEWEST_ROWS = 100


def _swings(cells: pd.Series) -> bool:
    """Whether a column goes up and down through many values, as EEG does, and times and codes do not."""
    with suppress(UserError):
        values = as_numbers(cells).dropna()
        return values.nunique() > 30 and 0.1 < (values.diff() < 0).mean() < 0.9
    return False


def signal_columns(path: Path) -> int:
    """How many columns seem to hold a signal. One that is named like an electrode counts as three."""
    with suppress(UserError, OSError, ValueError):
        rows = read_cells(read_start(path)).rows
        if len(rows) >= _FEWEST_ROWS:
            return sum(3 if named_as_electrode(n) else not named_as_other(n) and _swings(rows[n]) for n in rows)
    return 0


def looks_like_recording(path: Path) -> bool:
    return signal_columns(path) >= 3
