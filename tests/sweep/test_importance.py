"""Importance against planted truths. All data are simulated."""

import json
import runpy
import subprocess
import sys
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import SWEEP, as_of_an_earlier_release, changed, run
from scipy import stats
from sklearn.base import BaseEstimator, ClassifierMixin

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.report.figures import sweeps as sweep_figures
from p300lit.report.text.importance import conclusion
from p300lit.study.schema import Sweep
from p300lit.sweep.adjusted_scores import adjusted_trials, trials_of
from p300lit.sweep.importance import Searched
from p300lit.tracking.workspace import Workspace

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "importance.py"))
RANGE = {"low": 0, "high": 1, "log": False}


class Planted(ClassifierMixin, BaseEstimator):
    """The difference of class means, with noise on its scores. Only `pooling` changes how much."""

    def __init__(self, pooling="avg", dropout=0.0, filters=4, kernel=3):
        self.pooling, self.dropout, self.filters, self.kernel = pooling, dropout, filters, kernel

    def fit(self, X, y):
        self.classes_, self.weights_ = np.array([0, 1]), X[y == 1].mean(0) - X[y == 0].mean(0)
        return self

    def decision_function(self, X):
        scores = np.tensordot(X, self.weights_, 2)
        rng = np.random.default_rng([int(self.dropout * 1e6), self.filters, self.kernel])
        return scores / scores.std() + rng.normal(0, 2.0 if self.pooling == "max" else 0.1, len(X))


def trial(params, score=None, scores=(), curve=(), unit=""):
    state, scores = "pruned" if score is None else "complete", list(scores) or [score] * (score is not None)
    return {"unit": unit, "number": 0, "state": state, "params": params, "score": score, "scores": scores} | {
        "curve": list(curve)
    }


def rows_of(trials, space, metric="auc"):
    return Searched("m", trials, space, Sweep(metric=metric), 0.05).rows()


def measured(name, count):
    truth = BENCHMARK["TRUTHS"][name]
    return BENCHMARK["measure"](truth, [BENCHMARK["simulate"](truth, 20, seed) for seed in range(count)])


def test_planted_parameters_come_first_under_tpe_and_pruning():
    names = ("list of 2", "list of 3", "range", "log range", "integer range", "interior optimum", "minimised metric")
    first, named, others, covered = np.mean([measured(name, 4) for name in names], axis=0)
    assert first >= 0.9
    assert named >= 0.75
    assert others <= 0.15
    assert covered >= 0.85


def test_nothing_is_named_without_an_effect():
    _, _, named, covered = measured("none", 30)
    assert named <= 0.14  # a true rate of 5% passes this 98 times in 100
    assert covered >= 0.9


def test_the_interval_of_two_values_is_students():
    rng = np.random.default_rng(0)
    good, bad = rng.normal(0.8, 0.01, 9), rng.normal(0.75, 0.01, 6)
    trials = [trial({"a": a, "b": rng.random()}, y) for a, own in (("x", good), ("y", bad)) for y in own]
    row, other = rows_of(trials, {"b": RANGE, "a": ["x", "y"]})
    assert (row["parameter"], row["verdict"], row["better"], row["worse"]) == ("a", "matters", "x", "y")
    assert (row["low"], row["high"]) == pytest.approx(tuple(stats.ttest_ind(good, bad).confidence_interval()))
    assert other["share"] < 0.02 < 0.8 < row["share"]
    assert rows_of(trials, {"b": RANGE, "a": ["x", "y"]}, "stop_flashes")[0]["better"] == "y"


def test_pruned_trials_are_compared_like_with_like():
    complete = trial({}, 0.8, [0.7, 0.8, 0.9], [0.6, 0.65, 0.7])
    found = adjusted_trials([complete, trial({}, scores=[0.68, 0.78]), trial({}, curve=[0.55, 0.62])], "auc")
    assert [one.score for one in found] == [0.8, pytest.approx(0.78), None]
    assert found[2].auc == pytest.approx(0.8 - 0.03 * 0.2 / 0.15)


