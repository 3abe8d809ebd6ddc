"""The report as one HTML file, and its tables and figures as files of their own."""

import base64
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
from matplotlib.figure import Figure

from p300lit.analysis.results import result_rows
from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import atomic, digest, read_json, safe_name, write_json, write_text
from p300lit.report.figures.drawing import styled, to_pdf
from p300lit.report.sections.contents import Contents
from p300lit.report.sections.section import Section
from p300lit.text import to_csv

if TYPE_CHECKING:
    from p300lit.tracking.runs import Experiment


def write_page(stored: StoredStudy, out: Path | None, export: Path | None) -> Path:
    out = out or Path(f"{safe_name(stored.name)}.html")
    with _drawing():
        sections = _write(stored, out)
        if export:
            _export(sections, export)
            write_text(export / "results-in-full.csv", to_csv(result_rows(stored)))
    return out


def figures_of(stored: StoredStudy) -> dict[str, Figure]:
    """The report's, by name."""
    with _drawing():
        sections = Contents(stored).sections()
    return {exhibit.name: exhibit.figure for section in sections for exhibit in section.exhibits if exhibit.figure}


@contextmanager
def _drawing() -> Iterator[None]:
    with styled(), warnings.catch_warnings(action="ignore"):
        yield


def _write(stored: StoredStudy, out: Path) -> list[Section]:
    sections = Contents(stored).sections()
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("p300lit.report", ""), autoescape=True, trim_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    write_text(out, environment.get_template("page.html").render(study=stored.facts["study"], sections=sections))
    return sections


def _export(sections: list[Section], folder: Path) -> None:
    _write_svgs(sections, folder)
    for section in sections:
        for name, text in section.files.items():
            write_text(folder / name, text)
        for exhibit in filter(None, [section.lead, *section.exhibits]):
            if exhibit.table:
                write_text(folder / f"{exhibit.name}.csv", exhibit.table.csv())
                write_text(folder / f"{exhibit.name}.tex", exhibit.table.latex())
            if exhibit.figure:
                with atomic(folder / f"{exhibit.name}.pdf") as file:
                    file.write(to_pdf(exhibit.figure))


def _write_svgs(sections: list[Section], folder: Path) -> None:
    for exhibit in (exhibit for section in sections for exhibit in section.exhibits):
        if exhibit.svg:
            with atomic(folder / f"{exhibit.name}.svg") as file:
                file.write(exhibit.svg)


def attach_report(stored: StoredStudy, experiment: "Experiment") -> None:
    """Give every model's parent run, in the first part, the report and its plots, unless they already have this one."""
    signatures = stored.parts[0].facts["models"].values()
    parents = [experiment.known[key] for key in signatures if key in experiment.known]
    parents = [run for run in parents if not run.deleted]
    state = digest(stored.facts, stored.rows(), [row["done"] for row in stored.status()], [run.id for run in parents])
    marker = stored.folder / "attached.json"
    if read_json(marker) == state and not experiment.logs_again:
        return
    with tempfile.TemporaryDirectory(prefix="p300lit-") as scratch:
        with _drawing():
            sections = _write(stored, Path(scratch, "report.html"))
        _write_svgs(sections, Path(scratch, "plots"))
        for run in parents:
            experiment.attach(run, Path(scratch))
    write_json(marker, state)
