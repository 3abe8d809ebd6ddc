"""Ablations, comparing studies, a notebook's view, packs and deleting. The data are simulated."""

import json
import logging
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
from helpers import assert_stores_agree, mlflow_client, mlflow_runs, run, simulated_raws
from matplotlib.figure import Figure
from scipy import stats
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit import UserError, limits
from p300lit.analysis import deletion
from p300lit.analysis.local_paths import without_folders
from p300lit.analysis.stored_study import StoredStudy
from p300lit.study.loading import load_study
from p300lit.tracking import removal
from p300lit.tracking.workspace import Workspace
from p300lit.training import train as training

BY_RUN = {"kind": "holdout", "test": {"run": 2}}
SEARCHED = {"kind": "shrinkage-lda", "search": {"shrinkage": [0.1, 0.9]}}
VARIED = {"kind": "shrinkage-lda", "vary": {"preprocess.channels": [["Fp1"], ["Cz", "Pz"]], "frames": [4, 8]}}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Three people's recordings, and a workspace with two studies of them."""
    folder = tmp_path_factory.mktemp("a private place")
    (folder / "eeg").mkdir()
    for subject, raws in simulated_raws(subjects=3, flashes=96).items():
        for number, raw in enumerate(raws, 1):
            raw.save(folder / "eeg" / f"sub-{subject}_run-{number}_raw.fif", verbose="error")
    raw.set_annotations(None).save(folder / "eeg" / "sub-s3_run-3_raw.fif", verbose="error")  # a warning names its path
    shared = {"data": {"path": str(folder / "eeg")}, "sweep": {"sampler": "grid", "share": "subjects"}}
    run(shared | {"name": "a", "protocol": BY_RUN, "models": {"lda": VARIED, "tuned": SEARCHED}}, folder / "mlruns")
    second = shared | {"name": "b", "protocol": BY_RUN, "models": {"tuned": SEARCHED}}
    run(second, folder / "mlruns")
    run(second, folder / "mlruns", {"protocol.test": {"run": 1}})
    return folder


@pytest.fixture(scope="module")
def packed(home):
    from p300lit.report.pack import write_pack

    write_pack(StoredStudy(Workspace(home / "mlruns"), "a"), home / "a.zip", erps=False, decoders=False, trust=False)
    return home / "a.zip"


def test_each_combination_is_a_model_with_its_values(home, workspace):
    rows = [row for row in p300lit.results("a", workspace=home / "mlruns") if row["subject"] == "all"]
    cells = {(row["preprocess.channels"][0], row["frames"]): row for row in rows if row.get("varied_model") == "lda"}
    assert list(cells) == [("Fp1", 4), ("Fp1", 8), ("Cz", 4), ("Cz", 8)]
    fixed = {"kind": "shrinkage-lda", "params": {"frames": 8}, "preprocess": {"channels": ["Cz", "Pz"]}}
    by_hand = run({"data": {"path": str(home / "eeg")}, "protocol": BY_RUN, "models": {"m": fixed}}, workspace)
    assert cells["Cz", 8]["auc"] == by_hand[-1]["auc"] > cells["Fp1", 8]["auc"]
    (logged,) = mlflow_runs(home / "mlruns", "a", stage="model", model="lda[channels=Cz+Pz, frames=8]")
    assert (logged.data.params["frames"], logged.data.params["preprocess.channels"]) == ("8", '["Cz", "Pz"]')


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"vary": {"frames": list(range(1, limits.CELLS + 2))}}, "over the limit"),
        ({"vary": {"frames": [4, 4]}}, r"vary\.frames: a value is listed twice"),
        ({"vary": {"frames": [4]}, "search": {"frames": [2, 3]}}, "it is searched too"),
        ({"vary": {"frames": []}}, "at least 1 item"),
    ],
)
def test_a_wrong_vary_is_refused(model, message):
    with pytest.raises(UserError, match=message):
        load_study({"models": {"m": {"kind": "shrinkage-lda"} | model}})


def test_a_notebook_gets_frames_and_figures(home):
    study = p300lit.open_study("a", workspace=home / "mlruns")
    results, predictions = study.results().set_index(["model", "subject"]), study.predictions()
    for key, flashes in predictions.groupby(["model", "subject"]):
        assert roc_auc_score(flashes["label"], flashes["score"]) == pytest.approx(results.loc[key, "auc"])
    assert (len(study.trials()), study.compare()["subject"].iloc[0]) == (2, "all")
    figure = study.plot("ablation-lda")
    drawn = sorted(value for line in figure.axes[0].lines for value in line.get_ydata())
    assert isinstance(figure, Figure)
    assert drawn == pytest.approx(sorted(results.query("subject == 'all' and varied_model == 'lda'")["auc"]))
    shown = study, p300lit.winner("b", subject="s1", workspace=home / "mlruns"), p300lit.read(home / "eeg")
    assert all(len(repr(thing)) < 200 and "\n" not in repr(thing) for thing in shown)


