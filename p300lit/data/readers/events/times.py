"""What the times in a file of events mean, and so at which samples the events lie."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from p300lit.data.readers.events.files import plain_title
from p300lit.data.readers.timestamps import even_clock, read_stamps, samples_at
from p300lit.data.recording import Recording
from p300lit.errors import UserError, counted

_UNITS = {"s": r"s|secs?|seconds?", "ms": r"ms|msec|milliseconds", "us": r"us|µs", "samples": r"samples?\b.*"}
_CLOCK = "timestamps on the recording's clock"


@dataclass(frozen=True)
class Timing:
    """What the times are read against."""

    recording: Recording
    scale: str | None  # as in `EventTable`
    rate: float
    source: Path | None  # the recording's own file


def place_events(cells: pd.Series, timing: Timing, file: str) -> tuple[np.ndarray, str]:
    """Each event's sample, or -1 where there is no signal; and what the times were taken for."""
    recording = timing.recording
    if timing.scale or not recording.first_sample:
        samples, reading = _samples(cells, timing, recording.first_sample)
    else:
        samples, reading = _around_crop(cells, timing, file)
    outside = int((samples < 0).sum())
    if reading.startswith("samples"):
        _check_rate(cells, samples, timing, file)
    if outside:
        recording.warnings.append(
            f"{file} has {counted(outside, 'event')} where no signal was recorded; if it was made before the recording "
            "was cropped or resampled, check the others' onsets"
        )
    return samples, reading


def _around_crop(cells: pd.Series, timing: Timing, file: str) -> tuple[np.ndarray, str]:
    """A plain table does not say whether it was made before the crop. It is taken to be if only then it fits."""
    skipped = timing.recording.first_sample
    found: dict[int, tuple[np.ndarray, str]] = {}
    for before in (0, skipped):
        with suppress(UserError):
            found[before] = _samples(cells, timing, before)
    whole = [before for before, (samples, _) in found.items() if (samples >= 0).all()]
    before = next(iter(whole), 0)
    samples, reading = found.get(before) or _samples(cells, timing, 0)
    if reading != "dates" and _CLOCK not in reading:
        start = "the start of the acquisition" if before else "the first sample that is left"
        timing.recording.warnings.append(
            f"its first {skipped / timing.rate:g} s were cropped or not stored, and the times in {file} are taken to "
            f"count from {start}"
        )
    return samples, reading


def _check_rate(cells: pd.Series, samples: np.ndarray, timing: Timing, file: str) -> None:
    """Sample numbers from before a resampling run past the recording's end, or stop far short of it."""
    length = timing.recording.signal.shape[-1]
    if (samples < 0).mean() > 0.2 and not timing.recording.first_sample:
        raise UserError(
            f"its sample numbers go up to {cells.iloc[-1]}, but the recording has {length:,} samples. If that was "
            "resampled since, give the times in seconds, as 'onset'. If it was cut short, delete the later events."
        )
    if samples.min() >= 0 and samples.max() < 0.55 * length:
        timing.recording.warnings.append(
            f"the events of {file} end after {samples.max() / length:.0%} of the recording; check that they count "
            f"samples at {timing.rate:g} Hz"
        )


def compare_with_samples(file: str, title: str, samples: np.ndarray, column: pd.Series, rate: float) -> list[str]:
    """A warning, if a table's column of sample numbers disagrees with the `samples` that its times gave."""
    numbers = pd.to_numeric(column, errors="coerce")
    apart = np.abs(numbers.where(numbers % 1 == 0).to_numpy(float) - samples)  # 1.056 may have a thousands' point
    apart = apart[np.isfinite(apart)]
    if not (apart > max(2, 0.01 * rate)).any():  # they may count from 1, and are rounded
        return []
    return [
        f"in {file}, '{title}' and '{column.name}' disagree by up to {apart.max() / rate:.3g} s; '{title}' is used, "
        f"and --time {column.name} takes the other"
    ]


def _start_date(timing: Timing) -> float | None:
    """Of the first sample, in seconds. MNE dates the annotations of a recording without one from 1970."""
    recording, source = timing.recording, timing.source
    if recording.start_date is not None:
        return recording.start_date
    if recording.first_sample:
        return recording.first_sample / timing.rate
    if source and source.suffix.lower() in (".edf", ".bdf"):
        with suppress(Exception):  # a header that MNE cannot read, or one without a date
            return mne.io.read_raw(source, verbose="error").info["meas_date"].timestamp()
    return None


