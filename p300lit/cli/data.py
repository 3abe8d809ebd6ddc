"""Commands that look at recordings."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import p300lit
from p300lit.cli.console import print_json, print_table, printable, say, wrapped
from p300lit.cli.options import Json, Paths, Trust, with_data_options
from p300lit.cli.progress import download_bars
from p300lit.errors import UserError


@with_data_options
def inspect(
    paths: Paths,
    json: Json = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the ERPs here (.png, .svg, .pdf).")] = None,
    reject_uv: Annotated[float, Option(help="The threshold whose effect is shown.")] = 100.0,
    trust: Trust = False,
    *,
    data: dict[str, Any],
) -> None:
    """Say what is in recordings, and what looks wrong. Or describe a decoder."""
    from p300lit.decoder.file import is_decoder_file

    if len(paths) == 1 and is_decoder_file(paths[0]):
        if plot or data:
            raise UserError("A decoder is described as it is. --plot and the flags for recordings do not go with it.")
        _inspect_decoder(paths[0], json, trust)
        return

    from p300lit.report.text.inspection import inspection_counts, inspection_lines, sparklines

    found = p300lit.inspect(paths, plot=plot, reject_uv=reject_uv, **data)
    for warning in found["warnings"]:
        say(f"Warning: {warning}")
    if json:
        print_json(found)
        return
    print_table(["", ""], inspection_lines(found))
    print()
    print_table(*inspection_counts(found))
    print()
    print_table(*sparklines(found))
    print(f"ERP plot: {plot}" if plot else "--plot erp.png draws all channels.")


def _inspect_decoder(path: str, json: bool, trust: bool) -> None:
    from p300lit.report.text.decoders import decoder_facts, decoder_lines

    decoder = p300lit.Decoder.load(path, trust=trust)
    if json:
        print_json(decoder_facts(decoder))
        return
    print(wrapped(printable("\n".join(decoder_lines(decoder))), sys.stdout))


@with_data_options
def init(
    paths: Paths,
    out: Annotated[Path, Option(metavar="FILE", help="The study file to write.")] = Path("study.yaml"),
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
    template: Annotated[str | None, Option(metavar="NAME", help="baselines, sweep, transfer or frozen.")] = None,
    *,
    data: dict[str, Any],
) -> None:
    """Write a commented study file for these recordings."""
    print(p300lit.init(paths, out, force=force, template=template, **data))
    if template is None:
        say(
            "Other starts: --template baselines, --template sweep (a network's search), --template transfer, and "
            "--template frozen (a search of the pretrained 3D network)."
        )
    say(f"Next: p300lit run {out}")


def download(
    name: Annotated[str, Argument(metavar="NAME", help="gtn or bnci2015-003; others get directions.")],
    mirror: Annotated[str | None, Option(metavar="URL", help="Fetch the files from this folder instead.")] = None,
) -> None:
    """Fetch a public data set to where the shipped studies find it."""
    from p300lit.data.downloads.fetching import fetch

    with download_bars() as update:
        folder = fetch(name, mirror, update)
    print(folder)


COMMANDS = (init, inspect, download)
