"""Workspaces of earlier releases, whose readers misread some recordings. The data are simulated."""

import json
import shutil

import pytest
from helpers import run, scores, simulated_raws

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.data.epoching import dataset
from p300lit.data.uniform import recording as uniform
from p300lit.data.uniform.stated import Usage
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


def store_as_second_release(workspace, monkeypatch, study, **patches):
    """Run the study with these parts of the reading replaced, and mark it as that release did."""
    with monkeypatch.context() as patch:
        for name, replacement in patches.items():
            patch.setattr(uniform, name, replacement)
        patch.setattr(Usage, "unused", lambda self: [])
        patch.setattr(dataset, "READING", "")
        rows = run(study, workspace)
    path = workspace / "studies/s/study.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"reading": 2}))
    return rows


def test_a_correction_keeps_the_old_figures_and_says_why_they_would_differ(cli, workspace, new_workspace, monkeypatch):
    raw = simulated_raws(flashes=96)["s1"][0]
    raw[:, 3000:3300] = 0
    raw.save("a_raw.fif", verbose="error")
    old = store_as_second_release(workspace, monkeypatch, STUDY, blank_zeros=lambda *_: [])
    assert scores(p300lit.results("s", workspace=workspace)) == scores(old)
    said = " ".join(cli("results", "s", "--workspace", workspace).stdout.split())
    assert "epochs that the second release misread (dropped epochs: 0 then, 3 now)" in said
    assert scores(run(STUDY, workspace)) == scores(run(STUDY, new_workspace())) != scores(old)
    assert "misread" not in cli("results", "s", "--workspace", workspace).output


def test_a_stored_study_resumes_with_an_option_that_is_refused_today(
    cli, workspace, new_workspace, monkeypatch, caplog
):
    simulated_raws(flashes=96)["s1"][0].save("a_raw.fif", verbose="error")
    study = STUDY | {"data": {"path": "a_raw.fif", "exclude": ["EOG"]}}
    rows = store_as_second_release(workspace, monkeypatch, study)
    monkeypatch.setattr(training, "train", None)
    assert run(study, workspace) == run(study, workspace) == rows
    assert "no channel is named 'EOG'" in caplog.text
    with pytest.raises(p300lit.UserError, match="no channel is named 'EOG'"):
        run(study, new_workspace())
