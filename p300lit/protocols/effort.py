"""What a calibration costs the person who sits through it."""

from collections.abc import Sequence
from statistics import fmean

import numpy as np
import pandas as pd

from p300lit.data.epoching.overlap import timeline
from p300lit.protocols.splits import Split

_LONGEST_PAUSE = 30.0  # seconds; a longer one is a break, and no part of the task


def flashes_in_all(events: pd.DataFrame, splits: Sequence[Split]) -> float:
    """The mean number of flashes that were shown for the size `all`, as the other sizes count them. 0 without it."""
    whole = [split for split in splits if split.calibration == "all" and split.repeat == 0]
    if not whole:
        return 0.0
    neighbours = _neighbours_of_rejected(events)
    counts = []
    for split in whole:
        pool = np.r_[split.train, split.val]
        counts.append(len(pool) + split.n_purged + int(np.isin(neighbours, pool).sum()))
    return fmean(counts)


def _neighbours_of_rejected(events: pd.DataFrame) -> np.ndarray:
    """For each rejected flash, the row of the usable one before it in its recording, or else after it."""
    usable_row = pd.Series(np.arange(len(events)), events.index).where(events["dropped"] == "")
    by_recording = usable_row.groupby([events["recording"], events["subject"]])
    neighbour = by_recording.ffill().fillna(by_recording.bfill())
    return neighbour[~events["dropped"].isin(["", "idle"])].dropna().to_numpy(int)


def seconds_per_flash(events: pd.DataFrame) -> float | None:
    """The mean time from one flash of the task to the next. Breaks and idle flashes are left out."""
    time = timeline(events)
    order = np.argsort(time, kind="stable")
    gaps, is_of_task = np.diff(time[order]), events["dropped"].to_numpy()[order] != "idle"
    counted = gaps[is_of_task[:-1] & is_of_task[1:] & (gaps <= _LONGEST_PAUSE)]
    if not len(counted):
        return None
    return float(counted.mean())
