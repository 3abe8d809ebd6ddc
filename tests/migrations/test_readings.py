"""Workspaces of the first release, whose readers misread some recordings. The data are simulated."""

import json
import shutil

import pytest
from helpers import run, scores, simulated_raws

from p300lit.analysis.stored_study import StoredStudy
from p300lit.data.uniform import recording as uniform
from p300lit.tracking.workspace import Workspace
from p300lit.training import train as training

STUDY = {"name": "s", "data": {"path": "a_raw.fif"}, "protocol": {"repeats": 1}, "models": {"lda": "shrinkage-lda"}}


@pytest.fixture
def workspace(new_workspace):
    return new_workspace(share=False)


def store_as_first_release(workspace, monkeypatch, early):
    """Run the study with onsets that are `early` samples early, and remove what later releases write."""
    simulated_raws(flashes=96)["s1"][0].save("a_raw.fif", verbose="error")
    settle = uniform.settle_events

    def misread(recording, data):
        settle(recording, data)
        recording.events["sample"] -= early

    with monkeypatch.context() as patch:
        patch.setattr(uniform, "settle_events", misread)
        rows = run(STUDY, workspace)
    for path, key in ((workspace / "workspace.json", "made_by"), (workspace / "studies/s/study.json", "reading")):
        facts = json.loads(path.read_text())
        del facts[key]
        path.write_text(json.dumps(facts))
    return rows


@pytest.mark.parametrize("cleaned", [False, True])
def test_a_study_that_was_read_rightly_keeps_its_fits(cli, workspace, monkeypatch, cleaned):
    rows = store_as_first_release(workspace, monkeypatch, 0)
    if cleaned:
        shutil.rmtree(workspace / "cache")
    assert "first release" not in cli("results", "s", "--workspace", workspace).output
    monkeypatch.setattr(training, "train", None)
    assert run(STUDY, workspace) == rows
    assert StoredStudy(Workspace(workspace), "s").revision("lda") == 1


@pytest.mark.parametrize("asked_first", [False, True])
def test_misread_epochs_are_not_reused_and_their_results_say_so(
    cli, workspace, new_workspace, monkeypatch, caplog, asked_first
):
    old = store_as_first_release(workspace, monkeypatch, 20)
    if asked_first:
        assert "rest on epochs that the first release misread" in cli("results", "s", "--workspace", workspace).stdout
    assert scores(run(STUDY, workspace)) == scores(run(STUDY, new_workspace())) != scores(old)
    assert "misread these recordings (the onsets" in caplog.text
    assert "first release" not in cli("results", "s", "--workspace", workspace).output


def test_results_say_when_their_recordings_cannot_be_checked(cli, workspace, monkeypatch, tmp_path):
    store_as_first_release(workspace, monkeypatch, 0)
    (tmp_path / "a_raw.fif").unlink()
    assert "cannot be checked here (a_raw.fif: no such" in cli("results", "s", "--workspace", workspace).stdout