def test_a_value_whose_trials_were_all_pruned_is_found_and_drawn():
    rng = np.random.default_rng(0)
    trials = []
    for i in range(14):
        params, noise = {"a": "xy"[i % 2], "b": rng.random()}, rng.normal(0, 0.003)
        ended = {"curve": [0.6, 0.66 + noise]} if i % 2 else {"score": 0.8 + noise, "curve": [0.6, 0.7 + noise, 0.8]}
        trials.append(trial(params, **ended))
    searched = Searched("m", trials, {"a": ["x", "y"], "b": RANGE}, Sweep(), 0.05)
    rows = searched.rows()
    assert (rows[0]["parameter"], rows[0]["verdict"], rows[0]["basis"]) == ("a", "matters", "curves")
    assert rows[0]["effect"] == pytest.approx(0.06, abs=0.01)
    for metric in ("auc", "itr"):
        points = sweep_figures.Points(replace(searched, sweep=Sweep(metric=metric)))
        for figure in (sweep_figures.slices(points, rows), sweep_figures.history(points, rows)):
            drawn = {line.get_label().split()[0]: len(line.get_xdata()) for line in figure.axes[0].lines}
            assert (drawn["Complete"], drawn["Pruned"]) == (7, 7)


def test_it_says_why_it_cannot_tell():
    rng = np.random.default_rng(0)
    space = {"a": [0, 1], "twin": [0, 1], "fixed": [0, 1], "b": RANGE}
    trials = [
        trial({"a": i % 2, "twin": i % 2, "fixed": 0, "b": rng.random()}, rng.normal(0.7 + i % 2 / 10, 0.005))
        for i in range(16)
    ]
    rows = rows_of(trials, space)
    reasons = {row["parameter"]: row["reason"] for row in rows}
    assert {row["verdict"] for row in rows} == {"cannot tell"}
    assert (reasons["a"], reasons["twin"]) == ("confounded with twin", "confounded with a")
    assert reasons["fixed"] == "only one value was tried"
    assert "confounded" in conclusion(rows, 0.05)
    for few in ([], trials[:1], trials[:2], trials[:4] * 5):  # a repeated trial is no new evidence
        assert {(row["verdict"], row["effect"]) for row in rows_of(few, space)} == {("cannot tell", None)}
    level = rows_of([one | {"score": 0.9, "scores": [0.9]} for one in trials], space)
    assert {(row["verdict"], row["share"]) for row in level} == {("cannot tell", 0)}
    json.dumps(rows + level, allow_nan=False)


def test_a_bystander_of_two_causes_is_not_named():
    rng, trials = np.random.default_rng(0), []
    for a, b in [(0, 0)] * 8 + [(0, 1), (1, 0)] * 4:
        params = {"a": a, "b": b, "either": a | b, "c": rng.random()}
        trials.append(trial(params, rng.normal(0.8 - 0.06 * a - 0.06 * b, 0.005)))
    rows = {row["parameter"]: row for row in rows_of(trials, {"a": [0, 1], "b": [0, 1], "either": [0, 1], "c": RANGE})}
    assert rows["either"]["rivals"] == ["a", "b"]
    assert {(rows[name]["verdict"], rows[name]["effect"]) for name in ("a", "b", "either")} == {("cannot tell", None)}


def test_every_search_counts_at_its_own_level():
    rng = np.random.default_rng(0)
    trials = [
        trial({"a": a, "b": b}, rng.normal(0.6 + unit / 50 + 0.06 * a * (unit >= 8), 0.005), unit=str(unit))
        for unit in range(16)
        for a, b in rng.random((8, 2))
    ]
    row = rows_of(trials, {"a": RANGE, "b": RANGE})[0]
    assert (row["parameter"], row["verdict"], row["n_trials"]) == ("a", "matters", 128)
    assert row["low"] < 0.03 < row["high"] < 0.05


