"""Commands that look at recordings."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import p300lit
from p300lit.cli.console import print_json, print_table, say
from p300lit.cli.options import Json, Paths, with_data_options


@with_data_options
def inspect(
    paths: Paths,
    json: Json = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the ERPs here (.png, .svg, .pdf).")] = None,
    reject_uv: Annotated[float, Option(help="The threshold whose effect is shown.")] = 100.0,
    *,
    data: dict[str, Any],
) -> None:
    """Say what is in recordings, and what looks wrong."""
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


@with_data_options
def init(
    paths: Paths,
    out: Annotated[Path, Option(metavar="FILE", help="The study file to write.")] = Path("study.yaml"),
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
    *,
    data: dict[str, Any],
) -> None:
    """Write a commented study file for these recordings."""
    print(p300lit.init(paths, out, force=force, **data))
    say(f"Next: p300lit run {out}")


COMMANDS = (init, inspect)
