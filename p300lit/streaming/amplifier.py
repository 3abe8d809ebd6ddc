"""Which channels of a live signal are EEG, under which names, in which unit and at which rate."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from p300lit.data.recording import Recording, no_events
from p300lit.data.settings import MICROVOLTS, Data, spell_unit
from p300lit.data.uniform.channel_choice import choose_channels
from p300lit.data.uniform.units import guessed_unit
from p300lit.decoder.decoder import Decoder
from p300lit.errors import UserError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Description:
    """What a stream says of itself. What it leaves unsaid is empty, or 0."""

    sfreq: float
    labels: tuple[str, ...]
    units: tuple[str, ...]

    @classmethod
    def of(cls, info: Any) -> Self:
        """From pylsl's `StreamInfo`."""
        channels, channel = [], info.desc().child("channels").child("channel")
        while not channel.empty():
            channels.append(channel)
            channel = channel.next_sibling("channel")

        def stated(key: str) -> tuple[str, ...]:
            if len(channels) != info.channel_count():
                return ("",) * info.channel_count()
            return tuple(one.child_value(key).strip() for one in channels)

        return cls(info.nominal_srate(), stated("label"), stated("unit"))

    def rate(self, data: Data, decoder: Decoder) -> float:
        sfreq = data.sfreq or self.sfreq or decoder.origin.reading.get("sfreq")
        if not sfreq:
            raise UserError("it states no sampling rate. Give it with --sfreq.")
        return sfreq


@dataclass(frozen=True)
class Amplifier:
    """The rows of a stream that a decoder gets. The user's word counts first, then the stream's, then the decoder's."""

    channels: list[str]
    rows: list[int]
    gains: np.ndarray  # to the decoder's unit

    @classmethod
    def of(cls, said: Description, first_seconds: np.ndarray, data: Data, decoder: Decoder) -> Self:
        sfreq, remembered = said.rate(data, decoder), decoder.origin.reading
        labels = [label or f"ch{i + 1}" for i, label in enumerate(said.labels)] if any(said.labels) else None
        if labels is None and not data.channels:
            data = data.model_copy(update={"channels": remembered.get("channels", [])})
        recording = Recording(first_seconds, sfreq, labels, no_events())
        needed = [*decoder.channels, *decoder.origin.interpolated_from]
        chosen = choose_channels(recording, data, sfreq, needed, trusted=False)
        for member in decoder._members:
            member.missing(chosen.names, "it")
        for note in (*recording.notes, *recording.warnings):
            log.info(f"The stream: {note}")
        if not decoder.origin.in_microvolts:
            return cls(chosen.names, chosen.eeg, np.ones(len(chosen.eeg)))
        stated = [data.unit or spell_unit(said.units[row]) for row in chosen.eeg]
        guessed = guessed_unit(first_seconds[chosen.eeg], sfreq)
        units = _settled_units(stated, remembered.get("unit"), guessed)
        return cls(chosen.names, chosen.eeg, np.array([MICROVOLTS[unit] for unit in units]))

    def eeg(self, signal: np.ndarray) -> np.ndarray:
        return signal[self.rows] * self.gains[:, None]


def _settled_units(stated: list[str], remembered: str | None, guessed: str | None) -> list[str]:
    if all(unit in MICROVOLTS for unit in stated):
        if guessed and set(stated) <= {"V", "uV"} - {guessed}:
            log.warning(f"The stream is read in {stated[0]}, but its amplitudes suit {guessed}. Check --unit.")
        return stated
    other = remembered or guessed
    if other is None:
        raise UserError("its unit is unknown, and the decoder needs µV. State it with --unit.")
    why = "as the decoder's training data was" if remembered else "by its amplitudes"
    log.info(f"The stream states no unit, and is read in {other}, {why}.")
    return [unit if unit in MICROVOLTS else other for unit in stated]
