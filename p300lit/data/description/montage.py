"""The channels that recordings have in common, where some people have broken electrodes that the others have not."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from p300lit.data.uniform import channels as electrodes
from p300lit.data.uniform.interpolation import lacking, most_lacking
from p300lit.data.uniform.recording import UniformRecording
from p300lit.errors import UserError, listing


@dataclass(frozen=True)
class Cap:
    """The electrodes of one recording."""

    name: str
    origin: str
    content: str
    subjects: set[str]
    sound: list[str]
    broken: list[str]

    @classmethod
    def of(cls, recording: UniformRecording) -> Self:
        item, subjects = recording.item, set(recording.flashes["subject"])
        return cls(item.name, item.origin, item.content, subjects, recording.channels, list(recording.broken))


@dataclass(frozen=True)
class Montage:
    channels: list[str]
    filled_from: dict[str, list[str]]  # by a recording's hash, its sound channels if the others must be interpolated
    warnings: list[tuple[str, str]]  # a recording's name, and what is to be said of it


def common_montage(caps: Sequence[Cap]) -> Montage:
    """The channels that every recording has. One that is broken stays if it is sound for at least half of the people.

    A person's channel is then interpolated in all of their recordings, so that their model only goes without it.
    """
    subjects = dict.fromkeys(subject for cap in caps for subject in sorted(cap.subjects))
    broken = {who: {name for cap in caps if who in cap.subjects for name in cap.broken} for who in subjects}
    on_every_cap = [
        name for name in _in_order(caps) if not any(lacking([name], [*cap.sound, *cap.broken]) for cap in caps)
    ]
    kept = [name for name in on_every_cap if sum(name in names for names in broken.values()) <= len(subjects) / 2]
    to_fill = {who: names & set(kept) for who, names in broken.items()}
    while max(map(len, to_fill.values())) > most_lacking(len(kept)):  # that person's channels go for everyone
        worst = max(to_fill.values(), key=len)
        kept = [name for name in kept if name not in worst]
        to_fill = {who: names - worst for who, names in to_fill.items()}
    if not any(to_fill.values()):
        return _shared(caps)

    filled_from: dict[str, list[str]] = {}
    warnings = []
    for cap in caps:
        of_cap = {name for who in cap.subjects for name in to_fill[who]}
        filled = [name for name in kept if name in of_cap]
        if filled:
            filled_from[cap.content] = [name for name in filled_from.get(cap.content, kept) if name not in filled]
            warnings.append((cap.name, f"{listing(filled)}, broken for this subject, is interpolated from the rest"))
        if unused := lacking(cap.sound, kept):
            warnings.append((cap.name, f"{listing(unused)} are left out, since other recordings lack them"))
    return Montage(kept, filled_from, warnings)


def _in_order(caps: Sequence[Cap]) -> list[str]:
    """The sound channels of the first recording, with each that it lacks after its neighbour in another."""
    names = list(caps[0].sound)
    for cap in caps[1:]:
        for place, name in enumerate(cap.sound):
            if name in caps[0].broken and name not in names:
                before = [other for other in cap.sound[:place] if other in names]
                names.insert(names.index(before[-1]) + 1 if before else 0, name)
    return names


def _shared(caps: Sequence[Cap]) -> Montage:
    """The channels that are sound in every recording."""
    channels, warnings = caps[0].sound, []
    for cap in caps[1:]:
        places = electrodes.find(channels, cap.sound)
        shared = [name for name, at in zip(channels, places, strict=True) if at is not None]
        if not shared:
            raise UserError(
                f"{cap.origin}: its channels ({listing(cap.sound)}) include none of those in the files before it "
                f"({listing(channels)}). Read these recordings separately."
            )
        if absent := [name for name in channels if name not in shared]:
            warnings.append((cap.name, f"lacks {listing(absent)}, which are therefore left out of all recordings"))
        if extra := [name for i, name in enumerate(cap.sound) if i not in places]:
            warnings.append((cap.name, f"{listing(extra)} are left out, since other recordings lack them"))
        channels = shared
    return Montage(channels, {}, warnings)
