"""The decoder that a study hands out is the one that it scored."""

import numpy as np
import pytest
from helpers import mlflow_runs, run, simulated_raws
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit.analysis.selection import best_on_validation
from p300lit.analysis.stored_study import StoredStudy
from p300lit.decoder.file import read_decoder
from p300lit.tracking.workspace import Workspace

POOLED = {
    "name": "s",
    "protocol": {"kind": "holdout", "test": {"run": 2}, "per_subject": False},
    "models": {"m": {"kind": "prior-lda", "preprocess": {"whiten": True}}},
}


@pytest.fixture(scope="module")
def pooled(new_workspace):
    """Three people whose amplifiers differ in gain. The third is no part of the study."""
    workspace, raws = new_workspace(), simulated_raws(subjects=3)
    for raw in raws["s2"]:
        raw.apply_function(lambda signal: 5 * signal)
    run(POOLED, workspace, recordings={name: raws[name] for name in ("s1", "s2")})
    scores = StoredStudy(Workspace(workspace), "s").scored_splits("m")[0]["score"]
    return workspace, raws, dict(zip(("s1", "s2"), np.split(scores, 2), strict=True))


def test_people_are_known_by_their_recordings_whatever_they_are_called(pooled, tmp_path, caplog):
    workspace, raws, scores = pooled
    p300lit.winner("s", workspace=workspace).save(tmp_path / "a.p300")
    decoder = p300lit.Decoder.load(tmp_path / "a.p300")
    np.testing.assert_allclose(decoder.predict({"s1": raws["s2"][1]})["score"], scores["s2"], atol=1e-4)
    assert "WARNING" not in caplog.text
    assert read_decoder(tmp_path / "a.p300")[0]["decoder_format"] == 3

    shorter = raws["s2"][1].copy().crop(tmax=100)
    np.testing.assert_allclose(decoder.predict({"s2": shorter})["score"][:50], scores["s2"][:50], atol=1e-3)
    assert "by its name, it is taken to be of the subject s2" in caplog.text


def test_train_names_the_options_that_have_no_effect(pooled, cli):
    workspace, raws, _ = pooled
    of_study = ["train", "--study", "s", "--workspace", workspace, "--out", "a.p300"]
    assert "no effect" not in cli(*of_study).stderr
    assert "no effect: subjects, seed." in cli(*of_study, "--subjects", "s1", "--seed", 3).stderr
    raws["s3"][0].save("s3_raw.fif")
    said = cli("train", "s3_raw.fif", "--model", "blda", "--subject", "s3", "--out", "b.p300").stderr
    assert "--subject has no effect without --study" in said


def test_a_new_person_is_told_what_they_need(pooled, cli, caplog):
    workspace, raws, _ = pooled
    said = cli("train", "--study", "s", "--workspace", workspace, "--out", "a.p300").stdout
    assert "test set (s1, s2): AUC" in said
    assert "for no others. For a new person, add --adapt, or calibrate" in said
    decoder = p300lit.Decoder.load("a.p300")
    decoder.predict({"s3": raws["s3"]}, adapt=True)
    assert "estimate does not hold" not in caplog.text
    decoder.predict({"s3": raws["s3"]})
    assert "has none for this person. Its estimate does not hold here" in caplog.text


def test_single_epochs_need_one_persons_decoder(pooled, caplog):
    import mlflow

    workspace, raws, scores = pooled
    shared, own = (p300lit.winner("s", subject=name, workspace=workspace) for name in (None, "s2"))
    epochs = p300lit.read(raws["s2"][1], own.epoching.plain())
    np.testing.assert_allclose(own.score(epochs.X), scores["s2"], atol=1e-4)
    assert own.estimate == {"auc": pytest.approx(roc_auc_score(epochs.y, scores["s2"]))}
    assert "WARNING" not in caplog.text
    for epoch in epochs.X[:2]:
        shared.score(epoch)
    assert caplog.text.count("cannot tell whose single epochs are") == 1

    (winner,) = mlflow_runs(workspace, "s", winner="true")
    logged = mlflow.pyfunc.load_model(f"{winner.info.artifact_uri}/model")
    assert logged.metadata.metadata["band"] == list(own.epoching.band)
    np.testing.assert_allclose(logged.predict(epochs.X, {"subject": "s2"}), own.probability(scores["s2"]), atol=1e-4)


def test_three_real_subjects_keep_their_pooled_auc(data, workspace):
    files = {"source": "bnci2015-003", "path": str(data / "bnci2015-003")}
    row = run(POOLED | {"data": files}, workspace, {"protocol.test.run": "test"})[0]
    table = (
        p300lit.winner("s", workspace=workspace).predict(files["path"], source=files["source"], runs=["test"]).dropna()
    )
    assert roc_auc_score(table["label"], table["score"]) == pytest.approx(row["auc"], abs=1e-5)


def test_a_search_on_other_subjects_gives_everyone_their_largest_decoder(workspace, caplog):
    study = {
        "name": "s",
        "data": {"subjects": 3, "flashes": 120},
        "protocol": {"kind": "holdout", "calibration": [60, "all"]},
        "models": {"m": {"kind": "shrinkage-lda", "search": {"frames": [4, 8]}}},
        "sweep": {"sampler": "grid", "tune_on": ["sim3"]},
    }
    aucs = {(row["subject"], row["calibration"]): row["auc"] for row in run(study, workspace)}
    for number in (1, 2):
        decoder = p300lit.winner("s", subject=f"sim{number}", workspace=workspace)
        table = decoder.predict([], source="simulated", subjects=[f"sim{number}"], runs=[2], flashes=120)
        assert roc_auc_score(table["label"], table["score"]) == pytest.approx(aucs[f"sim{number}", "all"])
    assert p300lit.winner("s", workspace=workspace).estimate["auc"] == aucs["sim1", "all"]
    assert "This is the one for sim1" in caplog.text


def test_the_winner_is_not_chosen_on_flashes_that_test_its_decoder(workspace):
    protocol = {"kind": "k-fold", "folds": 3, "repeats": 1}
    run({"name": "s", "data": {"subjects": 1}, "protocol": protocol, "models": {"a": "blda", "b": "swlda"}}, workspace)
    stored = StoredStudy(Workspace(workspace), "s")
    results = {name: stored.result(name) for name in "ab"}
    for name, aucs in (("a", [0.8, 0.5, 0.5]), ("b", [0.7, 0.9, 0.9])):
        for split, auc in zip(results[name]["splits"], aucs, strict=True):
            split["val"]["auc"] = auc
    assert best_on_validation(stored, results, "sim1")[0] == "a"


def test_people_of_another_data_set_are_strangers_whatever_their_names(new_workspace):
    def auc(prefix):
        other = {"subjects": 2, "seed": 5, "flashes": 96, "amplitude": 30} | prefix
        model = {"kind": "prior-lda", "transfer": {"data": other}}
        protocol = {"kind": "holdout", "calibration": [0]}
        study = {"name": "s", "data": {"subjects": 1, "flashes": 96}, "protocol": protocol, "models": {"m": model}}
        return run(study, new_workspace())[0]["auc"]

    assert auc({}) == auc({"name": "far"})
