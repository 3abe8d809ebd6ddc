import os
import threading
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml
from helpers import (
    LINEAR_SWEEP,
    SWEEP,
    assert_stores_agree,
    finish,
    finished_trials,
    free_port,
    mlflow_client,
    mlflow_runs,
    run,
    scores,
    start,
    trial_count,
    wait_for,
)
from services import COMPOSE, PASSWORD, Services

import p300lit
from p300lit.errors import redact
from p300lit.study.starting.shipped import shipped_studies
from p300lit.tracking import ui
from p300lit.tracking.workspace import Workspace
from p300lit.workers import cluster


@pytest.fixture(scope="module")
def services():
    services = Services()
    try:
        services.create_postgres()
        for ready in [
            services.start("mlflow"),
            services.start("scheduler"),
            *(services.start("worker", n) for n in "12"),
        ]:
            ready()
        services.storage = services.local(f"postgresql+psycopg://p300lit:{PASSWORD}@postgres:5432/optuna")
        services.uri, services.scheduler = (
            services.local("http://mlflow:5000"),
            services.local("tcp://scheduler:8786"),
        )
        yield services
    finally:
        services.close()


def read_until(process, words):
    lines = []
    while words not in "".join(lines):
        lines.append(process.stdout.readline())
        assert lines[-1], "".join(lines)
    return "".join(lines)


def test_two_workspaces_run_the_same_study_at_once(services, workspace, tmp_path):
    """They start together on an empty database, and each is in mid-search while the other starts and ends a model."""
    alone, places = run(LINEAR_SWEEP, workspace), [tmp_path / "a", tmp_path / "b"]
    stores, together = {"storage": services.storage, "tracking_uri": services.uri}, threading.Barrier(2, timeout=200)

    def work(place):
        met = []

        def meet(model, done, total):
            if model == "lda" and done == 1 and not met:
                met.append(together.wait())
                if place == places[1]:  # a whole command, which tidies up after the dead
                    run(LINEAR_SWEEP, tmp_path / "c", {"models.lda": None}, **stores)
                    states.extend(r.info.status for own in places for r in runs_of(own, stage="model", model="lda"))
                together.wait()

        return run(LINEAR_SWEEP, place, progress=meet, register="shared", **stores)

    def runs_of(place, **tags):
        name = ui.study_experiment(Workspace(place), services.uri, "s").name
        return mlflow_runs(place, name, services.uri, **tags)

    states = []
    with ThreadPoolExecutor(2) as threads:
        assert [scores(rows) for rows in threads.map(work, places)] == [scores(alone)] * 2
    assert states == ["RUNNING", "RUNNING"]
    searches = set()
    for place in places:
        assert sorted((r.info.run_name, r.info.status) for r in runs_of(place)) == sorted(
            (r.info.run_name, "FINISHED") for r in mlflow_runs(workspace, "s")
        )
        (winner,) = runs_of(place, stage="trial", winner="true")
        searches.add(search := winner.data.tags["optuna_study"])
        assert finished_trials(place, search, services.storage) == finished_trials(workspace, "s/lda")
        run(LINEAR_SWEEP, place, {"sweep.trials": 4}, **stores)
        assert len(finished_trials(place, search, services.storage)) == len(runs_of(place, stage="trial")) == 4
    assert len(searches) == len(mlflow_client(workspace, services.uri).search_model_versions("name = 'shared'")) == 2


