"""Commands that run and read studies."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import p300lit
from p300lit.cli.console import print_json, print_table, say
from p300lit.cli.options import WORKSPACE, DeviceOption, Json, Storage, StudyName, TrackingUri, Trust, WorkspaceOption
from p300lit.cli.progress import progress_bars
from p300lit.cli.tables import Format, print_rows
from p300lit.errors import ModelsFailed, UserError, suggest
from p300lit.protocols import POOLED

if TYPE_CHECKING:
    from p300lit.analysis.stored_study import StoredStudy
    from p300lit.report.text.tables import Table
    from p300lit.study.loading import Loaded


Subjects = Annotated[bool, Option("--subjects", help="Also show each subject's scores and settings.")]


def _stored(workspace: Path, study: str) -> "StoredStudy":
    from p300lit.analysis.finding import find_study
    from p300lit.tracking.workspace import Workspace

    return find_study(Workspace(workspace), study)


def _show(
    stored: "StoredStudy", form: Format, *, compare: bool = False, subjects: bool = False, ran: bool = False
) -> None:
    from p300lit.analysis.notes import study_notes
    from p300lit.analysis.results import result_rows
    from p300lit.report.text import tables

    if compare:
        from p300lit.analysis.comparison import Comparisons

        comparisons = Comparisons(stored)
        pairs = comparisons.pairs(subjects=subjects or form != Format.table)
        of_all, of_each = (
            [pair for pair in pairs if (pair["subject"] == POOLED) == pooled] for pooled in (True, False)
        )
        print_rows(pairs, lambda: [tables.comparison_table(of_all + of_each)], comparisons.notes(pairs), form)
        return
    from p300lit.analysis.data_sets import compares_sets, set_rows
    from p300lit.report.text.choices import chosen_table
    from p300lit.report.text.data_sets import scores_by_set
    from p300lit.report.text.summary import Summary

    rows, brief = result_rows(stored), form == Format.table
    if form in (Format.json, Format.csv):
        print_rows(rows, list, study_notes(stored), form)
        return
    summary = Summary(stored, rows)
    verdict = summary.verdict(keep=ran)
    in_full = [tables.results_table(rows, brief=brief), tables.spelling_table(rows), chosen_table(stored, rows)]

    def spread(table: "Table", *, by_subject: bool) -> list[str]:
        return [tables.spread_note(rows, by_subject=by_subject)] if table.has_spread else []

    curves = [verdict.curves] if verdict.curves else []
    if not brief:
        print_rows(
            rows, lambda: [*in_full, *curves], [*spread(in_full[0], by_subject=True), *study_notes(stored)], form
        )
        return
    scores, choices = summary.table(), list(verdict.choices.values())
    notes = [*spread(scores, by_subject=False), *study_notes(stored)]
    if curves:
        print_rows(rows, lambda: curves, verdict.plain_answer, form)
        print()
        print_rows(rows, lambda: list(filter(None, [scores, verdict.chosen])), [*choices, *notes], form)
    else:
        print_rows(rows, lambda: [scores], [*verdict.plain_answer, *choices, *notes], form)
    if compares_sets(stored):
        print()
        print_rows(rows, lambda: [scores_by_set(set_rows(stored), stored.compare.metric)], [], form)
    if subjects:
        print()
        print_rows(rows, lambda: in_full, spread(in_full[0], by_subject=True), form)


def _show_sets(stored: "StoredStudy", form: Format, *, compare: bool) -> None:
    from p300lit.analysis.comparison import Comparisons
    from p300lit.analysis.notes import study_notes
    from p300lit.analysis.results import result_rows
    from p300lit.analysis.set_effects import effect_rows
    from p300lit.report.text import data_sets

    if compare:
        effects = effect_rows(Comparisons(stored))
        print_rows(effects, lambda: [data_sets.effects_table(effects)], [data_sets.EFFECTS_NOTE], form)
        return
    rows = result_rows(stored, datasets=True)
    notes = [data_sets.SPREAD_NOTE, *study_notes(stored)]
    print_rows(rows, lambda: [data_sets.sets_table(rows, stored.compare.metric)], notes, form)


def _next_steps(name: str, workspace: Path, tracking_uri: str | None) -> str:
    words = shlex.quote(name)
    if workspace.resolve() != WORKSPACE.resolve():
        words += f" --workspace {shlex.quote(str(workspace))}"
    server = f" --tracking-uri {shlex.quote(tracking_uri)}" if tracking_uri else ""
    return f"Browse the runs:  p300lit ui {words}{server}\nWrite the report: p300lit report {words}"


def run(
    study: Annotated[str, Argument(metavar="STUDY", help="A study file, or the name of a shipped study.")],
    set_: Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key of the study.")] = None,
    workspace: WorkspaceOption = WORKSPACE,
    workers: Annotated[int | None, Option(min=1, help="Processes; by default from cores and memory.")] = None,
    device: DeviceOption = None,
    storage: Storage = None,
    tracking_uri: TrackingUri = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to send fits to.")] = None,
    report: Annotated[bool, Option(help="Attach the report to the models' MLflow runs.")] = True,
    register: Annotated[str | None, Option(metavar="NAME", help="Enter the winner in MLflow's registry.")] = None,
    rebuild: Annotated[bool, Option("--rebuild", help="Bring back what was deleted in MLflow.")] = False,
    subjects: Subjects = False,
    fast: Annotated[
        bool | None, Option("--fast/--no-fast", help="Let compiled loops train our networks, as they do by default.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Show the splits, the fits and their cost, and stop.")] = False,
) -> None:
    """Run a study. Run it again to resume or extend it."""
    from p300lit.study.loading import load_study, parse_overrides

    overrides = parse_overrides(set_ or [])
    loaded, failure = load_study(study, overrides), None
    name = loaded.study.name
    if dry_run:
        _show_dry_run(loaded, workspace, workers, device, fast)
        return
    backends: dict[str, Any] = {
        "workers": workers,
        "device": device,
        "storage": storage,
        "tracking_uri": tracking_uri,
        "scheduler": scheduler,
        "register": register,
        "rebuild": rebuild,
        "fast": fast,
    }
    try:
        with progress_bars() as update:
            p300lit.run(study, overrides, workspace=workspace, report=report, progress=update, **backends)
    except ModelsFailed as error:
        failure = error
    stored = _stored(workspace, name)
    _show(stored, Format.table, subjects=subjects, ran=True)
    if stored.facts["study"]["compare"]["test"] != "auto":
        print()
        _show(stored, Format.table, compare=True, subjects=subjects)
    sys.stdout.flush()
    say(_next_steps(name, workspace, tracking_uri))
    if failure:
        raise failure


def _show_dry_run(
    loaded: "Loaded", workspace: Path, workers: int | None, device: str | None, fast: bool | None
) -> None:
    from p300lit.engine.dry_run import dry_run
    from p300lit.models.devices import training_on
    from p300lit.report.text.dry_run import estimate_sentence, fits_table, splits_table
    from p300lit.tracking.workspace import Workspace
    from p300lit.workers.pool import default_workers

    with training_on(device):
        found = dry_run(loaded, Workspace(workspace), workers or default_workers(), fast)
    print_rows([], lambda: [splits_table(found.splits), fits_table(found)], [estimate_sentence(found)], Format.table)


def show(study: Annotated[str, Argument(metavar="NAME", help="A shipped study; see `p300lit list`.")]) -> None:
    """Print a shipped study, to copy and change."""
    from p300lit.study.starting.shipped import shipped_studies

    shipped = shipped_studies()
    if study not in shipped:
        raise UserError(f"There is no shipped study '{study}'. {suggest(study, shipped)}")
    print(shipped[study].read_text(encoding="utf-8"), end="")


def results(
    study: StudyName,
    format: Annotated[Format, Option()] = Format.table,
    compare: Annotated[bool, Option("--compare", help="Print paired tests between the models instead.")] = False,
    workspace: WorkspaceOption = WORKSPACE,
    subjects: Subjects = False,
    datasets: Annotated[bool, Option("--datasets", help="Give each data set's scores, or its paired tests.")] = False,
) -> None:
    """Print a study's scores."""
    if datasets and subjects:
        raise UserError("Give either --datasets or --subjects.")
    if datasets:
        _show_sets(_stored(workspace, study), format, compare=compare)
        return
    _show(_stored(workspace, study), format, compare=compare, subjects=subjects)


