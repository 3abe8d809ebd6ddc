"""What the readers of continuous formats share: marks, gaps, lines and units, put into a recording."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from p300lit.data.recording import BadSpan, Recording, code_name
from p300lit.data.settings import MICROVOLTS, Data, spell_unit
from p300lit.data.uniform.channels import has_position
from p300lit.data.uniform.events import USUAL_MARKER, USUAL_STIMULUS
from p300lit.errors import UserError, counted, listing

STRAY_MARKS = 2  # a recorder may write the last markers after its last samples
_JOINT = re.compile(r"((bad|edge)[ _])?boundary$|new segment", re.IGNORECASE)
_BAD = re.compile(r"bad|boundary", re.IGNORECASE)


def truncated(what: str = "the file") -> UserError:
    return UserError(f"{what} is truncated: it ends before its header or its events say. Copy it again.")


def add_gaps(recording: Recording, samples: Iterable[int]) -> None:
    """Two sources may place one gap a sample apart."""
    for at in map(int, samples):
        if 0 < at < recording.signal.shape[-1] and not {at - 1, at, at + 1} & recording.gaps.keys():
            recording.gaps[at] = 0.0


def offer_marks(
    recording: Recording,
    start: np.ndarray,
    length: np.ndarray,
    names: Iterable[object],
    fields: pd.DataFrame | None = None,
) -> None:
    """List marks as the events, and note the gaps and bad spans among them. `start` and `length` are in samples."""
    words, end = [code_name(name) for name in names], recording.signal.shape[-1]
    for word, first, span in zip(words, start, np.nan_to_num(length), strict=True):
        if np.isnan(first):
            continue
        if _JOINT.match(word):
            # EEGLAB puts a boundary halfway between two samples, and its length is what was removed there.
            after, span = int(np.floor(first + 0.75)), 0
            add_gaps(recording, [after])
            if 0 < after < end:
                continue
        elif word.upper() in ("BAD_ACQ_SKIP", "BAD_DISCONNECTION"):
            add_gaps(recording, np.floor([first + 0.75, first + span + 0.75]))  # these may lie between samples too
        if _BAD.match(word):
            recording.bad.append(BadSpan(round(first), round(first + span), word))
    inside = (start >= -1) & (start <= end)
    lost = int((~inside).sum())
    if lost:
        said = recording.warnings if lost > STRAY_MARKS else recording.notes
        said.append(f"left out: {counted(lost, 'event')} at times for which the file has no signal")
    events = pd.DataFrame(
        {"sample": np.rint(np.where(inside, start, 0)).astype(int), "name": pd.Series(words, dtype=str)}
    )
    recording.events = events[inside].reset_index(drop=True)
    recording.fields = pd.DataFrame() if fields is None else fields[inside].reset_index(drop=True)


def samples_at(times: np.ndarray, clock: np.ndarray, sfreq: float) -> np.ndarray:
    """The sample nearest to each time, or NaN where the clock skips that time."""
    order = np.argsort(clock, kind="stable")
    ticks = clock[order]
    nearest = np.searchsorted((ticks[1:] + ticks[:-1]) / 2, times)
    return np.where(np.abs(ticks[nearest] - times) <= 1 / sfreq, order[nearest], np.nan)


def named_channels(names: Iterable[str], data: Data) -> list[str]:
    """Those that --marker and --stimulus mean."""
    words = {word.strip().lower() for word in (data.variables.marker, data.variables.stimulus) if word}
    return [name for name in names if name.strip().lower() in words]


def may_be_line(name: str, values: np.ndarray, data: Data) -> bool:
    """Whether a channel could hold events. A decoder may ask for one that the user does not name."""
    if named_channels([name], data) or USUAL_MARKER.fullmatch(name.strip()) or USUAL_STIMULUS.fullmatch(name.strip()):
        return True
    return not has_position(name) and 2 * int(np.count_nonzero(values[1:] != values[:-1])) < len(values)


def offer_lines(recording: Recording, data: Data) -> None:
    """Offer the triggers and the other channels that could hold events, from a signal that is as the file stores it."""
    rows, triggers = zip(recording.channels or [], recording.signal, strict=True), recording.triggers or []
    recording.lines = {name: row for name, row in rows if name in triggers or may_be_line(name, row, data)}


def offer_status(recording: Recording, name: str, values: np.ndarray) -> None:
    """BioSemi's line: codes in the lower 16 bits, and above them a bit that rises when recording is resumed."""
    bits = np.rint(values).astype(np.int64)
    recording.lines[name] = bits & 0xFFFF
    resumed = np.flatnonzero(np.diff(bits >> 16 & 1) == 1) + 1
    if len(resumed) < len(bits) / (recording.sfreq or 1) / 4:  # other recorders use the bit for their codes
        add_gaps(recording, resumed)


def settle_units(recording: Recording, stated: Sequence[str]) -> None:
    """Bring channels with units of their own to the unit that most electrodes have. Lines are left as they are."""
    names, units = recording.channels or [], [spell_unit(unit) for unit in stated]
    rest = [i for i, name in enumerate(names) if name not in recording.roles and name not in recording.lines]
    electrodes = [i for i in rest if has_position(names[i])]
    votes = [units[i] for i in electrodes if units[i] in MICROVOLTS] or [units[i] for i in electrodes or rest]
    if not votes or (unit := Counter(votes).most_common(1)[0][0]) not in MICROVOLTS:
        return
    recording.unit = unit
    for i, name in enumerate(names):
        if units[i] in MICROVOLTS and units[i] != unit and name not in recording.lines:
            recording.signal = recording.signal.astype(float, copy=False)
            recording.signal[i] *= MICROVOLTS[units[i]] / MICROVOLTS[unit]
            recording.converted[name] = units[i]
        elif units[i] not in MICROVOLTS and i not in electrodes:
            recording.roles.setdefault(name, "eog" if "eog" in name.lower() else "other")
    unsaid = [names[i] for i in electrodes if units[i] not in MICROVOLTS]
    if unsaid:
        recording.warnings.append(f"{listing(unsaid)}: no unit of voltage is given, so the others' {unit} is taken")


def numbered_apart(names: Sequence[str]) -> list[str]:
    """Names that occur twice get -0, -1 and so on, as MNE gives them."""
    return [f"{name}-{names[:i].count(name)}" if names.count(name) > 1 else name for i, name in enumerate(names)]


def as_segments(recording: Recording, length: int, zero: int) -> None:
    """Turn a signal of joined segments into ready-cut epochs, each named by what lies at its sample `zero`.

    Where flashes follow each other fast, a segment also holds the marks of its neighbours.
    """
    count = recording.signal.shape[-1] // length
    segment, place = np.divmod(recording.events["sample"], length)
    names = recording.events["name"]
    at_zero = (place == zero) & ~names.str.match(r"(?i)time 0|new segment|bad")
    by_segment = names[at_zero].groupby(segment[at_zero]).agg(lambda words: "/".join(dict.fromkeys(words)))
    rejected = np.zeros(count, bool)
    for span in recording.bad:
        rejected[span.first // length : max(span.last - 1, span.first) // length + 1] = True
    recording.events = pd.DataFrame(
        {"sample": np.nan, "name": by_segment.reindex(range(count), fill_value="n/a"), "rejected": rejected}
    )
    recording.signal = recording.signal[:, : count * length].reshape(-1, count, length).swapaxes(0, 1)
    recording.tmin = -zero / (recording.sfreq or 1)
    recording.fields, recording.lines, recording.triggers = pd.DataFrame(), {}, None
    recording.gaps, recording.bad = {}, []
