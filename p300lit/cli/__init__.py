"""The commands. They hold no logic, and import nothing heavy until they run."""

import gc
from typing import Annotated

import typer

from p300lit import __version__
from p300lit.cli import data, decoders, streams, studies, ui, workspaces
from p300lit.cli.console import guarded

app = typer.Typer(
    help="P300 brain-computer-interface studies: sweeps, transfer, spellers and decoders.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in (
    *studies.COMMANDS,
    *ui.COMMANDS,
    *workspaces.COMMANDS,
    *data.COMMANDS,
    *decoders.COMMANDS,
    *streams.COMMANDS,
):
    app.command(_command.__name__.rstrip("_"))(guarded(_command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"p300lit {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def main() -> None:
    # The libraries make a million objects that live to the end. Looking among them for garbage slows start and exit.
    gc.set_threshold(100_000)
    try:
        app(prog_name="p300lit", windows_expand_args=False)  # a glob for --events must stay one word
    finally:
        gc.freeze()
