"""What timestamps and sample counters say: the rate, the gaps, and the sample at a given time."""

from bisect import bisect, insort
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import ndimage

from p300lit.data.readers.tables.cells import PER_SECOND, as_numbers, holds_no_numbers

SHORTEST_GAP = 0.04  # seconds; a shorter loss moves a response by less than it varies anyway
_COMMON_RATES = (100, 120, 125, 128, 160, 200, 220, 240, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2048)


def read_stamps(cells: pd.Series) -> tuple[np.ndarray, bool]:
    """A column of times as numbers, and whether it held dates or times of day, which are now seconds."""
    if not holds_no_numbers(cells):
        return as_numbers(cells, "Correct it.").to_numpy(), False
    text = cells.astype("string").str.strip().str.replace(r"(:[0-9]+),", r"\1.", regex=True)
    if text.dropna().str.fullmatch(r"[0-9]+:[0-9]+:[0-9.]+").all():
        return pd.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy(), True
    moments = pd.to_datetime(text, errors="coerce", format="ISO8601", utc=True)
    if moments.isna().mean() > 0.5:
        moments = pd.to_datetime(text, errors="coerce", format="mixed", utc=True)
    return (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(), True


def sample_step(stamps: np.ndarray) -> float:
    """The time from one sample to the next. It is taken over long stretches, in which jitter does not count."""
    lag, steps = max(1, min(len(stamps) // 20, 2000)), np.diff(stamps)
    overall, usual = float(np.median(stamps[lag:] - stamps[:-lag])) / lag, float(np.median(steps))
    if usual > overall / 4 and (np.abs(steps - usual) < 0.6 * usual).mean() > 0.95:  # even, apart from pauses
        closed = np.r_[0, np.cumsum(np.where(np.abs(steps) > 10 * usual, usual, steps))]
        return float(np.median(closed[lag:] - closed[:-lag])) / lag
    return overall


def read_clock(cells: pd.Series, unit: str | None) -> tuple[np.ndarray, float] | None:
    """Each sample's time in seconds, and the rate that this implies. None where the column is no clock."""
    stamps, are_dates = read_stamps(cells)
    ticks, unit = np.flatnonzero(np.isfinite(stamps)), "s" if are_dates else unit
    if len(ticks) < 2:
        return None
    everywhere = np.arange(len(stamps))
    slope = (stamps[ticks[-1]] - stamps[ticks[0]]) / (ticks[-1] - ticks[0])
    stamps = np.interp(everywhere, ticks, stamps[ticks]) + slope * (everywhere - everywhere.clip(ticks[0], ticks[-1]))
    is_counter = unit is None and (np.diff(stamps) == 1).mean() > 0.95 and stamps[0] < 1e11
    if is_counter or (step := sample_step(stamps)) <= 0:
        return None
    scales = [PER_SECOND[unit]] if unit in PER_SECOND else PER_SECOND.values()
    return next(((stamps / scale, scale / step) for scale in scales if 30 <= scale / step < 30_000), None)


def nominal_rate(rate: float) -> float:
    nearest = min(_COMMON_RATES, key=lambda common: abs(common - rate))
    if abs(nearest / rate - 1) < 0.005:
        return nearest
    return round(rate, 2)


def clock_gaps(clock: np.ndarray, rate: float) -> dict[int, float]:
    """The jumps that last. Jitter, chunks and stalls delay some stamps, but the clock then catches up."""
    delay, span = clock - clock[0] - np.arange(len(clock)) / rate, int(2 * rate)
    pieces = np.array_split(delay, max(1, len(delay) // int(rate / 2)))
    least = max(SHORTEST_GAP, 1.5 * float(np.median([np.ptp(piece) for piece in pieces])))
    jumps, edges = np.diff(delay, prepend=delay[0]), [0, len(clock)]

    def lasting(at: int) -> float:
        start, stop = edges[bisect(edges, at - 1) - 1], edges[bisect(edges, at)]
        before, after = delay[max(start, at - span) : at], delay[at : min(stop, at + span)]
        return float(np.quantile(after, 0.1) - np.quantile(before, 0.1))

    # Stamps often step back a little. Only a clock that starts again, as in joined files, is a break.
    for at in sorted(np.flatnonzero((jumps > least) | (jumps < -1 - least)).tolist(), key=lambda at: -abs(jumps[at])):
        if lasting(at) > least if jumps[at] > 0 else lasting(at) < -1:
            insort(edges, at)
    return {at: max(lasting(at), 0.0) for at in edges[1:-1]}


def counter_losses(counter: np.ndarray) -> dict[int, int]:
    """How many samples a counter skips before each row. Where it starts again, nothing is known."""
    steps = np.diff(counter)
    if len(steps) == 0 or (steps == 1).mean() < 0.9:
        return {}
    return {int(at) + 1: int(steps[at]) - 1 for at in np.flatnonzero(steps >= 2)}


def even_clock(clock: np.ndarray, gaps: Iterable[int], rate: float) -> np.ndarray:
    """The clock, with a straight line in place of each stretch whose stamps jitter or come in chunks."""
    even = np.array(clock, float)
    for start, stop in pairwise([0, *sorted(at for at in gaps if 0 < at < len(clock)), len(clock)]):
        stretch_times = even[start:stop]
        if (np.diff(stretch_times) < 0.4 / rate).any():
            ticks = np.arange(len(stretch_times))
            even[start:stop] = stretch_times[0] + np.polyval(
                np.polyfit(ticks, stretch_times - stretch_times[0], 1), ticks
            )
    return even


def samples_at(times: np.ndarray, clock: np.ndarray, rate: float) -> np.ndarray:
    """The nearest sample for each time, or -1 where nothing was recorded then."""
    after = np.searchsorted(np.maximum.accumulate(clock), times).clip(1, len(clock) - 1)
    nearest = np.where(times - clock[after - 1] < clock[after] - times, after - 1, after)
    return np.where(np.abs(clock[nearest] - times) <= max(1 / rate, SHORTEST_GAP / 2), nearest, -1)


def breaks_in(stamps: np.ndarray, rate: float) -> list[int]:
    """The samples after which the stamps stay late or early. Those that jitter, or come in bursts, catch up again."""
    delay, width = pd.Series(stamps - np.arange(len(stamps)) / rate), max(round(rate), 2)
    before, after = delay.rolling(width, 1).min(), delay[::-1].rolling(width, 1).min()[::-1]
    step, jump = after.to_numpy()[1:] - before.to_numpy()[:-1], np.abs(np.diff(delay))
    step = np.abs(step - np.median(step))
    least, usual = max(1.5 / rate, 0.004, 8 * float(np.median(step))), 2 * np.percentile(jump, 95)
    # At either end, too few stamps are seen to tell a gap from jitter.
    ends = np.r_[: min(width, len(step)), -min(width, len(step)) : 0]
    step[ends] = np.where(jump[ends] > 2 * usual, step[ends], 0)
    found: set[int] = set()
    for (near,) in ndimage.find_objects(ndimage.label(step > least)[0]):
        large = jump[near] >= min(jump[near].max(), max(least, usual))
        found.update((near.start + 1 + np.flatnonzero(large & (jump[near] > least / 2))).tolist())
    return sorted(found)
