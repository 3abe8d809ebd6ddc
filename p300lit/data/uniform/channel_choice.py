"""Which of a recording's channels are used, and under which names."""

from collections import Counter
from dataclasses import dataclass

from p300lit.data.precedence import Claim, Source
from p300lit.data.recording import Recording
from p300lit.data.settings import Data
from p300lit.data.uniform import channels as electrodes
from p300lit.data.uniform.channel_kinds import ALL_NAN, EYES, MARKED_BAD, not_eeg
from p300lit.errors import UserError, listing


@dataclass(frozen=True)
class Chosen:
    names: list[str]  # of the EEG
    eeg: list[int]
    eog: list[int]
    broken: dict[str, str]  # the electrodes that are left out as marked bad or all NaN, with that reason


def choose_channels(recording: Recording, data: Data, sfreq: float, needed: list[str], trusted: bool) -> Chosen:
    """`needed` are kept whatever they look like. Broken ones are not, unless the recording is `trusted`."""
    in_file = recording.channels or [f"ch{i + 1}" for i in range(recording.signal.shape[-2])]
    roles = {i: recording.roles[name] for i, name in enumerate(in_file) if name in recording.roles}
    names = [electrodes.canonical(name) for name in in_file]
    reasons = not_eeg(names, recording.signal, sfreq, roles)
    renamed = _to_rename(recording, data, reasons)
    if renamed:
        names = _with_users_names(recording, names, renamed, data)
    if len(renamed) == len(names):  # the old names no longer say what a channel is
        still_valid = {i: role for i, role in roles.items() if recording.channels is None or role == "events"}
        reasons = not_eeg(names, recording.signal, sfreq, still_valid)
    broken = {i: why for i, why in reasons.items() if why in (MARKED_BAD, ALL_NAN)}
    if data.channels and not renamed:
        eeg = electrodes.pick(data.channels, names, "it")
        recording.warnings += [f"{names[i]} is {broken[i]}, and is used as --channels asks" for i in eeg if i in broken]
    else:
        kept = [i for i in electrodes.find(needed, names) if trusted or i not in broken]
        eeg = [i for i in range(len(names)) if i not in reasons or i in kept]
        _note_left_out(recording, names, {i: why for i, why in reasons.items() if i not in eeg})
    excluded = _excluded(recording, data, names, in_file)
    eeg = [i for i in eeg if i not in excluded]
    _check(names, eeg)
    _note_origin(recording, data)
    eog = [i for i, why in reasons.items() if why == EYES and i not in eeg]
    left_out = {names[i]: why for i, why in broken.items() if i not in eeg and i not in excluded}
    return Chosen([names[i] for i in eeg], eeg, eog, left_out)


def _to_rename(recording: Recording, data: Data, reasons: dict[int, str]) -> list[int]:
    """Names that match none of the file's rename its channels: all of them, or those that hold EEG."""
    count = recording.signal.shape[-2]
    matches = set(electrodes.find(data.channels, recording.channels or [])) - {None}
    if not data.channels or matches:
        return []
    if len(data.channels) == count:
        return list(range(count))
    if len(data.channels) == count - len(reasons):
        return [i for i in range(count) if i not in reasons]
    if recording.channels is None:
        kept = f", {count - len(reasons)} of which look like EEG" if reasons else ""
        raise UserError(f"it has {count} unnamed channels{kept}, but {len(data.channels)} names were given.")
    return []


def _with_users_names(recording: Recording, names: list[str], places: list[int], data: Data) -> list[str]:
    old, new = [names[i] for i in places], list(map(electrodes.canonical, data.channels))
    # Names such as 'ch1' say nothing, and nor do the A1 to A32 of a BioSemi cap, though two are also the ears.
    are_sites = sum(map(electrodes.has_position, old)) > len(old) / 2
    claims = [Claim(new, Source.USER), Claim(old if are_sites else None, Source.FILE)]
    recording.decide("channels", claims, show=lambda channels: f"the montage {listing(channels, 8)}")
    by_place = dict(zip(places, new, strict=True))
    return [by_place.get(i, name) for i, name in enumerate(names)]


def _note_left_out(recording: Recording, names: list[str], reasons: dict[int, str]) -> None:
    for why in dict.fromkeys(reasons.values()):
        left_out = [names[i] for i in reasons if reasons[i] == why]
        recording.notes.append(f"not taken as EEG: {listing(left_out, 100)} ({why})")


def _excluded(recording: Recording, data: Data, names: list[str], in_file: list[str]) -> list[int]:
    """A renamed channel may be excluded by either name."""
    places = []
    for word in data.exclude:
        found = [*electrodes.find([word], names), *electrodes.find([word], in_file)]
        place = next((at for at in found if at is not None), None)
        if place is not None:
            places.append(place)
            recording.used.add(f"exclude={word}")
    return places


def _check(names: list[str], eeg: list[int]) -> None:
    if not eeg:
        raise UserError(f"none of its channels ({listing(names)}) is EEG. Pick them with --channels.")
    counts = Counter(names[i].lower() for i in eeg)
    twice = [name for name, n in counts.items() if n > 1]
    if twice:
        raise UserError(f"more than one channel is named {listing(twice)}. Rename one.")


def _note_origin(recording: Recording, data: Data) -> None:
    if data.channels:
        recording.origins["channels"] = Source.USER.origin("--channels")
    elif recording.channels is None:
        recording.origins["channels"] = Source.GUESS.origin("numbered in order")
        recording.notes.append("the file names no channels; --channels (data.channels) gives their names")
    else:
        recording.origins.setdefault("channels", Source.FILE.origin())
    if data.exclude:
        recording.origins["channels"] += ", without those of --exclude"
