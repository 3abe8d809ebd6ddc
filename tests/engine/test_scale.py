"""What keeps large studies cheap: folds of people, pretraining done once, one copy of our code. All is simulated."""

import shutil

import mlflow
import numpy as np
import pytest
from helpers import NETWORK, finished_trials, mlflow_runs, run, simulated_raws

import p300lit
from p300lit import UserError
from p300lit.data.epoching import preprocess
from p300lit.data.settings import Epoching
from p300lit.files import read_bundle, write_bundle
from p300lit.study.loading import load_study
from p300lit.tracking import model_code

PRIOR = {"kind": "prior-lda", "preprocess": {"sfreq": 20, "band": [1, 8]}}
PEOPLE = {"name": "s", "data": {"subjects": 6, "flashes": 48}, "protocol": {"kind": "holdout", "test": {"run": 2}}}
PEOPLE |= {"spelling": {"stopping": False}}


def pretrainings(workspace, study="s"):
    """Each one's targets and sources."""
    tags = [one.data.tags for one in mlflow_runs(workspace, study, stage="pretraining")]
    return sorted((tuple(one["subject"].split(", ")), tuple(one["sources"].split(", "))) for one in tags)


def test_each_fold_is_pretrained_once_on_all_the_others_whatever_is_fine_tuned(workspace):
    net = NETWORK | {"transfer": {"folds": 3}, "search": {"transfer.finetune.lr": [0.001, 0.01]}}
    study = PEOPLE | {"models": {"m": net}, "sweep": {"sampler": "grid"}}
    run(study, workspace, {"protocol.calibration": [36, "all"], "data.subjects": 4, "models.m.transfer.folds": 2})
    (first, of_first), (second, of_second) = pretrainings(workspace)
    assert (first, second) == (of_second, of_first) and len(first) == len(second) == 2
    decoder = p300lit.winner("s", subject=first[0], workspace=workspace)
    assert {subject for _, subject in decoder.origin.seen} == {first[0], *second}
    assert "of 2 random folds" in p300lit.write_report("s", workspace / "s.html", workspace=workspace).read_text(
        "utf-8"
    )


def test_the_seed_deals_the_folds_and_as_many_as_people_change_nothing(workspace):
    study = PEOPLE | {"models": {"m": PRIOR | {"transfer": {"folds": 3}}}, "seed": [0, 1]}
    run(study, workspace, {"protocol.calibration": [0]})
    folds = [targets for targets, sources in pretrainings(workspace) if not set(targets) & set(sources)]
    assert len(folds) == 6 and len(set(folds)) > 3 and {len(targets) for targets in folds} == {2}
    models = {"each": PRIOR | {"transfer": True}, "many": PRIOR | {"transfer": {"folds": 9}}}
    rows = run(PEOPLE | {"name": "few", "models": models}, workspace, {"data.subjects": 2})
    assert rows[0]["auc"] == rows[3]["auc"] and len(pretrainings(workspace, "few")) == 2


def test_no_test_label_reaches_a_shared_search_through_the_other_folds(new_workspace):
    model = PRIOR | {"transfer": {"folds": 2}, "search": {"smoothness": [0.01, 0.1]}}
    study = PEOPLE | {"data": {}, "models": {"m": model}, "sweep": {"sampler": "grid", "share": "subjects"}}
    raws, trials = simulated_raws(subjects=3, flashes=72, amplitude=4), []
    for _ in range(2):
        run(study, workspace := new_workspace(), recordings=raws)
        trials.append(finished_trials(workspace, "s/m"))
        for runs in raws.values():
            np.random.default_rng(0).shuffle(runs[1].annotations.description)
    assert trials[0] == trials[1]


def test_folds_need_the_studys_own_subjects():
    with pytest.raises(UserError, match=r"transfer\.folds: it divides the study's own subjects"):
        load_study({"models": {"m": PRIOR | {"transfer": {"folds": 2, "data": {"seed": 1}}}}})


