"""Printing a command's rows in the format that was asked for."""

import sys
from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum
from typing import TYPE_CHECKING

from p300lit.cli.console import print_json, print_table, printable, say, wrapped

if TYPE_CHECKING:
    from p300lit.report.text.tables import Table


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    latex = "latex"


def print_rows(
    rows: Sequence[Mapping[str, object]], tables: Callable[[], list["Table"]], notes: list[str], form: Format
) -> None:
    """Notes follow a table, and go to stderr beside the formats that programs read."""
    from p300lit.text import to_csv

    if form == Format.json:
        print_json(rows)
    elif form == Format.csv:
        print(to_csv(rows), end="")
    else:
        for table in (table for table in tables() if table.rows):
            if form == Format.latex:
                print(table.latex(), end="")
            else:
                print_table(table.header, table.rows)
            print()
    for note in notes:
        if form == Format.table:
            print(wrapped(printable(note), sys.stdout))
        else:
            say(note)
