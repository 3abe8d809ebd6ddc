"""The command that decodes flashes as they happen, and its display."""

import json
import sys
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Option

import p300lit
from p300lit.cli.console import printable
from p300lit.cli.decoders import Adapt, DecoderFile
from p300lit.cli.options import Trust, with_data_options
from p300lit.errors import UserError, listing

if TYPE_CHECKING:
    from p300lit.streaming.loop import Status
    from p300lit.streaming.running import LiveRun


class LiveFormat(StrEnum):
    text = "text"
    json = "json"


def _seconds(words: str) -> Any:
    return Option(metavar="SECONDS", help=words)


@with_data_options
def live(
    file: DecoderFile,
    replay: Annotated[list[str] | None, Option(metavar="PATH", help="Play this recording in place of streams.")] = None,
    speed: Annotated[float | None, Option(help="Of a replay: 1 is real time, and 0 as fast as it goes.")] = None,
    chunk: Annotated[float | None, _seconds("Of a replay: the length of a chunk, by default 0.05.")] = None,
    eeg: Annotated[str | None, Option(metavar="NAME", help="The LSL stream of the signal.")] = None,
    markers: Annotated[str | None, Option(metavar="NAME", help="The LSL stream of the flashes.")] = None,
    wait: Annotated[float | None, _seconds("How long a stream may be absent, by default 30.")] = None,
    pause: Annotated[float | None, _seconds("The pause that ends a selection; by default 3 flashes.")] = None,
    rounds: Annotated[int | None, Option(min=1, help="The repetitions of a selection, where no pause ends it.")] = None,
    repetitions: Annotated[int | None, Option(min=1, help="Decide after so many repetitions.")] = None,
    stop: Annotated[bool, Option("--stop", help="Decide as soon as a symbol is likely enough.")] = False,
    abstain: Annotated[bool, Option("--abstain", help="Give a dot where no symbol seems attended.")] = False,
    language: Annotated[Path | None, Option(metavar="FILE", help="A text from which to learn a prior.")] = None,
    adapt: Adapt = None,
    format: Annotated[LiveFormat, Option(help="json prints each flash and selection as a line.")] = LiveFormat.text,
    record: Annotated[Path | None, Option(metavar="FILE", help="Keep signal and flashes in this .xdf file.")] = None,
    publish: Annotated[str | None, Option(metavar="NAME", help="Send the JSON lines as an LSL stream.")] = None,
    trust: Trust = False,
    *,
    data: dict[str, Any],
) -> None:
    """Score and spell flashes as they happen, from Lab Streaming Layer or a replay."""
    decoder = p300lit.Decoder.load(file, trust=trust)
    if rounds:
        layout = data.get("speller") or decoder.origin.reading.get("speller")
        if not layout:
            raise UserError("--rounds needs the speller's --matrix and --codes.")
        data["speller"] = layout | {"repetitions": rounds}
    source: dict[str, Any] = {"replay": replay or None, "speed": speed, "chunk": chunk}
    source |= {"eeg": eeg, "markers": markers, "wait": wait, "pause": pause}
    spelling: dict[str, Any] = {"repetitions": repetitions, "stop": stop, "abstain": abstain, "language": language}
    events = p300lit.live(decoder, adapt=adapt, record=record, publish=publish, **source, **spelling, **data)
    if format == LiveFormat.json:
        for event in events:
            print(json.dumps(event), flush=True)
        return
    status = cast("LiveRun", events).loop.status
    try:
        _watch(events, status)
    finally:
        print(printable(status.text), end="\n" if status.text else "")


def _watch(events: Iterator[dict[str, Any]], status: "Status") -> None:
    """In a terminal, a few lines on stderr follow the events."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    if not sys.stderr.isatty():
        for _ in events:
            pass
        return
    with Live(console=Console(stderr=True), transient=True, refresh_per_second=8) as display:
        for _ in events:
            display.update(Text(printable(status_lines(status))))


def status_lines(status: "Status") -> str:
    leaders = status.selections.leaders(3) if status.selections else []
    shown = {
        "Text": status.text[-60:] if status.selections else None,
        "Leading": "   ".join(symbol if p is None else f"{symbol} {p:.0%}" for symbol, p in leaders) or "-",
        "Flashes": f"{status.n_flashes:,}, of which {status.n_unscored:,} have no score",
        "Last score": "-" if status.delay is None else f"{status.delay:.2f} s after its flash",
        "Electrodes": f"failing: {listing(status.failing)}" if status.failing else "none seen to fail",
    }
    return "\n".join(f"{title:12}{text}" for title, text in shown.items() if text is not None)


COMMANDS = (live,)