def _readings(cells: pd.Series, timing: Timing, skipped: int) -> dict[str, np.ndarray]:
    """The samples under each meaning that the column's title and values allow; -1 outside the recording.

    Times and sample numbers count from `skipped` samples before the recording's first.
    """
    recording, scale, rate = timing.recording, timing.scale, timing.rate
    times, are_dates = read_stamps(cells)
    times = np.where(np.isinf(times), np.nan, times)
    length, (title, suffix) = recording.signal.shape[-1], plain_title(str(cells.name))
    unit = next((unit for unit, words in _UNITS.items() if re.fullmatch(words, suffix or title)), None)
    lost = np.zeros(length)
    for at, seconds in recording.gaps.items():
        lost[at:] += seconds
    if recording.clock is None:
        clock = None
    else:
        clock = even_clock(recording.clock, recording.gaps, rate)
    elapsed = np.arange(length) / rate + lost if clock is None else clock - clock[0]

    acquired = elapsed + skipped / rate
    since = "the start of the acquisition" if skipped else "the first sample"

    def counted_from(first: int) -> np.ndarray:
        samples = np.rint(np.nan_to_num(times, nan=-1) - first).clip(-1, length).astype(int)
        return np.where(samples < length, samples, -1)

    if scale == "mne":
        return {f"samples, counted from {skipped}": counted_from(skipped)}
    if scale == "elapsed":
        return {f"seconds from {since}": samples_at(times, acquired, rate)}
    found = {}
    if are_dates or scale == "date":
        unit = "s"
        start = _start_date(timing)
        if start is not None:
            found["dates"] = samples_at(times - start, elapsed, rate)
    for symbol, per_second, words in (("s", 1, "seconds"), ("ms", 1e3, "milliseconds"), ("us", 1e6, "microseconds")):
        if unit == symbol or (unit is None and symbol != "us"):
            found[f"{words} from {since}"] = samples_at(times / per_second, acquired, rate)
        if unit in (symbol, None) and clock is not None:
            reading = _CLOCK if symbol == "s" else f"{_CLOCK}, in {words}"
            found[reading] = samples_at(times / per_second, clock, rate)
    if unit == "samples" or (unit is None and (title == "latency" or (times % 1 == 0).all())):
        first = skipped + (title == "latency")  # EEGLAB's word, and it counts from 1
        found[f"samples, counted from {first}"] = counted_from(first)
    # These titles say what is meant, where that fits at all.
    if title == "onset" and not (are_dates and "dates" in found):
        meant = f"from {since}"
    else:
        meant = _CLOCK if "stamp" in title else "dates"
    fitting = [how for how, samples in found.items() if meant in how and (samples >= 0).mean() > 0.5]
    if fitting and (unit or fitting[0] in (f"seconds from {since}", _CLOCK)):
        return {fitting[0]: found[fitting[0]]}
    return found


def _samples(cells: pd.Series, timing: Timing, skipped: int) -> tuple[np.ndarray, str]:
    """The one reading under which the events lie in the recording, as far apart as flashes are."""
    recording, rate = timing.recording, timing.rate
    readings, length = _readings(cells, timing, skipped), recording.signal.shape[-1]
    inside = {how: samples[samples >= 0] for how, samples in readings.items()}
    if len(readings) > 1:
        distinct = cells.nunique()
        inside = {
            how: samples_inside
            for how, samples_inside in inside.items()
            if len(samples_inside) > len(cells) / 2
            and np.ptp(samples_inside) / rate >= 0.03 * (distinct - 1) * len(samples_inside) / len(cells)
        }
    most = max(map(len, inside.values()), default=0)
    if not most:
        if recording.clock is None:
            clock = ""
        else:
            clock = f", on a clock from {recording.clock[0]:.3f} to {recording.clock[-1]:.3f}"
        raise UserError(
            f"its times ('{cells.name}', {cells.iloc[0]} to {cells.iloc[-1]}) do not fit the recording, which has "
            f"{length:,} samples in {length / rate:.1f} s{clock}. Check that the two files belong together."
        )
    # A unit that is too small squeezes all events into the start of the recording.
    cover = {
        how: np.ptp(samples_inside) / length
        for how, samples_inside in inside.items()
        if len(samples_inside) >= 0.9 * most
    }
    best = max(cover, key=lambda how: len(inside[how]) * cover[how])
    rivals = [
        how
        for how in cover
        if np.abs(readings[how] - readings[best]).max() > 1 and (cover[best] < 0.5 or cover[how] > 0.3 * cover[best])
    ]
    if rivals:
        raise UserError(
            f"'{cells.name}' could hold {' or '.join([best, *rivals])}. Say which by the column's title: 'onset' "
            "(seconds), 'onset (ms)', 'sample' or 'timestamp'."
        )
    return readings[best], best