def test_pooled_predictions_say_whose_they_are(workspace):
    raws = simulated_raws(subjects=2, flashes=48)
    people = {"zoe": raws["s1"], "abe": raws["s2"]}
    run({"name": "s", "protocol": {"repeats": 1}, "models": {"m": "blda"}}, workspace, recordings=people)
    predictions = p300lit.open_study("s", workspace=workspace).predictions()
    assert (predictions["subject"] == np.where(predictions["row"] < 96, "zoe", "abe")).all()


def test_studies_are_paired_where_their_tests_allow_it(home, cli, workspace):
    def compared(*words, place=home / "mlruns"):
        return json.loads(cli("compare", *words, "--workspace", place, "--format", "json").stdout)

    found = compared("a/lda[channels=Fp1, frames=4]", "b/tuned@1")
    (pair,), rows = found["pairs"], pd.DataFrame(p300lit.results("a", workspace=home / "mlruns"))
    aucs = rows[rows["subject"] != "all"].groupby("model")["auc"].apply(list)
    assert (pair["paired_on"], pair["n_subjects"]) == ("the same flashes", 3)
    assert pair["p"] == pytest.approx(stats.ttest_rel(aucs["tuned"], aucs["lda[channels=Fp1, frames=4]"]).pvalue)

    found = compared("b/tuned@1", "b/tuned")
    assert found["pairs"][0]["paired_on"] == "the same people"
    assert [list(row["differs"]) for row in found["models"]] == [["protocol.test"]] * 2

    others = simulated_raws(subjects=3, flashes=96, seed=5)  # they have the same names, and the same labels
    run({"name": "c", "protocol": BY_RUN, "models": {"m": "blda"}}, workspace, recordings=others)
    cli("pack", "c", "--workspace", workspace)
    (pair,) = compared("b", "c.zip")["pairs"]
    assert (pair["paired_on"], pair["p"], pair["verdict"]) == (None, None, "no test: not paired")
    assert "may come from the data" in cli("compare", "b", "c.zip/m", "--workspace", home / "mlruns").stdout
    assert "revisions 1 to 2" in cli("compare", "a", "b/tuned@3", "--workspace", home / "mlruns", code=2).stderr


def test_a_pack_gives_the_same_tables_without_paths_or_erps(home, packed, cli):
    for words in (["results", "--subjects"], ["results", "--compare"], ["trials"]):
        of_workspace = cli(*words, "a", "--workspace", home / "mlruns").stdout
        assert cli(*words, packed).stdout == of_workspace
    assert not Path("mlruns").exists()
    with zipfile.ZipFile(packed) as archive:
        texts = {name: archive.read(name) for name in archive.namelist()}
    assert not [name for name, text in texts.items() if b"private place" in text or bytes(home.parent) in text]
    assert not [name for name in texts if "erp" in name or "responses" in name or name.endswith(".p300")]
    assert not [name for name, text in texts.items() if b'"covariance"' in text]
    assert b"sub-s3_run-3_raw.fif" in texts["report.html"] and b"What the models rely on" in texts["report.html"]
    assert {"scipy", "torch"} < set(json.loads(texts["pack.json"])["versions"])
    assert "A pack has no fits" in cli("train", "--study", packed, "--out", "x.p300", code=2).stderr


def test_erps_and_decoders_go_in_when_asked_for(home, cli):
    said = cli("pack", "b", "--erps", "--decoders", "--workspace", home / "mlruns").stderr
    assert "each one's ERP; decoders" in said
    shutil.unpack_archive("b.zip", "b")
    assert p300lit.Decoder.load("b/decoders/tuned/s2.p300").channels[0] == "Fp1"
    assert Path("b/study/responses.npz").exists()


def test_whoever_has_the_recordings_is_told_whether_all_agrees(home, packed, tmp_path, workspace, caplog):
    shutil.unpack_archive(packed, tmp_path / "theirs")
    shutil.copytree(home / "eeg", tmp_path / "theirs" / "data" / "eeg")
    with caplog.at_level(logging.INFO, "p300lit"):
        run(tmp_path / "theirs" / "study.yaml", workspace)
    assert "Your data agree" in caplog.text and "Your figures agree with the pack's, in 20 AUCs" in caplog.text

    replaced = simulated_raws(flashes=96, seed=5)["s1"][0]
    replaced.save(tmp_path / "theirs/data/eeg/sub-s1_run-1_raw.fif", overwrite=True, verbose="error")
    run(tmp_path / "theirs" / "study.yaml", workspace, {"models": {"tuned": SEARCHED}})
    assert "you lack its sub-s1_run-1_raw.fif" in caplog.text
    assert "you lack 16 of its 20 AUCs and" in caplog.text


