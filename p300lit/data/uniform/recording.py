"""A recording made uniform: named EEG channels, microvolts, and a table of flashes."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.recording import NO_START, Item, Membership, Recording
from p300lit.data.settings import MICROVOLTS, Data, Variables
from p300lit.data.speller import Speller
from p300lit.data.uniform import channels as electrodes
from p300lit.data.uniform.amplitudes import spread_by_second, typical_amplitude
from p300lit.data.uniform.channel_kinds import EYES, not_eeg
from p300lit.data.uniform.events import settle_events
from p300lit.data.uniform.interpolation import coverage, to_electrodes
from p300lit.data.uniform.labels import NO_EVENTS, flashes, named
from p300lit.errors import UserError, listing
from p300lit.files import seed_from

IDS = ("subject", "session", "run")


@dataclass
class UniformRecording:
    """`signal` is (channels, samples), or (epochs, channels, times) where `tmin` is not None."""

    item: Item
    signal: np.ndarray
    eog: np.ndarray | None  # like `signal`, with one channel
    sfreq: float
    channels: list[str]
    tmin: float | None
    in_microvolts: bool
    unit_origin: str
    flashes: pd.DataFrame
    bad: list[tuple[int, int]]
    gaps: list[int]  # the samples at which the signal goes on after a break in time
    event_counts: dict[str, int]
    speller: Speller | None
    notes: list[str]
    warnings: list[str]


def read_uniform(item: Item, data: Data, like: Mapping[str, Any] | None = None) -> Iterator[UniformRecording]:
    """The item's runs, one at a time. Every error names the file.

    With `like`, the settings with which a decoder's training data was read, the runs need no labels. Its key
    `needed` names channels that are kept whatever they look like.
    """
    data = item.member.data if item.member else data
    try:
        searched: list[str | None] = []
        for recording in item.load():
            settle_events(recording, data if like is None else _with_variables(data, like, recording))
            searched.append(
                next((n for n in recording.notes if n.startswith(NO_EVENTS) and recording.events.empty), None)
            )
            if all(searched) and not (recording.sfreq or data.sfreq):
                continue  # the lack of events is the first thing to mend
            recording.notes = [note for note in recording.notes if not note.startswith(NO_EVENTS)]
            settings = data if like is None else _fill_in(data, like, recording)
            uniform = _make_uniform(recording, item, settings, None if like is None else like.get("needed", []))
            yield _as_member(uniform, item.member) if item.member else uniform
        if searched and all(searched):
            raise UserError(
                f"it has no events; it holds{str(searched[0]).removeprefix(NO_EVENTS)}. Name the variable or the row "
                "(such as ch9) that has them with --marker, or their file with --events (in a study: "
                "data.variables.marker, data.events)."
            )
    except UserError as error:
        raise UserError(f"{item.origin}: {str(error).removeprefix(f'{item.origin}: ')}") from error
    except MemoryError:
        raise UserError(f"{item.origin}: it does not fit in memory. Split the file, if it is not damaged.") from None
    except Exception as error:  # libraries report a bad file with errors of every type
        raise UserError(f"{item.origin}: the file cannot be read ({type(error).__name__}: {error}).") from error


def _as_member(uniform: UniformRecording, member: Membership) -> UniformRecording:
    uniform.flashes["subject"] = member.prefix + uniform.flashes["subject"]
    if member.electrodes and (wanted := member.electrodes()) != uniform.channels:
        sentence, is_poor = coverage(uniform.channels, wanted, "it")
        (uniform.warnings if is_poor else uniform.notes).append(sentence.rstrip("."))
        uniform.signal, uniform.channels = to_electrodes(uniform.signal, uniform.channels, wanted, "it"), wanted
    return uniform


def _with_variables(data: Data, like: Mapping[str, Any], recording: Recording) -> Data:
    """The settings, with the places of events that `like` names where the user names none and the file has them."""
    places = {name.lower() for name in (*recording.lines, *recording.lists, *recording.fields)}
    known = {key: name for key, name in like.get("variables", {}).items() if name.lower() in places}
    return data.model_copy(update={"variables": Variables(**known | data.variables.identity())})


def _fill_in(data: Data, like: Mapping[str, Any], recording: Recording) -> Data:
    """The settings, with those of `like` for whatever both the user and the file leave unsaid."""
    unsaid = {key for key in ("channels", "sfreq", "unit", "tmin") if getattr(recording, key) in (None, "counts")}
    unsaid |= {"speller"} if recording.speller is None and ("stimulus" in recording.events or data.idle) else set()
    known = named(set(recording.events["name"]), [*like.get("target", []), *like.get("nontarget", [])])
    if known and "label" not in recording.events and not (data.target or data.nontarget):
        unsaid |= {"target", "nontarget"}
    return Data(**data.stated() | {key: like[key] for key in unsaid & set(like) if not getattr(data, key)})


def _make_uniform(recording: Recording, item: Item, data: Data, needed: list[str] | None) -> UniformRecording:
    sfreq = recording.sfreq or data.sfreq
    if not sfreq:
        raise UserError("the file gives no sampling rate. Add --sfreq (in a study: data.sfreq).")
    if data.sfreq and abs(data.sfreq / sfreq - 1) > 0.001:
        recording.warnings.append(f"the file says {sfreq:g} Hz, which is used in place of {data.sfreq:g}")
    names, eeg, eog = _sort_channels(recording, data, sfreq, needed or [])
    signal = np.asarray(recording.signal[..., eeg, :], float)
    factor, origin = _microvolts_per_unit(signal, recording, data)
    gaps = {at: lost for at, lost in sorted(recording.gaps.items()) if 0 < at < signal.shape[-1]}
    if gaps:
        recording.notes.append("it has gaps in time; filters stop at them, and epochs across one are dropped")
    lost = np.r_[0, np.cumsum(list(gaps.values()))][np.searchsorted(list(gaps), recording.events["sample"], "right")]
    recording.events = recording.events.assign(onset=recording.events["sample"] / sfreq + lost)
    table = flashes(recording, data, need_labels=needed is None)
    ids = recording.weak_ids | (recording.ids | item.ids if item.overrule else item.ids | recording.ids)
    for key in IDS:
        table[key] = table[key].astype(str) if key in table else ids.get(key, "1")
    table["part"] = ids.get("part", "")
    table["file"] = item.name
    if data.shuffle_labels:
        rng = np.random.default_rng(seed_from(data.seed, item.name, ids))
        table["label"] = rng.permutation(table["label"].to_numpy())
    return UniformRecording(
        item=item,
        signal=signal * (factor or 1),
        eog=np.asarray(recording.signal[..., eog[:1], :], float) if eog else None,
        sfreq=float(sfreq),
        channels=[names[i] for i in eeg],
        tmin=_epoch_start(recording, data),
        in_microvolts=factor is not None,
        unit_origin=origin,
        flashes=table,
        bad=recording.bad,
        gaps=list(gaps),
        event_counts=dict(Counter(recording.events["name"])),
        speller=recording.speller,
        notes=recording.notes,
        warnings=recording.warnings,
    )


def _epoch_start(recording: Recording, data: Data) -> float | None:
    if recording.signal.ndim == 2:
        return None
    if recording.tmin is None and data.tmin is None:
        recording.warnings.append(NO_START)
    if recording.tmin is not None:
        return recording.tmin
    return data.tmin or 0.0


def _sort_channels(
    recording: Recording, data: Data, sfreq: float, needed: list[str]
) -> tuple[list[str], list[int], list[int]]:
    """All names, and the positions of the EEG and the EOG channels."""
    count, in_file = recording.signal.shape[-2], recording.channels
    given = in_file or [f"ch{i + 1}" for i in range(count)]
    roles = {i: recording.roles[name] for i, name in enumerate(given) if name in recording.roles}
    names = [electrodes.canonical(name) for name in given]
    reasons = not_eeg(names, recording.signal, sfreq, roles)
    # Names that match none of the file's rename them: all channels, or those that hold EEG.
    renames = bool(data.channels) and (in_file is None or set(electrodes.find(data.channels, in_file)) == {None})
    if renames and len(data.channels) in (count, count - len(reasons)):
        places = [i for i in range(count) if len(data.channels) == count or i not in reasons]
        for i, name in zip(places, data.channels, strict=True):
            names[i] = electrodes.canonical(name)
        stated = {i: role for i, role in roles.items() if in_file is None or role == "events"}
        if len(places) == count:
            reasons = not_eeg(names, recording.signal, sfreq, stated)
        else:
            reasons = reasons
    elif renames and in_file is None:
        kept = f", {count - len(reasons)} of which look like EEG" if reasons else ""
        raise UserError(f"it has {count} unnamed channels{kept}, but {len(data.channels)} names were given.")
    elif data.channels:
        renames = False
    elif in_file is None:
        recording.notes.append("the file names no channels; --channels (data.channels) gives their names")
    if data.channels and not renames:
        eeg = electrodes.pick(data.channels, names, "it")
    else:
        eeg = [i for i in range(count) if i not in reasons or i in electrodes.find(needed, names)]
        for why in dict.fromkeys(reasons[i] for i in reasons if i not in eeg):
            left_out = (names[i] for i in reasons if reasons[i] == why and i not in eeg)
            recording.notes.append(f"not taken as EEG: {listing(left_out, 100)} ({why})")
    eeg = [i for i in eeg if i not in electrodes.find(data.exclude, names)]
    if not eeg:
        raise UserError(f"none of its channels ({listing(names)}) is EEG. Pick them with --channels.")
    counts = Counter(names[i].lower() for i in eeg)
    twice = [name for name, n in counts.items() if n > 1]
    if twice:
        raise UserError(f"more than one channel is named {listing(twice)}. Rename one.")
    return names, eeg, [i for i in reasons if reasons[i] == EYES and i not in eeg]


def _microvolts_per_unit(signal: np.ndarray, recording: Recording, data: Data) -> tuple[float | None, str]:
    """The factor to microvolts (None where the unit is unknown), and how we know."""
    if data.unit:
        if recording.unit in MICROVOLTS and recording.unit != data.unit:
            recording.warnings.append(f"the file says {recording.unit}; {data.unit} is used, as you asked")
        return MICROVOLTS[data.unit], f"{data.unit}, stated by you"
    if recording.unit in MICROVOLTS:
        return MICROVOLTS[recording.unit], f"{recording.unit}, {recording.unit_origin}"
    if recording.unit == "counts" or recording.signal.dtype.kind in "iu":
        return None, "A/D units without a gain"
    size = float(np.median(typical_amplitude(spread_by_second(signal, recording.sfreq or data.sfreq or 1))))
    for unit in ("uV", "V"):
        if 0.5 <= size * MICROVOLTS[unit] <= 200:
            return MICROVOLTS[unit], f"{unit}, inferred from the amplitudes"
    return None, "not stated, and the amplitudes suit neither µV nor V"
