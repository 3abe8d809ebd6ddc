"""Changing a search between two runs. The data are simulated."""

import shutil
from pathlib import Path

import optuna
import pytest
from helpers import SWEEP, assert_stores_agree, changed, finished_trials, mlflow_runs, optuna_trials, run

import p300lit
from p300lit import UserError
from p300lit.study.loading import load_study
from p300lit.training import train as training
from p300lit.training.fits import FitStore

SPAN = {"low": 0.01, "high": 0.5, "log": True}
LDA = {"kind": "shrinkage-lda", "params": {"frames": 8}, "search": {"shrinkage": SPAN}}
STUDY = changed(SWEEP, models={"m": LDA}, protocol={"repeats": 1}, sweep={"trials": 5})


@pytest.fixture(scope="module")
def searched(new_workspace):
    run(STUDY, workspace := new_workspace())
    return workspace


@pytest.fixture
def again(searched, tmp_path):
    return Path(shutil.copytree(searched, tmp_path / "again", symlinks=True))


@pytest.fixture
def trained(monkeypatch):
    """The parameters of each fit that is trained for the store. The check of the searched keys stores none."""
    calls, train = [], FitStore._train
    monkeypatch.setattr(
        FitStore, "_train", lambda store, fit, *a: calls.append(fit.model.params) or train(store, fit, *a)
    )
    return calls


def values(workspace, name):
    return {trial.params["shrinkage"]: trial.value for trial in optuna_trials(workspace, name)}


@pytest.mark.parametrize(
    "change",
    [
        {"models.m.search.shrinkage.high": 1},
        {"sweep.pruner": "none"},
        {"sweep.sampler": "random"},
        {"models.m.params": {}, "models.m.search.frames": [4, 8]},
        {"models.m.search.preprocess.whiten": [False, True]},
    ],
)
def test_a_wider_search_keeps_all_its_trials(again, trained, caplog, change):
    before = values(again, "s/m")
    run(STUDY, again, change | {"sweep.trials": 7})
    after = values(again, "s/m@2")
    assert before.items() <= after.items() and len(optuna_trials(again, "s/m@2")) == 7
    assert "kept 5 of 5 earlier trials" in caplog.text
    assert len([params for params in trained if params["shrinkage"] != "ledoit-wolf"]) == 2
    assert_stores_agree(again, "s")


def test_a_narrower_search_keeps_those_that_fit_and_other_splits_keep_none(again, caplog):
    before = values(again, "s/m")
    high = sorted(before)[2]
    run(STUDY, again, {"models.m.search.shrinkage.high": high})
    assert {key: value for key, value in before.items() if key <= high}.items() <= values(again, "s/m@2").items()
    assert max(values(again, "s/m@2")) <= high and "kept 3 of 5" in caplog.text
    for other in ({"seed": 1}, {"models.m.params.frames": 4}, {"sweep.metric": "f1"}):
        run(STUDY, again, other)
    assert len(mlflow_runs(again, "s", origin="kept")) == 3


def test_queued_trials_run_and_those_told_from_outside_are_warned_of(again, caplog):
    study = optuna.load_study(study_name="s/m", storage=f"sqlite:///{again}/optuna.db")
    study.enqueue_trial({"shrinkage": 0.123})
    study.enqueue_trial({"shrinkage": 7})
    run(STUDY, again)
    good, bad = optuna_trials(again, "s/m")[5:]
    assert (good.state.name, good.params, bad.state.name) == ("COMPLETE", {"shrinkage": 0.123}, "FAIL")
    assert "lies outside" in bad.user_attrs["reason"]
    assert_stores_agree(again, "s")
    study.add_trial(optuna.create_trial(value=1.0, params={"shrinkage": 0.4}, distributions=good.distributions))
    assert run(STUDY, again)[0]["params"] != {"shrinkage": 0.4}
    assert "1 trial from another program" in caplog.text


def test_start_with_is_tried_once_even_in_a_finished_search(again):
    for _ in range(2):
        run(STUDY, again, {"sweep.start_with": [{"shrinkage": 0.25}]})
    assert [trial.params for trial in optuna_trials(again, "s/m")[5:]] == [{"shrinkage": 0.25}]
    for wrong, message in (({"shrinkage": 0.9}, "lies outside"), ({"lr": 1}, "no model searches")):
        with pytest.raises(UserError, match=message):
            run(STUDY, again, {"sweep.start_with": [wrong]})


