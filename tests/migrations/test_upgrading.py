"""Users' classes and logged models of both releases, and the upgrade itself. The files are simulated."""

import json
import os
import sys
import tarfile
from pathlib import Path

import kept_models
import mlflow
import numpy as np
import pytest
from helpers import assert_stores_agree, run

import p300lit
from p300lit import files
from p300lit.migrations import studies
from p300lit.training import train as training

FOLDER = Path(__file__).parents[1] / "formats"
EPOCHS = 10 * np.sin(np.arange(4 * 3 * 16) ** 1.1).reshape(4, 3, 16)


def unpacked(name, folder):
    with tarfile.open(FOLDER / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(params=[1, 2], ids=["first", "second"])
def stored(request, tmp_path):
    """A workspace with a sweep of a user's estimator and a transfer of a user's network, and what it gave."""
    workspace = unpacked(f"classes-{request.param}", tmp_path / "old")
    expected = json.loads((workspace / "expected.json").read_text())
    if request.param == 2 and expected["python"] != list(sys.version_info[:2]):
        pytest.skip("that release's names for code hold only under the same Python")
    return workspace, expected


def test_decoders_and_logged_models_give_their_scores(stored, caplog):
    workspace, expected = stored
    for model, scores in expected["scores"].items():
        winner = p300lit.winner("classes", model=model, subject="sim1", workspace=workspace, trust=True)
        np.testing.assert_allclose(winner.score(EPOCHS), scores, atol=1e-4)
    decoder = p300lit.Decoder.load(workspace / "net.p300", trust=True)
    np.testing.assert_allclose(decoder.score(EPOCHS), expected["scores"]["net"], atol=1e-4)
    for folder, probabilities in expected["logged"].items():
        np.testing.assert_allclose(mlflow.pyfunc.load_model(workspace / folder).predict(EPOCHS), probabilities, 1e-4)
    assert "has changed" not in caplog.text


def test_the_study_resumes_without_training_and_extends_its_search(stored, monkeypatch):
    workspace, expected = stored
    with monkeypatch.context() as patch:
        patch.setattr(training, "train", None)
        assert [row["auc"] for row in run(expected["study"], workspace)] == expected["auc"]
    before = p300lit.trials("classes", workspace=workspace, subject="sim1")
    run(expected["study"], workspace, {"sweep.trials": 3})
    after = p300lit.trials("classes", workspace=workspace, subject="sim1")
    assert len(after) == 3 and {row["score"] for row in before} < {row["score"] for row in after} | {None}
    assert_stores_agree(workspace, "classes")


def test_code_that_has_changed_since_is_not_taken_for_the_old(stored, monkeypatch):
    workspace, expected = stored
    monkeypatch.setattr(kept_models, "GAIN", -2.0)
    assert run(expected["study"], workspace, {"models.net": None})[-1]["auc"] < 0.5


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


class Killed(BaseException):
    pass


def test_an_upgrade_keeps_the_originals_and_survives_a_kill_before_any_write(tmp_path, monkeypatch):
    calm, troubled = (unpacked("workspace-1", tmp_path / name) for name in ("calm", "troubled"))
    originals, rows = contents(calm / "studies/old"), p300lit.results("old", workspace=calm)
    upgraded, kept = contents(calm / "studies/old"), contents(calm / "studies/old/before-upgrade")
    assert kept == {name: text for name, text in originals.items() if upgraded[name] != text} and len(kept) > 2

    atomic, countdown = files.atomic, [0]

    def failing(path):
        countdown[0] -= 1
        if countdown[0] < 0:
            raise Killed
        return atomic(path)

    with monkeypatch.context() as patch:
        patch.setattr(files, "atomic", failing)
        patch.setattr("p300lit.migrations.originals.atomic", failing)
        for _ in range(len(kept)):
            countdown[0] = 1
            with pytest.raises(Killed):
                p300lit.results("old", workspace=troubled)
    assert p300lit.results("old", workspace=troubled) == rows
    assert contents(troubled / "studies/old/before-upgrade") == kept
    assert contents(troubled / "studies/old")["study.json"] == upgraded["study.json"]

    monkeypatch.setattr(studies, "_upgrade", None)  # once is enough
    assert p300lit.results("old", workspace=troubled) == rows


def test_a_workspace_that_cannot_be_written_is_upgraded_in_a_copy(tmp_path, monkeypatch):
    def refuse(path):
        raise PermissionError(path)

    workspace = unpacked("workspace-1", tmp_path)
    before = contents(workspace / "studies/old")
    monkeypatch.setattr(studies, "locked", refuse)
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    assert all(row["n_splits"] for row in p300lit.trials("old", workspace=workspace))
    assert contents(workspace / "studies/old") == before