def repacked(packed, target, change):
    with zipfile.ZipFile(packed) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in change({name: old.read(name) for name in old.namelist()}).items():
            new.writestr(name, content)
    return target


def test_a_pack_is_only_read(packed, tmp_path, monkeypatch, cli):
    (tmp_path / "beside.py").write_text("class Model: pass")
    monkeypatch.syspath_prepend(tmp_path)

    def with_code(files):
        files = {name: text for name, text in files.items() if "reliance" not in name}
        files["study/study.json"] = files["study/study.json"].replace(b'"shrinkage-lda"', b'"beside:Model"')
        return files | {f"study/../../../../{tmp_path}/outside.txt": b"x"}

    cli("report", repacked(packed, tmp_path / "code.zip", with_code))
    assert "beside" not in sys.modules and not (tmp_path / "outside.txt").exists()
    newer = repacked(packed, tmp_path / "new.zip", lambda files: files | {"pack.json": '{"pack_format": 2}'})
    assert "Upgrade p300lit" in cli("results", newer, code=2).stderr
    (tmp_path / "cut.zip").write_bytes(packed.read_bytes()[:5000])
    assert "a damaged one" in cli("results", tmp_path / "cut.zip", code=2).stderr
    monkeypatch.setattr(limits, "PACK_BYTES", 10**7)
    large = repacked(packed, tmp_path / "large.zip", lambda files: files | {"study/erp.npz": bytes(10**7)})
    assert "too much" in cli("results", large, code=2).stderr


def test_folders_leave_messages_and_other_text_stays():
    given = {
        "reason": "No file '/srv/lab/weights.pt' or C:\\Users\\me\\a.pt",
        "notes": ["/my data/eeg/a.fif: 1/2 of S/3"],
    }
    cleaned = without_folders(given | {"matrix": ["/a/b/"]}, ["/my data"])
    assert cleaned["notes"] == ["eeg/a.fif: 1/2 of S/3"] and cleaned["matrix"] == ["/a/b/"]
    assert cleaned["reason"] == "No file 'weights.pt' or a.pt"


def outcomes(workspace):
    return {path.name for path in workspace.glob("fits/*/*.outcome.npz")}


@pytest.mark.parametrize("dies_in", [None, (removal, "remove_experiment"), (deletion.shutil, "rmtree")])
def test_a_deleted_study_leaves_only_what_another_uses(dies_in, workspace, cli, monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    base = {"data": {"subjects": 1, "flashes": 48}, "protocol": {"repeats": 1}, "sweep": {"sampler": "grid"}}
    kept = base | {"name": "kept", "models": {"m": SEARCHED}}
    gone = base | {"name": "gone", "models": {"m": SEARCHED | {"search": {"shrinkage": [0.1, 0.5, 0.9]}}}}
    run(kept, workspace)
    needed = outcomes(workspace)
    run(gone, workspace)
    assert "Nothing was removed" in cli("delete", "gone", "--workspace", workspace).stderr
    assert outcomes(workspace) > needed
    if dies_in:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(*dies_in, die)
            deletion.Deletion(Workspace(workspace), "gone", None, None).carry_out()
    cli("delete", "gone", "--yes", "--workspace", workspace)

    assert outcomes(workspace) == needed
    assert optuna.get_all_study_names(f"sqlite:///{workspace}/optuna.db") == ["kept/m"]
    assert {one.name for one in mlflow_client(workspace).search_experiments()} == {"Default", "kept"}
    assert not list(workspace.glob("*/gone"))
    with monkeypatch.context() as patch:
        patch.setattr(training, "train", None)
        run(kept, workspace, {"sweep.keep": 1})
    if not dies_in:
        run(gone, workspace)
        assert len(mlflow_runs(workspace, "gone", stage="trial")) == 3
        assert_stores_agree(workspace, "gone")


def test_a_study_whose_model_is_registered_stays(workspace, cli):
    study = {"name": "s", "data": {"subjects": 1, "flashes": 48}, "protocol": {"repeats": 1}, "models": {"m": "blda"}}
    run(study, workspace, register="best")
    assert "registry serves best/1" in cli("delete", "s", "--yes", "--workspace", workspace, code=2).stderr
    mlflow_client(workspace).delete_registered_model("best")
    cli("delete", "s", "--yes", "--workspace", workspace)
    assert not [path for name in ("fits", "cache", "artifacts") for path in (workspace / name).rglob("*.*")]