def test_a_search_deleted_from_optuna_is_restored_without_new_runs(again, workspace, trained):
    before, runs = finished_trials(again, "s/m"), len(mlflow_runs(again, "s"))
    optuna.delete_study(study_name="s/m", storage=f"sqlite:///{again}/optuna.db")
    run(STUDY, again)
    assert (finished_trials(again, "s/m"), len(mlflow_runs(again, "s")), trained) == (before, runs, [])
    for place in (again, workspace):
        run(STUDY, place, {"sweep.trials": 10})
    assert finished_trials(again, "s/m") == finished_trials(workspace, "s/m")
    assert_stores_agree(again, "s")


def test_set_reaches_into_ranges_and_default_spaces():
    search = {"C": SPAN, "preprocess": {"notch": {"low": 40, "high": 50}}}
    models = {"m": {"kind": "svm", "search": search}, "d": {"kind": "svm", "search": "default"}}
    changes = {"models.m.search.C.high": 2, "models.m.search.preprocess.notch.high": 60, "models.d.search.C.high": 3}
    found = load_study({"models": models}, changes).study.models
    assert found["m"].search == {"C": SPAN | {"high": 2}, "preprocess": {"notch": {"low": 40, "high": 60}}}
    assert found["d"].search == {"default": True, "C": {"high": 3}}


def test_a_timeout_ends_a_search_that_the_next_run_takes_up(searched, workspace, caplog):
    assert run(STUDY, workspace, {"sweep.timeout": 1e-6})[0]["auc"]
    assert len(optuna_trials(workspace, "s/m")) == 1 and "4 trials left" in caplog.text
    assert run(STUDY, workspace)[0]["auc"] == p300lit.results("s", workspace=searched)[0]["auc"]
    assert finished_trials(workspace, "s/m") == finished_trials(searched, "s/m")


@pytest.mark.parametrize("sampler", ["gp", "qmc", "cmaes", "nsga2"])
def test_other_samplers_go_on_as_if_never_stopped(new_workspace, sampler):
    study, (stopped, whole) = changed(STUDY, sweep={"sampler": sampler, "trials": 10}), (new_workspace() for _ in "ab")
    run(study, stopped, {"sweep.trials": 9})
    run(study, stopped), run(study, whole)
    assert finished_trials(stopped, "s/m") == finished_trials(whole, "s/m")
    assert len(values(whole, "s/m")) == 10
    with pytest.raises(UserError, match="not an Optuna sampler"):
        run(study, whole, {"sweep.sampler": "pathlib:Path"})


def test_the_architecture_is_a_choice_with_its_own_parameters(workspace):
    search = {"kind": {"blda": {"frames": [4, 8]}, "xdawn-ts": {"filters": [1, 2]}}, "preprocess.scale": ["robust"]}
    run(changed(STUDY, models={"m": {"search": search}}, sweep={"sampler": "grid"}), workspace)
    tried = {
        (t.params["kind"], t.params.get("blda.frames"), t.params.get("xdawn-ts.filters"))
        for t in optuna_trials(workspace, "s/m")
    }
    assert tried == {("blda", 4, None), ("blda", 8, None), ("xdawn-ts", None, 1), ("xdawn-ts", None, 2)}
    assert (
        p300lit.winner("s", workspace=workspace).model.spec.kind
        == p300lit.results("s", workspace=workspace)[0]["params"]["kind"]
    )


def test_electrodes_are_a_parameter_and_a_second_objective(workspace):
    lda = {"kind": "shrinkage-lda", "search": {"preprocess.channels": [["Fp1"], ["Pz", "Cz"], ["O1", "O2", "Fp1"]]}}
    run(changed(STUDY, models={"m": lda}, sweep={"sampler": "grid", "against": "electrodes"}), workspace)
    assert sorted(trial.values[1] for trial in optuna_trials(workspace, "s/m")) == [1, 2, 3]
    assert p300lit.winner("s", workspace=workspace).channels == ["Cz", "Pz"]  # where the P300 is planted


def test_a_trial_that_failed_for_a_transient_reason_is_tried_again(searched, workspace, monkeypatch, caplog):
    train, calls = training.train, []

    def short_of_memory(*arguments, **options):
        calls.extend(filter(None, [options["hooks"].checkpoint]))  # the check of the searched keys has none
        if len(calls) == 2:
            raise MemoryError
        return train(*arguments, **options)

    monkeypatch.setattr(training, "train", short_of_memory)
    run(STUDY, workspace)
    assert "1 of 5 trials failed" in caplog.text
    run(STUDY, workspace)
    complete = {key: value for key, value in values(workspace, "s/m").items() if value}
    assert complete == values(searched, "s/m") and len(optuna_trials(workspace, "s/m")) == 6
    assert_stores_agree(workspace, "s")