def trials(
    study: StudyName,
    model: Annotated[str | None, Option(metavar="NAME", help="Only this model's.")] = None,
    subject: Annotated[str | None, Option(metavar="NAME", help="Only those that chose for this subject.")] = None,
    format: Annotated[Format, Option()] = Format.table,
    workspace: WorkspaceOption = WORKSPACE,
) -> None:
    """List a study's trials by their validation score."""
    from p300lit.report.text.trial_tables import trials_table
    from p300lit.sweep.listing import trial_rows

    stored = _stored(workspace, study)
    rows = trial_rows(stored, model, subject)
    notes = [] if rows else ["No trial has started yet."]
    if stored.facts["data"]["simulated"]:
        notes.append("The data are simulated: these scores say nothing about real EEG.")
    print_rows(rows, lambda: [trials_table(rows)], notes, format)


def best(
    study: StudyName,
    out: Annotated[Path | None, Option(metavar="FILE", help="By default, it is printed.")] = None,
    model: Annotated[str | None, Option(metavar="NAME", help="By default, the best on validation data.")] = None,
    subject: Annotated[str | None, Option(metavar="NAME", help="Whose search, if each has their own.")] = None,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
    workspace: WorkspaceOption = WORKSPACE,
    trust: Trust = False,
) -> None:
    """Write a study's winner as a study file of fixed settings."""
    from p300lit.analysis.best_study import BestStudy
    from p300lit.tracking.workspace import Workspace

    found = BestStudy(Workspace(workspace), study, model, subject, trust)
    if out:
        found.write(out, force)
    print(out or found.text().rstrip("\n"))


