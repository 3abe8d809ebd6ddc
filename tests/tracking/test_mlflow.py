import json
import logging
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import optuna
import pytest
from helpers import LINEAR_SWEEP, assert_stores_agree, changed, mlflow_client, mlflow_runs, run, simulated
from mlflow.pyfunc import scoring_server
from sqlalchemy import make_url

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.report.mlflow_overview import present_stored
from p300lit.tracking import ui
from p300lit.tracking.databases import sqlite_url
from p300lit.tracking.workspace import Workspace

VIEW, NOTE = "mlflow.sharedViewState.p300lit", "mlflow.note.content"
FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture(scope="module")
def studied(new_workspace):
    run(LINEAR_SWEEP, workspace := new_workspace(share=False), register="best")
    return workspace


@pytest.fixture
def place(studied, tmp_path):
    Workspace(shutil.copytree(studied, moved := tmp_path / "a b")).prepare()
    return moved


def experiment(place, name="s"):
    return mlflow_client(place).get_experiment_by_name(name)


def names(place, **tags):
    return sorted(run.info.run_name for run in mlflow_runs(place, "s", **tags))


def shown(place, key=VIEW, study="s"):
    """The runs that a saved view lists."""
    found = experiment(place, study)
    state = json.loads(json.loads(found.tags[key])["state"])
    order = f"{state['orderByKey']} {'ASC' if state['orderByAsc'] else 'DESC'}"
    return mlflow_client(place).search_runs([found.experiment_id], state["searchFilter"], order_by=[order])


def assert_whole(place, trials):
    assert_stores_agree(place, "s")
    (winner,) = mlflow_runs(place, "s", stage="trial", winner="true")
    assert winner.data.metrics["score"] == max(r.data.metrics["score"] for r in shown(place))
    assert p300lit.Decoder.load(mlflow_client(place).download_artifacts(winner.info.run_id, "model/data/decoder.p300"))
    assert names(place) == ["fixed", "lda", *(f"lda trial {n}" for n in range(trials))]


