"""Recordings as streams: played in chunks, with each marker in the chunk of its event."""

import time
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from p300lit.data.description.survey import chosen_recordings, no_flashes
from p300lit.data.readers.sources import open_recordings
from p300lit.data.uniform.recording import UniformRecording
from p300lit.decoder.recordings import NewRecordings
from p300lit.errors import UserError
from p300lit.streaming.stream import Arrival, Marker, Stream

_BREAK = 10.0  # seconds on the replay's clock, for a gap in a recording or between two


def replayed(new: NewRecordings, speed: float, chunk: float) -> Iterator[Stream]:
    """`chunk` is in seconds. A `speed` of 1 is real time, and 0 as fast as it goes."""
    items, data = open_recordings(new.given, new.options)
    start, empty = 0.0, None
    for recording in chosen_recordings(items, data, new.read):
        origin = recording.item.origin
        if recording.flashes.empty:
            empty = f"{origin}: {no_flashes(recording)}."
            continue
        if recording.tmin is not None:
            raise UserError(f"{origin}: it holds ready-cut epochs, and only a continuous signal can be replayed.")
        new.require_unit(recording)
        stamps = _stamps(recording, start)
        markers = _markers(recording, stamps, data.delay or new.origin.reading.get("delay", 0.0))
        arrivals = _arrivals(recording, stamps, markers, max(round(chunk * recording.sfreq), 1), speed)
        session = tuple(recording.flashes[["subject", "session"]].iloc[0])
        yield Stream(recording.channels, recording.sfreq, recording.speller, arrivals, session)
        start = stamps[-1] + _BREAK
    if empty and not start:
        raise UserError(empty)


def _stamps(recording: UniformRecording, start: float) -> np.ndarray:
    samples = np.arange(recording.signal.shape[-1])
    return start + samples / recording.sfreq + _BREAK * np.searchsorted(recording.gaps, samples, "right")


def _markers(recording: UniformRecording, stamps: np.ndarray, delay: float) -> list[Marker]:
    """The reader has moved the flashes' samples by the delay already."""
    flashes = recording.flashes[~recording.flashes["duplicate"]]
    shift = round(delay * recording.sfreq)
    samples = flashes["sample"].to_numpy() - shift
    inside = samples.clip(0, len(stamps) - 1)
    times = stamps[inside] + (samples - inside) / recording.sfreq
    ends = flashes["character"] != flashes["character"].shift(-1)
    seconds = shift / recording.sfreq
    return [
        Marker(float(at), seconds, flash["onset"], _name(flash), flash["stimulus"], flash["label"], is_last)
        for at, flash, is_last in zip(times, flashes.to_dict("records"), ends, strict=True)
    ]


def _name(flash: dict[str, Any]) -> str:
    """One that says all that a file may have said in several places, such as 'Target/7'."""
    kind = "Idle" if flash["idle"] else {1: "Target", 0: "NonTarget"}.get(flash["label"], "Flash")
    return f"{kind}/{flash['stimulus']}" if flash["stimulus"] else kind


def _arrivals(
    recording: UniformRecording, stamps: np.ndarray, markers: list[Marker], size: int, speed: float
) -> Iterator[Arrival]:
    edges = sorted({*range(0, len(stamps), size), *recording.gaps, len(stamps)})
    times, began, n_sent = np.array([marker.time for marker in markers]), time.monotonic(), 0
    for first, stop in pairwise(edges):
        if speed:
            time.sleep(max(began + stop / recording.sfreq / speed - time.monotonic(), 0))
        n_due = len(markers) if stop == len(stamps) else int(np.searchsorted(times, stamps[stop - 1], "right"))
        yield Arrival(
            recording.signal[:, first:stop], stamps[first:stop], markers[n_sent:n_due], first in recording.gaps
        )
        n_sent = n_due
