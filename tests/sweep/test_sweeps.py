import json
import shutil
import subprocess
import sys
from pathlib import Path

import mlflow.artifacts
import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import (
    LINEAR_SWEEP,
    NETWORK,
    SWEEP,
    assert_stores_agree,
    changed,
    finished_trials,
    mlflow_client,
    mlflow_runs,
    optuna_trials,
    run,
    scores,
    simulated,
    simulated_raws,
)

import p300lit
from p300lit.tracking import curves
from p300lit.training import train as training
from p300lit.workers.pool import gpu_for

LDA = {"kind": "shrinkage-lda", "search": {"shrinkage": {"low": 0.001, "high": 1, "log": True}}}


@pytest.fixture(scope="module")
def swept(new_workspace):
    workspace = new_workspace(share=False)
    run(SWEEP, workspace)
    return workspace


@pytest.fixture
def copied(swept, tmp_path):
    return Path(shutil.copytree(swept, tmp_path / "moved 100% ü"))


@pytest.fixture
def trainings(monkeypatch):
    """The models that are really trained, and not taken from the store."""
    calls, train = [], training.train
    monkeypatch.setattr(training, "train", lambda spec, *a, **k: calls.append(spec) or train(spec, *a, **k))
    return calls


def test_what_mlflow_holds(swept):
    assert_stores_agree(swept, "s")
    client, (winner,) = mlflow_client(swept), mlflow_runs(swept, "s", stage="trial", winner="true")
    trials = mlflow_runs(swept, "s", stage="trial")
    assert [r.info.run_id for r in trials if "test_auc" in r.data.metrics] == [winner.info.run_id]
    assert winner.data.metrics["score"] == max(r.data.metrics.get("score", 0) for r in trials)
    history = {
        name: len(client.get_metric_history(winner.info.run_id, name)) for name in ("epoch_val_loss", "repeat_test_auc")
    }
    assert history == {"epoch_val_loss": 4, "repeat_test_auc": 2}
    predictions = pd.read_csv(client.download_artifacts(winner.info.run_id, "predictions.csv"))
    assert len(predictions) == 2 * p300lit.results("s", workspace=swept)[1]["n_test"]
    parent = client.get_run(winner.data.tags["mlflow.parentRunId"])
    assert {"data", "seed", "version.torch"} <= parent.data.tags.keys()
    assert yaml.safe_load(Path(client.download_artifacts(parent.info.run_id, "study.yaml")).read_text())["seed"] == 0


def test_the_logged_study_file_is_the_same_study(copied, trainings):
    text = next(copied.glob("artifacts/s/*/artifacts/study.yaml")).read_text()
    assert (run(yaml.safe_load(text), copied), trainings) == (p300lit.results("s", workspace=copied), [])


def test_the_stock_optuna_command_reads_the_workspace(swept):
    command = [Path(sys.executable).with_name("optuna"), "best-trial", "--study-name", "s/net", "-f", "json"]
    best = json.loads(subprocess.check_output([*command, "--storage", f"sqlite:///{swept}/optuna.db"]))
    assert best["params"] == p300lit.results("s", workspace=swept)[1]["params"]


def test_results_and_status(swept, cli):
    rows = json.loads(cli("results", "s", "--format", "json", "--workspace", swept).stdout)
    assert [(r["model"], r["subject"], r["calibration"], r["n_test"]) for r in rows] == [
        (m, "all", "all", 96) for m in ("lda", "net")
    ]
    assert all(
        f"{name}_sd" in rows[0]
        for name in ("auc", "average_precision", "balanced_accuracy", "precision", "recall", "f1")
    )
    assert cli("results", "s", "--format", "csv", "--workspace", swept).stdout.startswith("model,subject,calibration,")
    assert "simulated" in cli("results", "s", "--workspace", swept).stdout
    assert "6/6" in cli("status", "--workspace", swept).stdout


