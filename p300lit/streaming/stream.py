"""What a source gives to the live loop. Signal and markers are on one clock, in seconds."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from p300lit.data.speller import Speller


@dataclass(frozen=True)
class Marker:
    """One flash."""

    time: float  # of its event
    delay: float  # from the event to the flash on the screen
    onset: float  # its time as it is reported
    name: str
    stimulus: int  # 0 where there is no speller
    label: int
    ends_selection: bool | None = None  # None where only a pause can tell

    @property
    def shown_at(self) -> float:
        return self.time + self.delay


@dataclass(frozen=True)
class Arrival:
    """What has come in since the last one."""

    signal: np.ndarray  # (channels, samples), in the decoder's unit
    stamps: np.ndarray  # of the samples, with whatever jitter they have
    markers: list[Marker] = field(default_factory=list)
    follows_break: bool = False  # whether the signal is known not to go on from the last sample


@dataclass(frozen=True)
class Stream:
    """One amplifier's signal with its flashes."""

    channels: list[str]
    sfreq: float
    speller: Speller | None
    arrivals: Iterator[Arrival]
    session: tuple = ()  # streams of the same session share what adapting has learnt
