"""Commands that work across studies, hand one over, or free a workspace."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from p300lit.cli.console import print_json, print_table, say
from p300lit.cli.options import WORKSPACE, Storage, StudyName, TrackingUri, Trust, WorkspaceOption
from p300lit.cli.tables import Format, print_rows
from p300lit.errors import UserError

if TYPE_CHECKING:
    from p300lit.analysis.disposable_files import Pile

Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask.")]


def compare(
    studies: Annotated[list[str], Argument(metavar="STUDY...", help="Studies or packs; STUDY/MODEL; STUDY/MODEL@1.")],
    format: Annotated[Format, Option()] = Format.table,
    workspace: WorkspaceOption = WORKSPACE,
) -> None:
    """Put the models of several studies, or revisions of one, side by side."""
    from p300lit.analysis.across_studies import Entry, entry_rows, pair_rows
    from p300lit.report.text.across_studies import comparison_notes, entries_table, pairs_table
    from p300lit.tracking.workspace import Workspace

    named = {entry.title: entry for word in studies for entry in Entry.all_of(Workspace(workspace), word)}
    entries = list(named.values())
    if len(entries) < 2:
        raise UserError("Name at least two models, as in `p300lit compare first second` or `study/lda@1 study/lda`.")
    rows, pairs = entry_rows(entries), pair_rows(entries)
    notes = comparison_notes(entries, pairs)
    if format == Format.json:
        print_json({"models": rows, "pairs": pairs, "notes": notes})
        return
    print_rows(rows, lambda: [entries_table(rows), pairs_table(pairs)], notes, format)


def pack(
    study: StudyName,
    out: Annotated[Path | None, Option(metavar="FILE", help="By default <study>.zip.")] = None,
    erps: Annotated[bool, Option("--erps", help="Also hold the ERPs, with each person's.")] = False,
    decoders: Annotated[bool, Option("--decoders", help="Also hold each model's decoders.")] = False,
    trust: Trust = False,
    workspace: WorkspaceOption = WORKSPACE,
) -> None:
    """Write a study, its results and its report as one zip file, without EEG."""
    from p300lit.analysis.finding import find_study
    from p300lit.files import safe_name
    from p300lit.report.pack import write_pack
    from p300lit.tracking.workspace import Workspace

    stored = find_study(Workspace(workspace), study)
    out = out or Path(f"{safe_name(stored.name)}.zip")
    of_people = write_pack(stored, out, erps=erps, decoders=decoders, trust=trust)
    print(out)
    say(of_people)


def _show_piles(piles: list["Pile"]) -> None:
    print_table(["To remove", "Files", "MB"], [[p.title, str(len(p.files)), f"{p.size / 1e6:.1f}"] for p in piles])


def _is_confirmed(yes: bool, question: str) -> bool:
    if yes or (sys.stdin.isatty() and typer.confirm(question)):
        return True
    say("Nothing was removed. Add --yes to remove these.")
    return False


def clean(
    yes: Yes = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only show what would go.")] = False,
    workspace: WorkspaceOption = WORKSPACE,
) -> None:
    """Free caches and the weights of losing trials. Results and winners stay."""
    from p300lit.analysis.disposable_files import removable, remove
    from p300lit.tracking.workspace import Workspace

    place = Workspace(workspace)
    piles = removable(place)
    _show_piles(piles)
    if any(pile.files for pile in piles) and not dry_run and _is_confirmed(yes, "Remove these?"):
        remove(place, piles)
        print("Removed.")


def delete(
    study: StudyName,
    yes: Yes = False,
    workspace: WorkspaceOption = WORKSPACE,
    storage: Storage = None,
    tracking_uri: TrackingUri = None,
) -> None:
    """Remove a study from both stores, with the fits and artifacts that no other study uses."""
    from p300lit.analysis.deletion import Deletion
    from p300lit.tracking.workspace import Workspace

    deletion = Deletion.find(Workspace(workspace), study, storage, tracking_uri)
    deletion.check()
    _show_piles(deletion.piles())
    if _is_confirmed(yes, "Delete the study for good, with its trials and runs?"):
        deletion.carry_out()
        print("Deleted.")


COMMANDS = (compare, pack, clean, delete)
