"""A recording made uniform: named EEG channels, microvolts, and a table of flashes."""

import io
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.precedence import Claim, Source, strongest
from p300lit.data.recording import BY_PATH, NO_START, Item, Membership, Recording
from p300lit.data.settings import Data, Variables
from p300lit.data.speller import Speller
from p300lit.data.uniform.channel_choice import choose_channels
from p300lit.data.uniform.event_names import named, named_events
from p300lit.data.uniform.events import LISTED, settle_events
from p300lit.data.uniform.interpolation import coverage, to_electrodes
from p300lit.data.uniform.labels import NO_EVENTS, flashes
from p300lit.data.uniform.missing import blank_zeros, nan_warnings
from p300lit.data.uniform.units import to_microvolts
from p300lit.errors import UserError
from p300lit.files import seed_from

log = logging.getLogger(__name__)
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
    origins: dict[str, str]
    used: set[str]
    broken: dict[str, str]  # see `Chosen`
    is_rereferenced: bool
    headset: list[str] | None = None  # its own electrodes, if `channels` were interpolated from them

    def delayed(self, seconds: float) -> "UniformRecording":
        flashes, tmin = _delayed(self.flashes, self.tmin, seconds, self.sfreq)
        return replace(self, flashes=flashes, tmin=tmin)


def read_uniform(item: Item, data: Data, like: Mapping[str, Any] | None = None) -> Iterator[UniformRecording]:
    """The item's runs, one at a time. Every error names the file.

    With `like`, the settings with which a decoder's training data was read, the runs need no labels. Its key
    `needed` names channels that are kept whatever they look like, and with `trusted` even if they are marked as bad.
    """
    data = item.member.data if item.member else data
    try:
        searched: list[str | None] = []
        for recording in load_quietly(item.load):
            settle_events(recording, data if like is None else _as_in_training(data, like, recording))
            searched.append(
                next((n for n in recording.notes if n.startswith(NO_EVENTS) and recording.events.empty), None)
            )
            if all(searched) and not recording.rate(data.sfreq):
                continue  # the lack of events is the first thing to mend
            recording.notes = [note for note in recording.notes if not note.startswith(NO_EVENTS)]
            settings = data if like is None else _fill_in(data, like, recording)
            uniform = _make_uniform(recording, item, settings, like)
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


def load_quietly(load: Callable[[], Iterable[Recording]]) -> Iterator[Recording]:
    """The recordings, with all that libraries print meanwhile kept from standard output, where results go."""
    recordings = None
    while True:
        with redirect_stdout(io.StringIO()) as printed:
            recordings = recordings or iter(load())
            recording = next(recordings, None)
        if printed.getvalue():
            log.debug(printed.getvalue())
        if recording is None:
            return
        yield recording


def _as_member(uniform: UniformRecording, member: Membership) -> UniformRecording:
    uniform.flashes["subject"] = member.prefix + uniform.flashes["subject"]
    if member.electrodes and (wanted := member.electrodes()) != uniform.channels:
        sentence, is_poor = coverage(uniform.channels, wanted, "it")
        (uniform.warnings if is_poor else uniform.notes).append(sentence.rstrip("."))
        uniform.headset, uniform.broken = uniform.channels, {}
        uniform.signal, uniform.channels = to_electrodes(uniform.signal, uniform.channels, wanted, "it"), wanted
    return uniform


def _as_in_training(data: Data, like: Mapping[str, Any], recording: Recording) -> Data:
    """The settings by which to find the events, with those of `like` that the user leaves out and the file has."""
    places = {name.lower() for name in (*recording.lines, *recording.lists, *recording.fields)}
    if len(recording.events):
        places.add(LISTED)
    known = {key: name for key, name in like.get("variables", {}).items() if name.lower() in places}
    changes: dict[str, Any] = {"variables": Variables(**known | data.variables.identity())}
    if not (data.target or data.nontarget):
        changes |= {key: like.get(key, []) for key in ("target", "nontarget")}
    return data.model_copy(update=changes)


def _fill_in(data: Data, like: Mapping[str, Any], recording: Recording) -> Data:
    """The settings, with those of `like` for whatever both the user and the file leave unsaid."""
    in_file = {"channels": recording.channels, "sfreq": recording.rate(None), "unit": recording.unit}
    if recording.signal.ndim == 3:
        in_file["tmin"] = recording.tmin
    unsaid = {key for key, value in in_file.items() if value in (None, "counts")} | {"delay"}
    if recording.speller is None and ("stimulus" in recording.events or data.idle):
        unsaid.add("speller")
    known = named(set(recording.events["name"]), [*like.get("target", []), *like.get("nontarget", [])])
    if known and "label" not in recording.events and not (data.target or data.nontarget):
        unsaid |= {"target", "nontarget"}
    remembered = {key: value for key, value in like.items() if getattr(data, key, "") in (None, [])}
    for key in ("sfreq", "unit", "tmin"):
        if key in remembered and key in in_file and key not in unsaid and not _agree(in_file[key], like[key]):
            recording.warnings.append(
                f"the file says {in_file[key]}, which is used, but the decoder's training data was read with "
                f"--{key} {like[key]}; state that if it holds here too"
            )
    return Data(**data.stated() | {key: value for key, value in remembered.items() if key in unsaid})


def _agree(one: Any, other: Any) -> bool:
    if isinstance(one, str):
        return one == other
    return math.isclose(one, other, rel_tol=0.001)