def test_a_users_class_from_run_to_command_and_report(cli, workspace):
    search = {"pooling": ["avg", "max"], "dropout": {"low": 0.0, "high": 0.7}, "filters": [4, 8], "kernel": [3, 9]}
    models = {"mine": {"kind": "test_importance:Planted", "search": search}}
    run(changed(SWEEP, models=models, protocol={"repeats": 5}, sweep={"trials": 20}), workspace)
    rows = p300lit.importance("s", workspace=workspace)
    assert [row["parameter"] for row in rows if row["verdict"] == "matters"] == [rows[0]["parameter"]] == ["pooling"]
    assert (rows[0]["better"], rows[0]["n_trials"]) == ("avg", 20)
    assert rows[0]["n_pruned"] > 0
    assert json.loads(cli("importance", "s", "--format", "json", "--workspace", workspace).stdout) == rows
    for form in ("table", "csv", "latex"):
        assert "pooling" in cli("importance", "s", "--format", form, "--workspace", workspace).stdout
    assert "pooling matters: avg is better" in p300lit.write_report("s", workspace=workspace).read_text("utf-8")

    # The first release recorded neither the scores nor the curves of trials, which Optuna's store has.
    def forget_scores_and_curves():
        stored = StoredStudy(Workspace(workspace), "s")
        progress = stored.progress("mine")
        for one in progress["trials"]:
            del one["scores"], one["curve"]
        stored.path(stored.facts["models"]["mine"], "progress.json").write_text(json.dumps(progress))
        as_of_an_earlier_release(workspace)

    forget_scores_and_curves()
    assert p300lit.importance("s", workspace=workspace) == rows
    forget_scores_and_curves()
    (workspace / "optuna.db").unlink()
    assert "not in the workspace's optuna.db" in cli("importance", "s", "--workspace", workspace).stdout
    assert not (workspace / "optuna.db").exists()

    run(changed(SWEEP, name="fixed", models={"lda": "shrinkage-lda"}), workspace, storage="sqlite:///other.db")
    assert "searched no parameters" in cli("importance", "fixed", "--workspace", workspace, code=2).stderr


def test_a_released_workspace_is_read_lightly(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "formats" / "workspace-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert all(one["curve"] and one["scores"] for one in trials_of(StoredStudy(Workspace(tmp_path), "old"), "net"))
    program = (
        "import sys, p300lit.cli; p300lit.cli.app(['importance', 'old', '--workspace', sys.argv[1]], "
        "standalone_mode=False); assert callable(p300lit.importance) and not {'torch', 'mlflow'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True, check=True)
    assert "too few trials" in done.stdout


@pytest.mark.parametrize(("n_pruned", "verdict"), [(1, "cannot tell"), (3, "matters")])
def test_nothing_firm_is_said_of_a_value_that_one_pruned_trial_tried(n_pruned, verdict):
    rng, space = np.random.default_rng(0), {"pool": ["avg", "max", "none"], "x": RANGE}
    scores = 0.8 + rng.normal(0, 0.003, 30)
    trials = [trial({"pool": ["avg", "max"][i % 2], "x": rng.random()}, s, [s, s]) for i, s in enumerate(scores)]
    trials += [trial({"pool": "none", "x": rng.random()}, scores=[0.77 + i / 1000]) for i in range(n_pruned)]
    rows = rows_of(trials, space)
    row = next(row for row in rows if row["parameter"] == "pool")
    assert (row["verdict"], row["n_pruned"]) == (verdict, n_pruned)
    assert (row["worse"] == "none") == ("than none" in conclusion(rows, 0.05)) == (n_pruned > 1)
    assert row["reason"] == ("none was tried once, in a pruned trial" if n_pruned == 1 else None)


def test_a_complete_trial_keeps_its_score_and_an_early_gap_grows_with_the_others_lead():
    complete = [trial({}, 0.8, scores, [0.7, 0.8]) for scores in ([0.7, 0.9], [0.9, 0.9])]
    found = adjusted_trials([*complete, trial({}, curve=[0.66])], "auc")
    assert [one.score for one in found] == [0.8, 0.8, None]
    assert found[2].auc == pytest.approx(0.8 - 0.04 * 1.5)  # the lead over chance went from 0.2 to 0.3