def test_a_moved_workspace_resumes_extends_and_serves_its_model(swept, copied, new_workspace, trainings):
    before = p300lit.results("s", workspace=copied)
    assert (run(SWEEP, copied), trainings) == (before, [])
    more = changed(SWEEP, sweep={"trials": 10})
    more["models"]["extra"] = "blda"
    extended, whole = run(more, copied), new_workspace()
    assert "shrinkage-lda" not in [spec.kind for spec in trainings]
    assert scores(extended) == scores(run(more, whole))
    assert finished_trials(copied, "s/net") == finished_trials(whole, "s/net")
    assert len({t.params["dropout"] for t in optuna_trials(copied, "s/net")}) == 10
    assert_stores_agree(copied, "s")
    assert all(r.info.artifact_uri.startswith(copied.as_uri()) for r in mlflow_runs(copied, "s"))
    assert len(mlflow_runs(copied, "s", stage="trial", winner="true")) == 1


def test_the_winner_loads_through_mlflow_and_its_registry(swept, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{swept}/mlflow.db")
    (winner,) = mlflow_runs(swept, "s", stage="trial", winner="true")
    mlflow.register_model(f"runs:/{winner.info.run_id}/model", "speller")
    decoder, X = p300lit.winner("s", model="net", workspace=swept), simulated().X[:5]
    for uri in (f"runs:/{winner.info.run_id}/model", "models:/speller/1"):
        model = mlflow.pyfunc.load_model(uri)
        np.testing.assert_allclose(model.predict(X), decoder.probability(decoder.score(X)))
    assert model.metadata.signature.inputs.inputs[0].shape == (-1, 10, 64)


def test_a_changed_study_never_mixes_with_old_results(copied, caplog):
    before, old = p300lit.results("s", workspace=copied), finished_trials(copied, "s/net")
    assert scores(run(SWEEP, copied, {"preprocess.band": [1, 12]})) != scores(before)
    assert "preprocess.band ([1.0, 24.0] -> [1.0, 12.0])" in caplog.text
    assert (finished_trials(copied, "s/net"), len(optuna_trials(copied, "s/net@2"))) == (old, 4)
    assert run(SWEEP, copied) == before
    assert_stores_agree(copied, "s")


def test_changed_data_is_named(workspace, caplog):
    raws, study = simulated_raws(subjects=2), changed(SWEEP, data={}, models={"lda": "blda"})
    before = run(study, workspace, recordings=raws)
    raws["s2"][0].apply_function(lambda x: x[::-1])
    assert scores(run(study, workspace, recordings=raws)) != scores(before)
    assert "data files with other content (s2/1)" in caplog.text


def test_clean_keeps_results_and_winners(copied, cli):
    def weights():
        return len(list(copied.glob("fits/*/*.weights.npz")))

    before, count = p300lit.results("s", workspace=copied), weights()
    assert "losing trials" in cli("clean", "--workspace", copied).stdout
    assert weights() == count > 4
    cli("clean", "--workspace", copied, "--yes")
    assert (weights(), list(copied.glob("cache/*"))) == (4, [])
    assert p300lit.winner("s", workspace=copied).channels[0] == "Fp1"
    assert run(SWEEP, copied) == before


def test_bad_trials_and_models_fail_alone(workspace):
    search = {"kernel": [3, 500], "lr": [0.01, 1e30]}
    cnn = {"kind": "vareka-cnn", "params": {"max_epochs": 2, "optimizer": "sgd", "batch_norm": False}, "search": search}
    broken = {"kind": "vareka-cnn", "params": {"pool_size": 900}}
    with pytest.raises(p300lit.UserError, match="'broken' failed: impossible shape"):
        run(changed(SWEEP, models={"broken": broken, "cnn": cnn}, sweep={"sampler": "grid"}), workspace)
    reasons = {
        (t.params["kernel"], t.params["lr"]): t.user_attrs.get("reason", "")[:16]
        for t in optuna_trials(workspace, "s/cnn")
    }
    assert reasons == {
        (3, 0.01): "",
        (3, 1e30): "training diverge",
        (500, 0.01): "impossible shape",
        (500, 1e30): "impossible shape",
    }
    assert [row["params"] for row in p300lit.results("s", workspace=workspace)] == [{"kernel": 3, "lr": 0.01}]
    assert_stores_agree(workspace, "s")


@pytest.mark.parametrize(
    ("pruner", "reason"),
    [("median", "below the median at epoch"), ("wilcoxon", "worse than the best"), ("auto", "in the worse half")],
)
def test_poor_trials_are_pruned(workspace, pruner, reason):
    net = {"kind": "oclnn", "params": {"max_epochs": 6}, "search": {"lr": {"low": 1e-6, "high": 0.1, "log": True}}}
    sweep = {"trials": 9, "sampler": "random", "pruner": pruner}
    run(changed(SWEEP, models={"net": net}, protocol={"repeats": 4}, sweep=sweep, preprocess={"sfreq": 60}), workspace)
    pruned = [t for t in optuna_trials(workspace, "s/net") if t.state.name == "PRUNED"]
    assert pruned
    assert all(t.user_attrs["reason"].startswith(reason) for t in pruned)
    assert_stores_agree(workspace, "s")


def test_preprocessing_and_speller_metrics_can_be_searched(workspace):
    lda = {"kind": "shrinkage-lda", "search": {"preprocess.window": [[0, 0.1], [0, 0.6]]}}
    data = {"subjects": 1, "paradigm": "speller", "flashes": 600, "amplitude": 12}
    sweep = {"sampler": "grid", "metric": "mean_char_accuracy"}
    row = run({"data": data, "protocol": {"kind": "holdout"}, "models": {"lda": lda}, "sweep": sweep}, workspace)[0]
    assert row["params"] == {"preprocess.window": [0, 0.6]}
    assert (row["n_characters"], len(row["itr_by_repetition"])) == (10, 5)
    assert row["stop_flashes"] <= row["flashes"] == 60


def test_users_own_models(workspace, tmp_path):
    net = {"kind": "users_models:Net", "params": {"max_epochs": 10}, "search": {"hidden": [2, 3]}}
    logistic = {"kind": "sklearn.linear_model:LogisticRegression", "params": {"C": 0.01, "max_iter": 1000}}
    models = {"net": net, "logistic": logistic}
    assert min(row["auc"] for row in run(changed(SWEEP, models=models, sweep={"trials": 2}), workspace)) > 0.65
    for name in models:
        decoder = p300lit.winner("s", model=name, workspace=workspace, trust=True)
        decoder.save(tmp_path / "a.p300")
        with pytest.raises(p300lit.UserError, match="--trust"):
            p300lit.Decoder.load(tmp_path / "a.p300")
        X = simulated().X[:3]
        np.testing.assert_array_equal(p300lit.Decoder.load(tmp_path / "a.p300", trust=True).score(X), decoder.score(X))


def test_curves_appear_while_training(workspace, monkeypatch):
    monkeypatch.setattr(curves, "_INTERVAL", 0)
    seen, call = [], curves.CurveCallback.__call__

    def spy(self, curve):
        stop = call(self, curve)
        seen.append(len(self.experiment.client.get_metric_history(self.run.id, "epoch_train_loss")))
        return stop

    monkeypatch.setattr(curves.CurveCallback, "__call__", spy)
    run(changed(SWEEP, models={"net": NETWORK}), workspace)
    assert seen[:4] == [1, 2, 3, 4]


def test_scores_far_below_chance_and_overlap_are_warned_of(workspace, caplog):
    raws = simulated_raws(amplitude=20)
    raws["s1"][1].apply_function(np.negative)
    run({"protocol": {"kind": "holdout", "test": {"run": 2}}, "models": {"lda": "blda"}}, workspace, recordings=raws)
    assert "well below chance" in caplog.text
    assert "share samples" not in caplog.text
    study = changed(SWEEP, data={"subjects": 1, "paradigm": "speller"}, models={"lda": "blda"})
    assert run(study, workspace, {"protocol.group": "epoch"})[0]["overlap"] > 0.9
    assert "share samples" in caplog.text


def test_gpus_are_shared_out():
    assert [gpu_for(i, 2, "4,7") for i in range(3)] == ["4", "7", "4"]
    assert (gpu_for(3, 2, None), gpu_for(0, 0, None)) == ("1", None)


def test_choices_that_python_takes_for_equal_stay_apart(workspace):
    forest = {"kind": "sklearn.tree:DecisionTreeClassifier", "search": {"max_features": ["sqrt", 1, 1.0, None]}}
    run(LINEAR_SWEEP | {"models": {"m": forest}, "sweep": {"sampler": "grid"}}, workspace)
    tried = [row["params"]["max_features"] for row in p300lit.trials("s", workspace=workspace)]
    assert sorted(map(repr, tried)) == ["'sqrt'", "1", "1.0", "None"]