def test_a_moved_workspace_serves_its_models_any_numbers(place, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{place}/mlflow.db")
    run(LINEAR_SWEEP, place, register="best")
    client, decoder, X = mlflow_client(place), p300lit.winner("s", workspace=place), simulated().X[:3]
    (version,) = client.search_model_versions("name = 'best'")
    logged = {model.source_run_id: model for model in client.search_logged_models([experiment(place).experiment_id])}
    assert set(logged) == {r.info.run_id for r in mlflow_runs(place, "s", winner="true")}
    own, held = logged[version.run_id], client.get_run(version.run_id)
    assert all(uri.startswith(place.as_uri()) for uri in (version.source, own.artifact_location))
    assert {m.key: m.value for m in own.metrics}["test_auc"] == held.data.metrics["test_auc"]
    assert [data.dataset.digest for data in held.inputs.dataset_inputs] == [held.data.tags["data"]]
    expected = decoder.probability(decoder.score(X))
    for uri in ("models:/best/1", own.model_uri, f"runs:/{version.run_id}/model"):
        model = mlflow.pyfunc.load_model(uri)
        for given in (X, X.astype(np.float64), X.tolist()):
            np.testing.assert_allclose(model.predict(given), expected)
    for key in ("inputs", "instances"):
        body = json.dumps({key: X.tolist()})
        answer = scoring_server.invocations(body, "application/json", model, model.metadata.get_input_schema())
        np.testing.assert_allclose(json.loads(answer.response)["predictions"], expected)
    with pytest.raises(p300lit.UserError, match="cannot name a model"):
        run(LINEAR_SWEEP, place, register="a/b")


def test_views_follow_the_study_and_a_users_edits_stay(place):
    client, found = mlflow_client(place), experiment(place)
    best = max(p300lit.results("s", workspace=place), key=lambda row: row["auc"])
    assert found.tags[NOTE].startswith(f"{best['model']} has the highest test AUC, {best['auc']:.3f}")
    client.set_experiment_tag(found.experiment_id, f"{VIEW}-models", "mine")
    client.set_experiment_tag(found.experiment_id, NOTE, "my notes")
    client.delete_experiment_tag(found.experiment_id, f"{VIEW}-all")
    client.rename_experiment(found.experiment_id, "renamed")
    run(LINEAR_SWEEP, place, {"models.lda.search": {"frames": [4, 8]}, "sweep.trials": 2})
    tags = experiment(place, "renamed").tags
    assert (tags[f"{VIEW}-models"], tags[NOTE], f"{VIEW}-all" in tags) == ("mine", "my notes", False)
    assert ("params.`frames`" in tags[VIEW], experiment(place)) == (True, None)
    assert {r.info.run_name[:5] for r in shown(place, study="renamed")} == {"lda@2"}
    run(LINEAR_SWEEP, place)
    assert [r.info.run_name[:5] for r in shown(place, study="renamed")] == ["lda t"] * 3


def test_a_workspace_of_the_first_release_gets_views_and_keeps_its_runs_on_a_server(tmp_path):
    with tarfile.open(FORMATS / "workspace-1.tar.xz") as archive:
        archive.extractall(old := tmp_path / "old", filter="data")
    uri, stranger = f"sqlite:///{old}/mlflow.db", Workspace(tmp_path / "new")
    Workspace(old).prepare(), stranger.prepare()
    assert ui.study_experiment(stranger, uri, "old") is None
    assert ui.study_experiment(Workspace(old), uri, "old").name == "old"
    present_stored(StoredStudy(Workspace(old), "old"), uri)
    scores = [r.data.metrics["score"] for r in shown(old, study="old")]
    assert len(scores) == len(mlflow_runs(old, "old", stage="trial"))
    assert scores == sorted(scores, reverse=True)


@pytest.mark.parametrize("purged", [False, True])
def test_deleted_runs_stay_deleted_until_a_rebuild(place, caplog, purged):
    client, kept = mlflow_client(place), shown(place)[-1].info.run_name
    for doomed in mlflow_runs(place, "s", model="lda"):
        if doomed.info.run_name != kept:
            client.delete_run(doomed.info.run_id)
            if purged:  # as `mlflow gc` does
                client._tracking_client.store._hard_delete_run(doomed.info.run_id)
    run(LINEAR_SWEEP, place)
    assert names(place) == ["fixed", kept]
    assert "the parent run of 'lda', 1 run with a winning model of 'lda', 1 other run" in caplog.text
    run(LINEAR_SWEEP, place, {"sweep.trials": 4})
    assert names(place) == ["fixed", kept, "lda trial 3"]
    caplog.clear()
    run(LINEAR_SWEEP, place, {"sweep.trials": 4}, rebuild=True)
    assert_whole(place, 4)
    assert "Deleted" not in caplog.text


def test_trials_that_are_deleted_during_the_run_can_still_win(workspace, studied, caplog):
    client, study, gone = mlflow_client(workspace), changed(LINEAR_SWEEP), []
    del study["models"]["fixed"]

    def tidy(*_):
        for trial in mlflow_runs(workspace, "s", stage="trial") if experiment(workspace) else []:
            client.delete_run(trial.info.run_id)
            gone.append(trial.info.run_id)

    with pytest.raises(p300lit.UserError, match="lacks the run of the winner"):
        run(study, workspace, progress=tidy, register="best")
    assert p300lit.results("s", workspace=workspace)[0]["auc"] == p300lit.results("s", workspace=studied)[1]["auc"]
    assert (names(workspace), "a winning model of 'lda'" in caplog.text) == (["lda"], True)
    for trial in gone:  # as in the UI
        client.restore_run(trial)
    run(LINEAR_SWEEP, workspace)
    assert_whole(workspace, 3)


def test_a_deleted_experiment_stays_deleted_until_a_rebuild(place, caplog, cli):
    mlflow_client(place).delete_experiment(experiment(place).experiment_id)
    assert len(run(LINEAR_SWEEP, place, {"sweep.trials": 4})) == 2
    assert (experiment(place).lifecycle_stage, "experiment 's' is deleted" in caplog.text) == ("deleted", True)
    Path("s.yaml").write_text(json.dumps(changed(LINEAR_SWEEP, sweep={"trials": 4})))
    cli("run", "s.yaml", "--workspace", place, "--rebuild", "--register=again", "--no-report", "--workers=1")
    assert_whole(place, 4)
    assert len(mlflow_client(place).search_model_versions("name = 'again'")) == 1


def test_sources_in_another_order_resume_and_pretraining_is_a_logged_model(workspace, monkeypatch):
    def study(sources, trials):
        model = {"kind": "prior-lda", "transfer": {"sources": sources}, "search": {"frames": [4]}}
        sections = {
            "data": {"subjects": 2, "flashes": 96},
            "protocol": {"kind": "holdout"},
            "sweep": {"trials": trials},
        }
        return changed(LINEAR_SWEEP, models={"m": model}, **sections)

    with monkeypatch.context() as patch:  # the first release stored the keys as they came
        patch.setattr("p300lit.tracking.runs.as_text", lambda v: v if isinstance(v, str) else json.dumps(v))
        run(study({"sim2": ["sim1"], "sim1": ["sim2"]}, 1), workspace)
    run(study({"sim1": ["sim2"], "sim2": ["sim1"]}, 2), workspace)
    assert_stores_agree(workspace, "s")
    assert names(workspace, stage="model") == ["m"]
    models = mlflow_client(workspace).search_logged_models([experiment(workspace).experiment_id])
    assert sorted(model.tags["stage"] for model in models) == ["pretrained"] * 2 + ["winner"] * 2
    keys = [key for key in experiment(workspace).tags if "-subject-" in key]
    assert sorted([r.data.tags["subject"] for r in shown(workspace, key)] for key in keys) == [["sim1"], ["sim2"]]


def test_a_run_leaves_the_environment_and_optunas_verbosity(place, caplog):
    caplog.set_level(logging.DEBUG, "optuna")
    before = dict(os.environ)
    run(LINEAR_SWEEP, place, {"sweep.trials": 4})
    assert (dict(os.environ), optuna.logging.get_verbosity()) == (before, logging.DEBUG)


def test_telemetry_is_off_and_the_users_retries_are_on():
    program = """
import os
before = dict(os.environ)
import p300lit.tracking.runs
from mlflow import environment_variables as settings, telemetry
assert {name for name, _ in os.environ.items() ^ before.items() if "MLFLOW" in name} == set()
assert settings.MLFLOW_DISABLE_TELEMETRY.get() and telemetry.get_telemetry_client() is None
assert settings.MLFLOW_HTTP_REQUEST_MAX_RETRIES.get() > 0
"""
    plain = {name: value for name, value in os.environ.items() if "MLFLOW" not in name}
    subprocess.run([sys.executable, "-c", program], env=plain, check=True)


def test_sqlalchemy_reads_the_path_that_we_mean():
    path = Path("/my data/100%20 ü#/mlflow.db")
    assert make_url(sqlite_url(path)).database == path.as_posix()
