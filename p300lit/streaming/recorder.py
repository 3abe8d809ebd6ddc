"""Keeping streams as XDF, a format that is whole after every chunk, and so after a kill."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from p300lit.errors import UserError
from p300lit.streaming.stream import Arrival, Marker, Stream

_FILE_HEADER, _STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET = range(1, 5)  # the tags of chunks


def check_record_file(path: Path) -> None:
    if path.suffix.lower() != ".xdf":
        raise UserError(f"--record {path}: the file is XDF, so its name must end in .xdf.")
    if path.exists():
        raise UserError(f"--record {path}: the file exists. Choose another name.")


def recorded(streams: Iterable[Stream], path: Path, *, in_microvolts: bool) -> Iterator[Stream]:
    """The same streams, which write each arrival to the file before they hand it on."""
    for number, stream in enumerate(streams):
        if not number:  # only now, so that a stream that never comes leaves no file
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                file.write(b"XDF:" + _chunk(_FILE_HEADER, b"<info><version>1.0</version></info>"))
        yield replace(stream, arrivals=_written(stream, path, 2 * number + 1, "microvolts" if in_microvolts else ""))


def _written(stream: Stream, path: Path, eeg: int, unit: str) -> Iterator[Arrival]:
    """`eeg` is the signal's number in the file, and that of the markers follows it."""
    with path.open("ab", buffering=0) as file:  # so each write reaches the system as one
        file.write(
            _header(eeg, "EEG", stream.sfreq, "double64", stream.channels, unit)
            + _header(eeg + 1, "Markers", 0, "string", ["Marker"], "")
        )
        for arrival in stream.arrivals:
            file.write(_signal_chunk(eeg, arrival) + _marker_chunk(eeg + 1, arrival.markers))
            yield arrival


def _length(count: int) -> bytes:
    return struct.pack("<BI", 4, count)


def _chunk(tag: int, content: bytes) -> bytes:
    return _length(len(content) + 2) + struct.pack("<H", tag) + content


def _header(number: int, kind: str, sfreq: float, form: str, channels: list[str], unit: str) -> bytes:
    """With a clock offset of 0, since the stamps are corrected already."""
    info = ElementTree.Element("info")
    facts = {"name": kind, "type": kind, "channel_count": len(channels), "nominal_srate": sfreq, "channel_format": form}
    for key, value in facts.items():
        ElementTree.SubElement(info, key).text = str(value)
    listed = ElementTree.SubElement(ElementTree.SubElement(info, "desc"), "channels")
    for name in channels:
        channel = ElementTree.SubElement(listed, "channel")
        ElementTree.SubElement(channel, "label").text, ElementTree.SubElement(channel, "unit").text = name, unit
    header = _chunk(_STREAM_HEADER, struct.pack("<I", number) + ElementTree.tostring(info))
    return header + _chunk(_CLOCK_OFFSET, struct.pack("<Idd", number, 0.0, 0.0))


def _signal_chunk(number: int, arrival: Arrival) -> bytes:
    n_channels, count = arrival.signal.shape
    samples = np.empty(count, [("stamp_bytes", "u1"), ("stamp", "<f8"), ("values", "<f8", (n_channels,))])
    samples["stamp_bytes"], samples["stamp"], samples["values"] = 8, arrival.stamps, arrival.signal.T
    return _samples_chunk(number, count, samples.tobytes())


def _marker_chunk(number: int, markers: list[Marker]) -> bytes:
    texts = [(marker.time, marker.name.encode()) for marker in markers]
    samples = (struct.pack("<Bd", 8, time) + _length(len(text)) + text for time, text in texts)
    return _samples_chunk(number, len(markers), b"".join(samples))


def _samples_chunk(number: int, count: int, samples: bytes) -> bytes:
    return _chunk(_SAMPLES, struct.pack("<I", number) + _length(count) + samples) if count else b""