def _make_uniform(recording: Recording, item: Item, data: Data, like: Mapping[str, Any] | None) -> UniformRecording:
    recording.warnings += item.warnings
    sfreq = _rate(recording, data)
    needed, trusted = (like.get("needed", []), like.get("trusted", False)) if like else ([], False)
    channels = choose_channels(recording, data, sfreq, needed, trusted)
    scaled = to_microvolts(recording, channels.eeg, sfreq, data)
    recording.used |= {f"event={word}" for word in data.event_words if named_events(recording.events, [word])}
    asked_for = named_events(recording.events, data.event_words)
    bad = [(span.first, span.last) for span in recording.bad if span.name not in asked_for]
    recording.warnings += nan_warnings(scaled.signal, channels.names)
    recording.warnings += blank_zeros(scaled.signal, sfreq, bad)
    gaps = {at: lost for at, lost in sorted(recording.gaps.items()) if 0 < at < scaled.signal.shape[-1]}
    if gaps:
        recording.notes.append("it has gaps in time; filters stop at them, and epochs across one are dropped")
    lost = np.r_[0, np.cumsum(list(gaps.values()))][np.searchsorted(list(gaps), recording.events["sample"], "right")]
    recording.events = recording.events.assign(onset=recording.events["sample"] / sfreq + lost)
    table = flashes(recording, data, need_labels=like is None)
    tmin = _epoch_start(recording, data, sfreq)
    if data.delay:
        table, tmin = _delayed(table, tmin, data.delay, sfreq)
        recording.notes.append(f"the flashes are taken to come {data.delay:g} s after their events (data.delay)")
    _add_ids(table, recording, item)
    if data.shuffle_labels:
        ids = recording.weak_ids | item.ids | recording.ids
        rng = np.random.default_rng(seed_from(data.seed, item.name, ids))
        table["label"] = rng.permutation(table["label"].to_numpy())
    return UniformRecording(
        item=item,
        signal=scaled.signal,
        eog=np.asarray(recording.signal[..., channels.eog[:1], :], float) if channels.eog else None,
        sfreq=sfreq,
        channels=channels.names,
        tmin=tmin,
        in_microvolts=scaled.in_microvolts,
        unit_origin=scaled.origin,
        flashes=table,
        bad=bad,
        gaps=list(gaps),
        event_counts=dict(Counter(recording.events["name"])),
        speller=recording.speller,
        notes=recording.notes,
        warnings=recording.warnings,
        origins=recording.origins,
        used=recording.used,
        broken=channels.broken,
        is_rereferenced=recording.is_rereferenced,
    )


def _delayed(
    flashes: pd.DataFrame, tmin: float | None, seconds: float, sfreq: float
) -> tuple[pd.DataFrame, float | None]:
    """The flashes and the start of ready-cut epochs, where the screen follows the events by so long."""
    if tmin is not None:
        return flashes, tmin - seconds
    return flashes.assign(sample=flashes["sample"] + round(seconds * sfreq)), None


def _rate(recording: Recording, data: Data) -> float:
    claims = recording.rate_claims(data.sfreq)
    winner = recording.decide("rate", claims, show=lambda rate: f"{rate:g} Hz", agree=_agree)
    if winner is None:
        raise UserError("the file gives no sampling rate. Add --sfreq (in a study: data.sfreq).")
    if data.sfreq and recording.sfreq and not _agree(data.sfreq, recording.sfreq):
        recording.notes.append("--sfreq says at which rate the signal was recorded; preprocess.sfreq resamples it")
    return float(winner.value)


def _epoch_start(recording: Recording, data: Data, sfreq: float) -> float | None:
    if recording.signal.ndim == 3 or data.tmin == 0:
        recording.used.add("tmin")
    if recording.signal.ndim == 2:
        return None
    in_file = recording.tmin
    if in_file is not None and recording.sfreq:  # the flash stays at its sample, if the file's rate is overruled
        in_file *= recording.sfreq / sfreq
    winner = recording.decide(
        "start",
        [Claim(data.tmin, Source.USER), Claim(in_file, Source.FILE)],
        show=lambda tmin: f"tmin = {tmin:g} s",
        agree=lambda one, other: abs(one - other) < 0.5 / sfreq,
    )
    if winner is None:
        recording.warnings.append(NO_START)
        return 0.0
    return float(winner.value)


def _add_ids(table: pd.DataFrame, recording: Recording, item: Item) -> None:
    origins = []
    for key in IDS:
        by_epoch = table[key].astype(str) if key in table else None
        stated = item.ids[key] if key in item.stated_ids else None
        claims = [
            Claim(stated, Source.USER, f"from {item.ids_from}"),
            Claim(by_epoch, Source.FILE),
            Claim(recording.ids.get(key), Source.FILE),
            Claim(item.ids.get(key), Source.GUESS, f"from {item.ids_from}"),
            Claim(recording.weak_ids.get(key), Source.GUESS, "from the header"),
        ]
        winner = strongest(claims)
        table[key] = winner.value if winner else "1"
        origins.append(f"{key}: {winner.origin if winner else 'none'}")
        if stated and by_epoch is not None and by_epoch.nunique() > 1:
            recording.warnings.append(f"it holds {by_epoch.nunique()} {key}s; all count as '{stated}', as you asked")
    if item.stated_ids and item.ids_from == BY_PATH:
        recording.used.add("pattern")
    recording.origins["ids"] = ", ".join(origins)
    table["part"] = recording.ids.get("part", item.ids.get("part", ""))
    table["file"] = item.name
