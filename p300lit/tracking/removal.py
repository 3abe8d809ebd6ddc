"""Removing one study from the Optuna and MLflow stores. Every step can be repeated."""

from p300lit.tracking.mlflow_adapter import quietly

# isort: split
from collections.abc import Iterator
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Experiment, LoggedModel, ViewType

from p300lit.tracking.experiments import HOME, Home, our_runs
from p300lit.tracking.outages import connect
from p300lit.tracking.runs import STORE
from p300lit.tracking.trials import open_storage, searches_of
from p300lit.tracking.workspace import Workspace


def remove_searches(workspace: Workspace, url: str | None, study: str) -> None:
    if not (url or (workspace.root / "optuna.db").exists()):
        return
    storage = open_storage(workspace, url)
    for search in searches_of(workspace, storage, study):
        storage.delete_study(storage.get_study_id_from_name(search.study_name))


def registered_models(workspace: Workspace, uri: str | None, study: str) -> list[str]:
    """The versions in MLflow's registry that would lose their files with the study."""
    home = _home(workspace, uri, study)
    if home is None:
        return []
    with quietly():
        experiment = home.find()
        runs = {run.info.run_id for run in our_runs(home.client, experiment.experiment_id)} if experiment else set()
        versions = home.client.search_model_versions() if runs else []
    return [f"{version.name}/{version.version}" for version in versions if version.run_id in runs]


def remove_experiment(workspace: Workspace, uri: str | None, study: str, folder: Path) -> None:
    """MLflow's calls only move it to the trash, so it is renamed first. `folder` has the study's files."""
    home = _home(workspace, uri, study)
    if home is None:
        return
    home.folder, client, leaving = folder, home.client, f"{home.mark}-deleted"
    with quietly():
        found = home.find()
        if found:
            if found.lifecycle_stage != "active":
                client.restore_experiment(found.experiment_id)
            client.set_experiment_tag(found.experiment_id, HOME, leaving)
        for experiment in client.search_experiments(ViewType.ACTIVE_ONLY, filter_string=f"tags.`{HOME}` = '{leaving}'"):
            client.rename_experiment(experiment.experiment_id, f"{study} [deleted {experiment.experiment_id}]")
            for model in list(_logged_models(client, experiment)):
                client.delete_logged_model(model.model_id)
            client.delete_experiment(experiment.experiment_id)


def _home(workspace: Workspace, uri: str | None, study: str) -> Home | None:
    if not (uri or (workspace.root / "mlflow.db").exists()):
        return None
    with quietly():
        return connect(lambda: Home(workspace, uri, study), f"{STORE} {uri or workspace.root / 'mlflow.db'}")


def _logged_models(client: MlflowClient, experiment: Experiment) -> Iterator[LoggedModel]:
    token = None
    while True:
        page = client.search_logged_models([experiment.experiment_id], page_token=token)
        yield from page
        token = page.token
        if not token:
            return
