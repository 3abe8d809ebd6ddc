"""Lab Streaming Layer as the live loop's source, and as a way to tell a stimulus program what was decoded."""

import json
import logging
import time
from collections.abc import Iterator
from itertools import chain

import numpy as np

from p300lit.data.settings import Data
from p300lit.decoder.decoder import Decoder
from p300lit.errors import UserError, listing, require
from p300lit.streaming.amplifier import Amplifier, Description
from p300lit.streaming.inlets import Inlet
from p300lit.streaming.markers import MarkerReader
from p300lit.streaming.selections import Event
from p300lit.streaming.stream import Arrival, Marker, Stream

log = logging.getLogger(__name__)
_NAP = 0.002  # seconds between two looks at the streams
_SILENCE = 2.0  # seconds without samples that are warned of
_FIRST_SECONDS = 2.0  # of signal, from which channels and unit are judged


class LslSource:
    """A signal and its markers. `wait` is how many seconds either may be absent at first, and the signal later."""

    def __init__(self, eeg: str, markers: str, data: Data, decoder: Decoder, wait: float) -> None:
        self.eeg, self.markers, self.data, self.decoder, self.wait = Inlet(eeg), Inlet(markers), data, decoder, wait
        self.reader = MarkerReader(data, decoder.origin.reading)

    def streams(self) -> Iterator[Stream]:
        self._connect()
        if self.markers.info.nominal_srate() and self.markers.info.channel_format() != self.markers.pylsl.cf_string:
            raise UserError(f"The stream '{self.markers.name}' is a signal at a steady rate, and no list of markers.")
        try:
            if self.eeg.info.channel_format() == self.eeg.pylsl.cf_string:
                raise UserError("it holds text, and no signal.")
            said = Description.of(self.eeg.info)
            sfreq, arrivals = said.rate(self.data, self.decoder), self._arrivals(said)
            first = _first_seconds(arrivals, round(_FIRST_SECONDS * sfreq))
            amplifier = Amplifier.of(said, first.signal, self.data, self.decoder)
        except UserError as error:
            raise UserError(f"The stream '{self.eeg.name}': {error}") from None
        log.info(f"Listening to {len(amplifier.channels)} channels at {sfreq:g} Hz.")
        if self.reader.speller is None:
            log.info("Flashes are scored, and nothing is spelled. --matrix and --codes describe a speller.")
        of_eeg = (
            Arrival(amplifier.eeg(a.signal), a.stamps, a.markers, a.follows_break) for a in chain([first], arrivals)
        )
        yield Stream(amplifier.channels, sfreq, self.reader.speller, of_eeg)

    def _connect(self) -> None:
        log.info(f"Looking for the streams '{self.eeg.name}' and '{self.markers.name}'.")
        deadline = time.monotonic() + self.wait
        while absent := [inlet for inlet in (self.eeg, self.markers) if not inlet.is_connected]:
            if time.monotonic() > deadline:
                seen = listing(f"'{name}'" for name in absent[0].others()) or "none"
                raise UserError(f"No stream '{absent[0].name}' came in {self.wait:g} s (--wait). There are: {seen}.")
            for inlet in absent:
                inlet.connect()
            time.sleep(0.05)
        log.info("Connected.")

    def _arrivals(self, said: Description) -> Iterator[Arrival]:
        """With all of the stream's channels, as it sends them."""
        last_heard, is_silent, connection = time.monotonic(), False, self.eeg.n_connections
        while (silence := time.monotonic() - last_heard) < self.wait:
            markers = self._pull_markers()
            values, stamps = self.eeg.pull()
            is_new = bool(len(stamps)) and self.eeg.n_connections != connection
            if is_new and Description.of(self.eeg.info) != said:
                raise UserError(f"The stream '{self.eeg.name}' has come back with other channels, units or rate.")
            if len(stamps):
                if is_silent and not is_new:
                    log.warning(f"The stream '{self.eeg.name}' sends again.")
                last_heard, is_silent, connection = time.monotonic(), False, self.eeg.n_connections
            elif silence > _SILENCE and self.eeg.is_connected and not is_silent:
                log.warning(f"The stream '{self.eeg.name}' has sent nothing for {_SILENCE:g} s.")
                is_silent = True
            if len(stamps) or markers:
                yield Arrival(np.asarray(values, float).reshape(-1, len(said.labels)).T, stamps, markers, is_new)
            else:
                time.sleep(_NAP)
        log.info(f"The stream '{self.eeg.name}' has been silent for {self.wait:g} s (--wait), so this is the end.")

    def _pull_markers(self) -> list[Marker]:
        values, stamps = self.markers.pull()
        events = ((row[0], float(stamp)) for row, stamp in zip(values, stamps, strict=True))
        return [marker for value, stamp in events if (marker := self.reader.read(value, stamp))]


def _first_seconds(arrivals: Iterator[Arrival], count: int) -> Arrival:
    taken: list[Arrival] = []
    for arrival in arrivals:
        taken = [arrival] if arrival.follows_break else [*taken, arrival]
        stamps = np.concatenate([one.stamps for one in taken])
        if len(stamps) >= count:
            markers = [marker for one in taken for marker in one.markers]
            return Arrival(np.hstack([one.signal for one in taken]), stamps, markers)
    raise UserError(f"it has sent under {_FIRST_SECONDS:g} s of signal.")


class Publisher:
    """A marker stream whose samples are the events as JSON."""

    def __init__(self, name: str) -> None:
        pylsl = require("pylsl", "live")
        info = pylsl.StreamInfo(name, "Markers", 1, pylsl.IRREGULAR_RATE, pylsl.cf_string, f"p300lit {name}")
        self.outlet = pylsl.StreamOutlet(info)

    def send(self, event: Event) -> None:
        self.outlet.push_sample([json.dumps(event)])