def importance(
    study: StudyName, format: Annotated[Format, Option()] = Format.table, workspace: WorkspaceOption = WORKSPACE
) -> None:
    """Print which searched parameters matter, and by how much."""
    from p300lit.report.text.importance import conclusion, importance_table
    from p300lit.sweep.importance import searched_models

    stored, rows, notes = _stored(workspace, study), [], []
    for model in searched_models(stored):
        of_model = model.rows()
        rows += of_model
        notes += [conclusion(of_model, model.alpha), *model.notes()]
    if stored.facts["data"]["simulated"]:
        notes.append("The data are simulated: these effects say nothing about real EEG.")
    print_rows(rows, lambda: [importance_table(rows, model.alpha)], notes, format)


def status(
    study: Annotated[str | None, Argument(metavar="[STUDY]", help="By default, all studies.")] = None,
    json: Json = False,
    workspace: WorkspaceOption = WORKSPACE,
) -> None:
    """Show how far studies have come."""
    from p300lit.report.text.tables import status_table

    rows = p300lit.status(study, workspace=workspace)
    if json:
        print_json(rows)
    elif rows:
        table = status_table(rows)
        print_table(table.header, table.rows)
    else:
        print(f"No studies in {workspace} yet. Try: p300lit run quickstart")


def list_() -> None:
    """List the models, data sources and shipped studies."""
    from p300lit.data.readers.sources import SOURCES
    from p300lit.models import MODELS
    from p300lit.study.starting.shipped import shipped_studies
    from p300lit.study.yaml_file import read_document

    studies = {name: read_document(path).value["description"] for name, path in shipped_studies().items()}
    for title, entries in (
        ("Model", {k: text for k, (_, text) in MODELS.items()}),
        ("Source", SOURCES),
        ("Study", studies),
    ):
        print_table([title, ""], list(entries.items()))
        print()


def report(
    study: StudyName,
    out: Annotated[Path | None, Option(metavar="FILE", help="By default <study>.html.")] = None,
    export: Annotated[
        Path | None, Option(metavar="DIR", help="Also write CSV, LaTeX, SVG, PDF and BibTeX here.")
    ] = None,
    workspace: WorkspaceOption = WORKSPACE,
) -> None:
    """Write a study's report as one HTML file."""
    print(p300lit.write_report(study, out, export=export, workspace=workspace))


COMMANDS = (run, results, trials, best, importance, status, list_, show, report)