def test_a_busy_server_is_waited_for_and_no_run_is_made_twice(services, tmp_path, capsys):
    """Each kind of request is refused once: the first with 429, and the others with 408 after they took effect."""
    seen, direct = set(), urllib.request.build_opener(urllib.request.ProxyHandler({}))

    class Proxy(BaseHTTPRequestHandler):
        def forward(self):
            body, kind = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.path.split("?")[0]
            del self.headers["Host"]  # it names the proxy
            request = urllib.request.Request(
                services.uri + self.path, body or None, dict(self.headers), method=self.command
            )
            try:
                answer = direct.open(request)
            except urllib.error.HTTPError as error:
                answer = error
            with answer:
                code, text = answer.status, answer.read()
            if kind not in seen and kind.endswith(("search", "create", "log-batch", "logged-models", "outputs")):
                code, text = 408 if seen else 429, b""
                seen.add(kind)
            self.send_response_only(code)
            self.send_header("Content-Length", str(len(text)))
            self.end_headers()
            self.wfile.write(text)

        do_GET = do_POST = do_PUT = do_PATCH = forward

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        uri = f"http://127.0.0.1:{proxy.server_port}"
        run(LINEAR_SWEEP, tmp_path, {"name": "busy", "models.lda": None}, storage=services.storage, tracking_uri=uri)
        proxy.shutdown()
    (only,) = mlflow_runs(tmp_path, "busy", services.uri)
    models = mlflow_client(tmp_path, services.uri).search_logged_models([only.info.experiment_id])
    assert (len(seen) > 5, only.info.status, len(models), capsys.readouterr().out) == (True, "FINISHED", 1, "")


def test_a_sweep_outlives_a_worker_and_outages_of_both_stores(services, tmp_path, workspace):
    """On the real recordings where they are at hand."""
    study = yaml.safe_load(shipped_studies()["gtn-sweep"].read_text())
    folder = os.environ.get("P300LIT_DATA")
    study["data"] = {"path": str(Path(folder, "gtn").resolve())} if folder else {"subjects": 6, "flashes": 48}
    study |= {"name": "g", "sweep": {"trials": 12}}
    study["protocol"]["repeats"], study["models"]["cnn-lstm"]["params"]["max_epochs"] = 2, 5
    stores = os.environ | {"OPTUNA_STORAGE": services.storage, "MLFLOW_TRACKING_URI": services.uri}
    process = start(study, workspace, "--scheduler", services.scheduler, env=stores)
    wait_for(lambda: trial_count(workspace, "complete"), process, every=0.2)
    services.kill("worker1")
    services.kill("mlflow")
    output = read_until(process, "The MLflow store does not answer")
    services.start("mlflow")()
    done = trial_count(workspace, "complete")
    wait_for(lambda: trial_count(workspace, "complete") + trial_count(workspace, "pruned") > done, process, every=0.2)
    services.stop_postgres()
    output += read_until(process, "does not answer")
    services.start_postgres()
    output += finish(process)

    assert len(finished_trials(workspace, "g/cnn-lstm", services.storage)) == 12
    assert_stores_agree(workspace, "g", services.storage, services.uri)
    (winner,) = mlflow_runs(workspace, "g", services.uri, stage="trial", winner="true")
    assert "model" in [file.path for file in mlflow_client(workspace, services.uri).list_artifacts(winner.info.run_id)]
    assert not list(workspace.glob("*.db"))
    page = p300lit.write_report("g", tmp_path / "g.html", workspace=workspace).read_text()
    stored = b"".join(path.read_bytes() for path in workspace.glob("studies/*/*.json")).decode()
    assert PASSWORD not in output + page + stored + str(mlflow_runs(workspace, "g", services.uri))


def test_workers_that_do_not_share_the_workspace_are_refused(services, tmp_path, monkeypatch):
    monkeypatch.setattr(
        cluster, "_probe", lambda token: __import__("p300lit.workers.cluster").workers.cluster._probe(token + "-unseen")
    )
    pool = cluster.DaskPool(services.scheduler, tmp_path / "cache", None)
    with closing(pool), pytest.raises(p300lit.UserError, match="All workers must share the workspace"):
        pool.available()


@pytest.mark.parametrize(("flag", "scheme"), [("storage", "postgresql"), ("tracking_uri", "http")])
def test_a_store_that_is_down_is_reported_without_its_password(workspace, flag, scheme):
    with pytest.raises(p300lit.UserError, match="cannot be reached") as caught:
        run(SWEEP, workspace, **{flag: f"{scheme}://me:{PASSWORD}@127.0.0.1:{free_port()}/x"})
    assert PASSWORD not in str(caught.value)
    assert redact("db://me:p@ss@h/x?password=abc&y") == "db://me:***@h/x?password=***&y"


def test_the_compose_file_is_closed_to_the_outside():
    for name, service in COMPOSE.items():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all(":?" in value for key, value in service.get("environment", {}).items() if "PASSWORD" in key)
        assert "healthcheck" in service or name == "study"