@pytest.mark.parametrize("template", ["sweep", "transfer", "frozen"])
def test_the_templates_take_folds_for_many_people(template, tmp_path):
    options = {"source": "simulated", "subjects": 11, "flashes": 360, "channels": ["Fz", "Cz", "P3", "P4"], "sfreq": 64}
    study = load_study(p300lit.init([], tmp_path / "s.yaml", template=template, **options)).study
    assert {entry.transfer.folds for entry in study.models.values() if entry.transfer} == {5}


def test_a_hopeless_trial_is_stopped_before_it_has_pretrained_for_everyone(workspace):
    windows = [[0.2, 0.6], [0.2, 0.7], [0.1, 0.6], [0.1, 0.7], [-0.5, -0.1]]
    model = PRIOR | {"transfer": True, "search": {"preprocess.window": windows}}
    first = [{"preprocess.window": window} for window in windows[:-1]]
    sweep = {"sampler": "grid", "share": "subjects", "start_with": first}
    run(PEOPLE | {"models": {"m": model}, "sweep": sweep}, workspace, {"data.flashes": 96, "data.amplitude": 20})
    (hopeless,) = (
        one for one in mlflow_runs(workspace, "s", stage="trial") if "-0.5" in one.data.params["preprocess.window"]
    )
    assert hopeless.data.tags["state"] == "pruned"
    assert len(hopeless.data.tags["pretraining_runs"].split()) <= 3


def test_our_code_lies_once_in_a_workspace_and_each_model_keeps_its_own(workspace, tmp_path, monkeypatch):
    study = PEOPLE | {"data": {"subjects": 2, "flashes": 48}, "models": {"m": "blda"}}
    run(study, workspace)
    archives, code = list(workspace.glob("artifacts/**/p300lit.zip")), model_code._package_archive()
    assert len(archives) == 4 and len({path.stat().st_ino for path in archives}) == 1

    run(study | {"name": "other"}, workspace)
    monkeypatch.setattr(model_code, "_package_archive", lambda: code + b"of a later release")
    run(study | {"name": "other"}, workspace, rebuild=True)
    assert {path.read_bytes() for path in workspace.glob("artifacts/other/**/p300lit.zip")} != {code}
    assert {path.read_bytes() for path in archives} == {code}
    (logged,) = mlflow_runs(workspace, "s", subject="sim1")
    mlflow.artifacts.download_artifacts(f"{logged.info.artifact_uri}/model", dst_path=str(tmp_path))
    assert [path.read_bytes() for path in tmp_path.rglob("p300lit.zip")] == [code]


@pytest.mark.parametrize("has_checksum", [True, False])
def test_cached_epochs_of_the_right_size_and_wrong_content_are_cut_again(has_checksum, new_workspace, caplog):
    study, workspace = (
        PEOPLE | {"data": {"subjects": 1, "flashes": 96, "amplitude": 20}, "models": {"m": "blda"}},
        new_workspace(False),
    )
    right = run(study, workspace)[0]["auc"]
    shutil.rmtree(workspace / "fits")
    for path in workspace.glob("cache/*.f32"):
        content = path.read_bytes()
        path.write_bytes(content[: len(content) // 2].ljust(len(content), b"\0"))
        if not has_checksum:
            header, arrays = read_bundle(path.with_suffix(".npz"))
            write_bundle(path.with_suffix(".npz"), header | {"content": None}, arrays)
    assert run(study | {"name": "again"}, workspace)[0]["auc"] == right > 0.7
    assert "is damaged, so its epochs are not used" in caplog.text


def test_a_large_signal_is_cut_in_rows_with_the_same_epochs(monkeypatch):
    given = np.random.default_rng(0).normal(size=(7, 2000)), 250, np.array([300, 900]), Epoching(baseline=(-0.1, 0))
    whole = preprocess.cut_epochs(*given)
    monkeypatch.setattr(preprocess, "_BYTES_AT_ONCE", 3 * 2000 * 8)
    np.testing.assert_allclose(preprocess.cut_epochs(*given), whole, rtol=0, atol=1e-14)
