"""Each kind of file in a workspace is truncated, emptied and deleted, and `run` mends it."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import yaml
from helpers import LINEAR_SWEEP, assert_stores_agree, changed, finished_trials, mlflow_client, mlflow_runs, run, scores

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.tracking.workspace import Workspace
from p300lit.training import train as training

STUDY = changed(LINEAR_SWEEP, models={"lda": LINEAR_SWEEP["models"]["lda"]}, sweep={"trials": 2})
EPOCHS = np.random.default_rng(0).normal(0, 10, (3, 10, 64))
HARMS = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "emptied": lambda path: path.write_bytes(b""),
    "deleted": lambda path: path.unlink(),
}
# What holds a result or a record is named in a warning, and kept. The rest is simply computed again.
NAMED = [
    "mlflow.db",
    "optuna.db",
    "workspace.json",
    "studies/s/study.json",
    "studies/s/*.result.json",
    "studies/s/*.progress.json",
    "studies/s/*.predictions.npz",
    "fits/*/{winner}.weights.npz",
    "artifacts/s/*/artifacts/model/data/decoder.p300",
]
DERIVED = [
    *("workspace.json.copy", "studies/s/study.json.copy", "studies/s/erp.npz", "studies/s/mlflow-*.txt"),
    *("studies/s/artifacts.json", "studies/s/invocation.json"),
    *("fits/*/*.outcome.npz", "fits/*/*.scores-*.npz", "cache/*.f32", "cache/*.npz"),
]


@pytest.fixture(scope="module")
def original(new_workspace):
    workspace = new_workspace(share=False)
    rows = run(STUDY, workspace)
    for name in ("mlflow.db", "optuna.db"):
        with closing(sqlite3.connect(workspace / name)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    winner = StoredStudy(Workspace(workspace), "s").decoder_fits("lda")[0]
    decided = scores(rows), finished_trials(workspace, "s/lda"), p300lit.winner("s", workspace=workspace).score(EPOCHS)
    return workspace, winner, decided


@pytest.fixture
def copy(original, tmp_path):
    shutil.copytree(original[0], tmp_path / "mlruns", ignore=shutil.ignore_patterns("*-wal", "*-shm"))
    Workspace(tmp_path / "mlruns").prepare()
    return tmp_path / "mlruns"


def assert_as_before(workspace, rows, original):
    before, trials, winner = original[2]
    assert scores(rows) == before
    assert finished_trials(workspace, "s/lda") == trials
    np.testing.assert_array_equal(p300lit.winner("s", workspace=workspace).score(EPOCHS), winner)
    assert_stores_agree(workspace, "s")
    (best,) = mlflow_runs(workspace, "s", winner="true")
    logged = mlflow_client(workspace).download_artifacts(best.info.run_id, "model/data/decoder.p300")
    np.testing.assert_array_equal(p300lit.Decoder.load(logged).score(EPOCHS), winner)


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("pattern", NAMED)
def test_a_damaged_file_is_named_kept_and_rebuilt(pattern, harm, copy, original, caplog, monkeypatch):
    (path,) = copy.glob(pattern.format(winner=original[1]))
    HARMS[harm](path)
    left = path.read_bytes() if path.exists() else None
    if "weights" not in pattern:
        monkeypatch.setattr(training, "train", None)
    rows = run(STUDY, copy)
    assert str(path) in caplog.text
    assert ("cannot be rebuilt" in caplog.text) == pattern.endswith((".db", ".p300"))
    if left is not None:
        assert path.with_name(f"{path.name}.damaged").read_bytes() == left
    assert_as_before(copy, rows, original)
    caplog.clear()
    run(STUDY, copy)
    assert "damaged" not in caplog.text.replace(str(copy), "")


@pytest.mark.parametrize("harm", HARMS)
def test_what_is_derived_is_computed_again(harm, copy, original):
    for pattern in DERIVED:
        paths = list(copy.glob(pattern))
        assert paths, pattern
        for path in paths:
            HARMS[harm](path)
    assert_as_before(copy, run(STUDY, copy, rebuild=True), original)


def test_both_stores_are_rebuilt_at_once(copy, original):
    for name in ("mlflow.db", "optuna.db"):
        HARMS["truncated"](copy / name)
    assert_as_before(copy, run(STUDY, copy), original)


def test_a_workspace_that_is_removed_and_made_again_in_one_session_has_its_runs(tmp_path):
    for _ in range(2):
        shutil.rmtree(tmp_path / "again", ignore_errors=True)
        run(STUDY, tmp_path / "again")
        with closing(sqlite3.connect(tmp_path / "again" / "mlflow.db")) as database:
            assert database.execute("SELECT count(*) FROM runs").fetchone() == (3,)


def test_commands_that_only_read_name_the_file(copy, original, cli):
    def harmed(pattern):
        (path,) = copy.glob(pattern)
        HARMS["truncated"](path)
        return f"{path} is missing or damaged. Run the study again"

    assert harmed("mlflow.db") in cli("ui", code=2).stderr
    assert harmed("optuna.db") in cli("ui", "--optuna", code=2).stderr
    assert harmed(f"fits/*/{original[1]}.weights.npz") in cli("train", "--study", "s", "--out", "a", code=2).stderr
    assert harmed("studies/s/*.predictions.npz") in cli("report", "s", code=2).stderr
    assert harmed("studies/s/*.progress.json") in cli("trials", "s").stderr
    assert harmed("studies/s/study.json") in cli("results", "s").stderr
    assert harmed("studies/s/*.result.json") in cli("clean", "--yes", code=2).stderr
    cli("run", "--no-report", "--workers", 1, write(copy.parent / "s.yaml"))
    assert len(list(copy.rglob("*.damaged"))) == 6
    cli("clean", "--yes")
    assert not list(copy.rglob("*.damaged"))


def write(path):
    path.write_text(yaml.safe_dump(STUDY))
    return path
