"""Each thing that the adapter needs of MLflow's insides. A failure here means that MLflow has changed."""

import inspect
import sqlite3
from contextlib import closing

import mlflow.pyfunc
from mlflow import MlflowClient, environment_variables
from mlflow.tracking._tracking_service import utils

from p300lit.tracking import mlflow_adapter as adapter


def everything_in(store):
    with closing(sqlite3.connect(store)) as database:
        return "".join(database.iterdump())


def test_a_moved_store_keeps_no_old_path_and_its_runs_get_the_new_one(tmp_path):
    store, old, new = tmp_path / "a.db", (tmp_path / "old").as_uri(), (tmp_path / "new").as_uri()
    adapter.create_store(store, old)
    client = MlflowClient(f"sqlite:///{store}")
    run = client.create_run("0").info.run_id
    model = client.create_logged_model("0", "m", run)
    client.create_registered_model("m")
    client.create_model_version("m", model.artifact_location, run)
    client.log_text(run, "", "before.txt")
    assert run in utils._artifact_repos_cache and everything_in(store).count(old) >= 4

    adapter.relocate_artifacts(store, old, new)
    adapter.forget_artifact_locations()
    client.log_text(run, "", "after.txt")
    assert old not in everything_in(store)
    assert [path.name for path in (tmp_path / "new").rglob("*.txt")] == ["after.txt"]


def test_settings_are_overridden_only_for_our_calls():
    retries = environment_variables.MLFLOW_HTTP_REQUEST_MAX_RETRIES
    with adapter.quietly():
        assert retries.get() == 0
    assert retries.get() > 0
    assert "MLFLOW_HTTP_REQUEST_MAX_RETRIES.get()" in inspect.getsource(mlflow.utils.rest_utils.http_request)


def test_input_is_still_checked_by_the_function_that_is_wrapped():
    assert list(inspect.signature(mlflow.models.utils._enforce_schema).parameters)[2] == "flavor"
    assert "_enforce_schema(data, input_schema, flavor)" in inspect.getsource(mlflow.pyfunc)
