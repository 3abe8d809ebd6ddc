"""A text table of samples as named columns, whatever its delimiter and whatever stands above it."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain, repeat

import pandas as pd

from p300lit.data.settings import MICROVOLTS, spell_unit
from p300lit.data.uniform.channel_kinds import named_as_other
from p300lit.data.uniform.triggers import MISSING
from p300lit.errors import UserError

DELIMITERS = "\t;|, "
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
NUMBER = re.compile(r"\s*[-+−]?([0-9]{1,3}\s(?=[0-9]{3}))*[0-9.,]*[0-9]\.?(e[-+]?[0-9]+)?\s*", re.IGNORECASE)
REMARK = re.compile(r"%|```|#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's error, such as #DIV/0!, is a cell


@dataclass
class Cells:
    rows: pd.DataFrame  # by line number
    units: dict[str, str | None]
    preamble: str  # the lines down to the header
    has_header: bool


def split_row(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _are_numbers(row: list[str]) -> list[bool]:
    return [bool(NUMBER.fullmatch(cell)) for cell in row]


def _layout(lines: list[str]) -> tuple[str, int, list[str]]:
    """The delimiter, the index of the first row of numbers, and the titles if any, with units from a row below."""
    for delimiter in DELIMITERS:
        rows = [(i, row) for i, line in enumerate(lines[:200]) if any(row := split_row(line[:100_000], delimiter))]
        titles: list[str] = []
        for at, (i, row) in enumerate(rows):
            filled, numbers = sum(map(bool, row)), sum(_are_numbers(row))
            below = [_are_numbers(other) for _, other in rows[at + 1 : at + 4]]
            goes_on = len(below) == 3 and all(len(other) == len(row) and sum(other) >= 2 for other in below)
            is_remark = bool(REMARK.match(row[0]))
            is_sample = goes_on and numbers >= max(2, filled / 2) and not is_remark
            units = [cell.strip(" ()[]") for cell in row]
            if not is_remark and (
                max(2, sum(map(bool, titles)) // 2) <= numbers <= len(titles) or (is_sample and len(row) == len(titles))
            ):
                return delimiter, i, titles
            if is_sample and [cell for cell in row if cell] == list(map(str, range(filled))):
                return delimiter, rows[at + 1][0], []  # column numbers, as pandas writes them
            if is_sample and not any(
                is_number and cell not in MISSING and not NUMBER.fullmatch(cell)
                for cell, is_number in zip(row, below[0], strict=True)
            ):
                return delimiter, i, titles if len(titles) > 0.6 * len(row) else []
            if titles and all(unit in (*MISSING, *PER_SECOND) or spell_unit(unit) in MICROVOLTS for unit in units):
                titles = [f"{title} ({unit})" for title, unit in zip(titles, chain(units, repeat("")), strict=False)]
            elif (filled > 1 and numbers < filled / 2) or is_sample:
                is_prose = is_remark and re.search("[=:]", lines[i])
                titles = titles if is_prose else split_row(lines[i].lstrip("#% "), delimiter)
    raise UserError("found no rows of numbers. A table needs a row for each sample and a column for each channel.")


def split_unit(title: str) -> tuple[str, str | None]:
    """'Fz (µV)' as its name and its unit."""
    title = " ".join(title.split())
    found = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", title)
    return (found[1], found[2].strip()) if found else (title, None)


def _name_columns(titles: list[str], whole: Collection[str]) -> dict[str, str | None]:
    units: dict[str, str | None] = {}
    for number, title in enumerate(titles, 1):
        name, unit = split_unit(title)
        if title.lower() in whole or (name in units and unit != units[name]):
            name = title
        if name in units and not named_as_other(name):
            raise UserError(f"two columns have the same name, '{name}'. Rename one.")
        units[f"{name} {number}" if name in units else name or f"unnamed {number}"] = unit
    return units


def read_cells(text: str, whole: Collection[str] = ()) -> Cells:
    """The titles in `whole`, which are in lower case, keep what they have in brackets."""
    lines = text.split("\n")
    delimiter, start, titles = _layout(lines)
    preamble = "\n".join(lines[:start])
    if not titles and (listed := re.search(r"\blabels:([^,\n]+)", preamble)):  # Emotiv's TestBench
        titles = listed[1].split()
    above = set(lines[:start])  # a header that comes again, where files were joined
    blank = f' \t\xa0"{delimiter}'
    body = {
        number: " ".join(line.split()) if delimiter == " " else line
        for number, line in enumerate(lines[start:], start + 1)
        if line.strip(blank) and not REMARK.match(line) and line not in above
    }
    first, last = min(body), max(body)
    width = len(split_row(body[first], delimiter))
    units = _name_columns(titles or [f"column {i + 1}" for i in range(width)], whole)
    names = list(units)
    if last == len(lines) and body[last].count(delimiter) < body[first].count(delimiter) - 1:
        raise UserError(f"the file is truncated: line {last} ends early. Copy it again, or delete that line.")
    long = [n for n, line in body.items() if '"' not in line and line.rstrip(blank).count(delimiter) >= len(names)]
    if long:
        model = "the header has names" if titles else "the first row"
        raise UserError(f"line {long[0]} has more cells than {model} ({len(names)}).")
    # A full first row keeps pandas from taking the width from rows whose last cells are empty.
    stream = io.StringIO(
        "\n".join([delimiter.join("x" * len(names)), *(row.rstrip(f" {delimiter}") for row in body.values())])
    )
    rows = pd.read_csv(
        stream,
        sep=delimiter,
        names=names,
        header=0,
        na_values=MISSING,
        keep_default_na=False,
        skipinitialspace=True,
        low_memory=False,
    )
    if len(rows) != len(body):
        raise UserError("a quoted cell runs over several lines. Remove its line breaks, or close the quote.")
    rows.index = pd.Index(list(body))
    return Cells(rows, units, preamble, bool(titles))


def as_numbers(cells: pd.Series, advice: str = "Correct it, or leave the column out with data.exclude.") -> pd.Series:
    """A column as numbers. The index of `cells` is the line number."""
    if cells.dtype.kind in "iuf":
        return cells.astype(float)
    text = cells.astype("string").str.strip().str.replace("−", "-").replace(MISSING, None)
    text = text.str.replace("[ \xa0]([0-9]{3})", r"\1", regex=True)
    for group, point in (",.", ".,"):  # a number with both marks shows which one groups thousands
        if text.str.fullmatch(rf"[-+]?[0-9]{{1,3}}(?:[{group}][0-9]{{3}})+[{point}][0-9]+").any():
            text = text.str.replace(group, "", regex=False)
    if not text.str.contains(".", regex=False).any():
        text = text.str.replace(",", ".")
    numbers = pd.to_numeric(text, errors="coerce").astype(float)
    bad = numbers.isna() & text.notna()
    if bad.any():
        line = bad.idxmax()
        raise UserError(f"line {line}: '{cells[line]}' in the column '{cells.name}' is not a number. {advice}")
    return numbers


def holds_no_numbers(cells: pd.Series) -> bool:
    return not any(NUMBER.fullmatch(str(value)) for value in cells.dropna().head(1000))
