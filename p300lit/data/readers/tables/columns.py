"""Which columns of a table without a header hold the time, the markers and the EEG."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from p300lit.data.readers.tables.cells import Cells, as_numbers, holds_no_numbers
from p300lit.data.readers.timestamps import read_clock
from p300lit.data.settings import Data
from p300lit.data.uniform.amplitudes import spread_by_second, typical_amplitude
from p300lit.data.uniform.channel_kinds import by_content
from p300lit.data.uniform.triggers import line_events
from p300lit.errors import UserError, listing


def time_columns(rows: pd.DataFrame) -> list[str]:
    """The columns that rise like a clock, numbers first."""
    found = []
    for name in sorted(rows, key=lambda name: holds_no_numbers(rows[name])):
        if holds_no_numbers(rows[name]) and ":" not in str(rows[name].iloc[0]):
            continue
        with suppress(UserError):
            timed = read_clock(rows[name], None)
            if timed:
                clock = timed[0][:: max(1, min(int(timed[1]), len(rows) // 4))]
                steps = np.diff(clock)
                is_steady = np.isclose(steps, np.median(steps), rtol=0.6).mean() > 0.8
                is_rising = (steps > 0).mean() > 0.95
                if is_steady and is_rising:
                    found.append(name)
    return found


def marker_column(rows: pd.DataFrame) -> str:
    """The last column, as BrainFlow has it, or else the only one that is idle between a few codes."""

    def holds_codes(name: str) -> bool:
        if not 1 <= rows[name].nunique() <= 100:
            return False
        events = line_events(rows[name].to_numpy())[0]
        return 2 <= len(events) < len(rows) / 5 and not events["name"].str.fullmatch(r"-?[0-9]*\.[0-9]+").any()

    found = [name for name in rows if holds_codes(name)]
    if len(found) == 1 or rows.columns[-1] in found:
        return found[-1]
    if found:
        state = f"the events could be in {listing(found)}"
    else:
        state = "no column looks like a marker column"
    raise UserError(
        f"it has no header, and {state}. Name one as in --marker '{(found or list(rows))[-1]}' (in a study: "
        "data.variables.marker), or name a file of events with --events."
    )


def eeg_columns(cells: Cells, free: list[str], data: Data, rate: float) -> list[str]:
    """Recorders write the EEG first, so it is the first block of columns that vary like a signal."""
    values = {name: as_numbers(cells.rows[name]).to_numpy() for name in free}
    kinds = {name: by_content(values[name], rate, is_electrode=False) for name in free}
    signals = [name for name in free if kinds[name] is None]
    if not signals:
        raise UserError(
            "it has no header, and no column looks like EEG. Pick them as in --channels 'column 2,column 3'."
        )
    rest = free[free.index(signals[0]) :]
    stated = re.search(r"number of channels\s*=\s*([0-9]+)", cells.preamble, re.IGNORECASE)
    if stated:  # OpenBCI, whose first column counts samples
        return [name for name in free if name != "column 1"][: int(stated[1])]
    size = dict(
        zip(signals, typical_amplitude(spread_by_second(np.array([values[n] for n in signals]), rate)), strict=True)
    )
    least = np.median([size[name] for name in signals[:4]]) / 30
    ends = (i for i, name in enumerate(rest) if kinds[name] != "constant" and size.get(name, -1) < least)
    block = rest[: next(ends, len(rest))]
    while block and kinds[block[-1]]:
        block.pop()
    return rest[: len(data.channels)] if data.channels else block
