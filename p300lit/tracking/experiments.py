"""Which MLflow experiment is a study's own, on a server that other workspaces may share."""

from p300lit.tracking.mlflow_adapter import create_store, forget_artifact_locations

# isort: split
from collections.abc import Iterator
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Experiment, Run, ViewType
from mlflow.exceptions import MlflowException

from p300lit.errors import UserError
from p300lit.files import digest, safe_name
from p300lit.tracking.workspace import Workspace

KEY, OWNER, WORKSPACE = "p300lit.key", "p300lit.owner", "p300lit.workspace"
HOME = "mlflow.p300lit.study"  # the UI hides tags with MLflow's prefix


def tracking_uri(workspace: Workspace, uri: str | None) -> str:
    return uri or workspace.database("mlflow.db", lambda path: create_store(path, workspace.artifacts.as_uri()))


def our_runs(client: MlflowClient, experiment: str, query: str = "") -> Iterator[Run]:
    """The runs that p300lit made, deleted ones included."""
    token = None
    while True:
        page = client.search_runs([experiment], query, ViewType.ALL, max_results=500, page_token=token)
        yield from (run for run in page if KEY in run.data.tags)
        token = page.token
        if not token:
            return


def _is_forbidden(error: MlflowException) -> bool:
    """A server with basic authentication answers in plain text, which leaves the error without a code."""
    return error.error_code == "PERMISSION_DENIED" or "error code 403" in str(error)


class Home:
    """The first workspace to run a study gets its name. Others get the name with their id added."""

    def __init__(self, workspace: Workspace, uri: str | None, study: str) -> None:
        self.workspace, self.uri, self.study = workspace, uri, study
        self.client = MlflowClient(tracking_uri(workspace, uri))
        forget_artifact_locations()
        self.mark, self.folder = digest(workspace.id, study), workspace.studies / safe_name(study)

    def find(self) -> Experiment | None:
        """Also if it was renamed or deleted."""
        marked = self.client.search_experiments(ViewType.ALL, filter_string=f"tags.`{HOME}` = '{self.mark}'")
        if marked:
            return marked[0]
        try:
            named = self.client.get_experiment_by_name(self.study)
            return named if named and self._is_ours(named) else None
        except MlflowException as error:
            if not _is_forbidden(error):
                raise
        return None  # it is someone else's

    def _is_ours(self, experiment: Experiment) -> bool:
        """Of one without our mark: the stored results name its runs, and the progress their owner."""
        if HOME not in experiment.tags and not self.uri:
            return True
        stored = "".join(path.read_text("utf-8", "replace") for path in self.folder.glob("*.json"))
        is_free = HOME not in experiment.tags and experiment.lifecycle_stage == "active"
        for run in our_runs(self.client, experiment.experiment_id):
            if run.info.run_id in stored or run.data.tags.get(OWNER, run.info.run_id) in stored:
                return True
            is_free = False
        return is_free

    def _mark(self, experiment: Experiment) -> bool:
        """False if it is someone else's, who lets us read it and no more."""
        if HOME in experiment.tags or experiment.lifecycle_stage != "active":
            return True
        try:
            self.client.set_experiment_tag(experiment.experiment_id, HOME, self.mark)
        except MlflowException as error:
            if not _is_forbidden(error):
                raise
            return False
        return True

    def ensure(self) -> Experiment:
        for name in (self.study, f"{self.study} [{self.workspace.id[:8]}]"):
            found = self.find()
            if found and self._mark(found):
                return found
            served = self.uri and self.uri.startswith(("http", "databricks"))
            if served:
                place = None
            else:
                place = (self.workspace.artifacts / safe_name(self.study)).as_uri()
            # The kind opens the UI on training runs, and not on its view for language models.
            tags = {"mlflow.experimentKind": "custom_model_development", HOME: self.mark}
            try:
                return self.client.get_experiment(self.client.create_experiment(name, place, tags))
            except MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":
                    raise
        raise UserError(f"The MLflow experiment '{name}' belongs to someone else. Give this study another name.")


class RunIndex:
    """The runs that an experiment ever had. It tells one that `mlflow gc` removed from one that was never made."""

    def __init__(self, folder: Path, experiment: Experiment) -> None:
        self.path = folder / f"mlflow-{digest(experiment.experiment_id, experiment.creation_time)}.txt"
        if self.path.exists():
            lines = self.path.read_text("ascii", "replace").splitlines()
        else:
            lines = []
        self.keys = {words[0]: words[1] for words in map(str.split, lines) if words[2:] == ["."]}  # by run id

    def add(self, keys: dict[str, str]) -> None:
        new = {run: key for run, key in keys.items() if run not in self.keys}
        if new:
            self.keys |= new
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a", encoding="ascii") as file:  # the dot shows that a line is whole
                file.write("".join(f"\n{run} {key} ." for run, key in new.items()))
