"""Stores that belong to someone else, or that are named twice. The data are simulated."""

import os
import signal
import socket
import subprocess
import sys

import pytest
from helpers import LINEAR_SWEEP, changed, free_port, run, wait_for
from mlflow import MlflowClient
from mlflow.server.auth.client import AuthServiceClient

from p300lit import UserError

PASSWORD = "made-up-for-this-test"
STUDY = changed(LINEAR_SWEEP, models={"m": "blda"})


@pytest.fixture
def guarded_server(tmp_path):
    """MLflow with basic authentication, on loopback. Its users cannot read each other's experiments."""
    port, settings = free_port(), tmp_path / "auth.ini"
    settings.write_text(
        f"[mlflow]\ndefault_permission = NO_PERMISSIONS\ndatabase_uri = sqlite:///{tmp_path}/auth.db\n"
        f"admin_username = admin\nadmin_password = {PASSWORD}\nauth_cache_ttl_seconds = 60\n"
    )
    environment = {"MLFLOW_AUTH_CONFIG_PATH": str(settings), "MLFLOW_FLASK_SERVER_SECRET_KEY": PASSWORD}
    environment["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
    command = [sys.executable, "-m", "mlflow", "server", "--app-name", "basic-auth", "--workers", "1"]
    command += ["--port", str(port), "--backend-store-uri", f"sqlite:///{tmp_path}/server.db"]
    options = {"cwd": tmp_path, "env": os.environ | environment, "start_new_session": True}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options) as server:

        def answers():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        try:
            wait_for(answers, server)
            yield f"http://127.0.0.1:{port}"
        finally:
            os.killpg(server.pid, signal.SIGKILL)


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_someone_elses_experiment_of_the_same_name_is_left_alone(guarded_server, workspace, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "admin")
    monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", PASSWORD)
    AuthServiceClient(guarded_server).create_user("guest", PASSWORD)
    theirs = MlflowClient(guarded_server).create_experiment("s")

    monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "guest")
    for _ in range(2):
        assert run(STUDY, workspace, tracking_uri=guarded_server)[0]["auc"] > 0.5
    (ours,) = MlflowClient(guarded_server).search_experiments()
    assert ours.name.startswith("s [") and MlflowClient(guarded_server).search_runs([ours.experiment_id])

    monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", "admin")
    assert not MlflowClient(guarded_server).search_runs([theirs])


def test_one_database_for_both_stores_is_refused_before_it_is_touched(workspace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for stores in (
        {"storage": "sqlite:///both.db", "tracking_uri": f"sqlite:///{tmp_path}/both.db"},
        {"storage": f"sqlite:///{workspace}/mlflow.db"},
        {"storage": "postgresql://me:secret@localhost:1/db", "tracking_uri": "postgresql+psycopg://127.0.0.1:1/db"},
    ):
        with pytest.raises(UserError, match="cannot share a database") as refusal:
            run(STUDY, workspace, **stores)
        assert "secret" not in str(refusal.value)
    assert not (tmp_path / "both.db").exists()
