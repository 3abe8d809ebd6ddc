"""The command that serves a study in the MLflow UI or in Optuna's dashboard."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from p300lit.cli.console import say
from p300lit.cli.options import WORKSPACE, Storage, TrackingUri, WorkspaceOption
from p300lit.errors import UserError

if TYPE_CHECKING:
    from p300lit.tracking.workspace import Workspace


def _experiment(place: "Workspace", study: str | None) -> str:
    """A study that only `p300lit.objective` has used has runs too."""
    from p300lit.analysis.finding import all_studies, find_study
    from p300lit.files import read_json

    of_objectives = [facts["name"] for facts in map(read_json, sorted(place.studies.glob("*/objective.json"))) if facts]
    if study:
        if study in of_objectives:
            return study
        stored = find_study(place, study).require_workspace("the UI")
        return stored.facts.get("part_of", stored.name)
    names = of_objectives + [stored.name for stored in all_studies(place)]
    if not names:
        raise UserError(f"{place.root} holds no studies. Run one first, or pass --workspace.")
    return names[-1]


def ui(
    study: Annotated[str | None, Argument(metavar="[STUDY]", help="By default, the one that ran last.")] = None,
    optuna: Annotated[bool, Option("--optuna", help="Open the Optuna dashboard instead.")] = False,
    port: Annotated[int | None, Option(min=1, max=65535, help="By default 5000, or 8080 with --optuna.")] = None,
    workspace: WorkspaceOption = WORKSPACE,
    storage: Storage = None,
    tracking_uri: TrackingUri = None,
) -> None:
    """Serve the MLflow UI on this machine, and print the link to a study's runs."""
    from p300lit.analysis.finding import study_named
    from p300lit.analysis.repair import require_whole
    from p300lit.engine.dashboards import IMPORTANCE_NOTE, described_searches, mark_killed
    from p300lit.report.mlflow_overview import present_stored
    from p300lit.tracking import ui as servers
    from p300lit.tracking.workspace import Workspace

    place = Workspace(workspace)
    name = _experiment(place, study)
    if not (storage if optuna else tracking_uri):
        require_whole(place, "optuna.db" if optuna else "mlflow.db")
    place.prepare()
    stored = study_named(place, name)
    if stored.exists:
        mark_killed(stored, storage, tracking_uri)
    if optuna:
        searches = described_searches(stored, storage) if stored.exists else []
        server = servers.optuna_ui(place, storage, port, searches[0] if study and searches else None)
        hint = IMPORTANCE_NOTE
        if study and len(searches) > 1:
            hint += f" This is the first of the study's {len(searches)} searches; the home page lists the others."
    else:
        if stored.exists:
            present_stored(stored, tracking_uri)
        server, hint = servers.mlflow_ui(place, tracking_uri, name, port), ""
        if (tracking_uri or "").startswith("http"):
            hint = 'If MLflow turns to "GenAI", click "Model training" at the top left once. Your browser remembers it.'
    with server as (link, wait):
        print(link, flush=True)
        if hint:
            say(hint)
        wait()


COMMANDS = (ui,)
