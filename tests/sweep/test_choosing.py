"""Shared searches, kept trials, confirmation, the defaults and pruning. The data are simulated."""

import mlflow.pyfunc
import numpy as np
import pytest
from helpers import (
    assert_stores_agree,
    finished_trials,
    mlflow_client,
    mlflow_runs,
    optuna_trials,
    run,
    scores,
    simulated_raws,
)

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.models import MODELS
from p300lit.study.candidate import check_models
from p300lit.study.loading import load_study
from p300lit.study.schema import Sweep
from p300lit.sweep.leaders import confirmed
from p300lit.sweep.pruners import PruningRules
from p300lit.sweep.trial import Trial
from p300lit.tracking.workspace import Workspace
from p300lit.training import train as training

SEARCH = {"smoothness": {"low": 0.01, "high": 0.08}, "preprocess.band": [[0.25, 20], [1, 12]]}
LDA = {"kind": "prior-lda", "params": {"frames": 6}}
STUDY = {
    "name": "s",
    "protocol": {"kind": "holdout", "test": {"run": 2}},
    "models": {"m": LDA | {"search": SEARCH, "transfer": True}},
    "sweep": {"trials": 6, "share": "subjects", "keep": 3, "confirm": 1},
}


def recordings():
    return simulated_raws(subjects=3, flashes=72, amplitude=6, channels=("Fz", "Cz", "Pz"))


def predicted(workspace, study, model):
    return [split["score"] for split in StoredStudy(Workspace(workspace), study).scored_splits(model)]


def kept(workspace):
    return [unit["kept"] for unit in StoredStudy(Workspace(workspace), "s").units("m")]


@pytest.fixture(scope="module")
def shared(new_workspace):
    run(STUDY, workspace := new_workspace(), recordings=recordings())
    return workspace


def test_the_result_is_the_mean_of_the_kept_trials_and_so_is_the_decoder(shared, tmp_path):
    trials, numbers = optuna_trials(shared, "s/m"), kept(shared)
    assert numbers == [numbers[0]] * 3 and len(set(numbers[0])) == 3
    models = {"defaults": LDA | {"transfer": True}}
    for n in numbers[0]:
        band = [0.25, 20] if "20" in trials[n].params["preprocess.band"] else [1, 12]
        params = LDA["params"] | {"smoothness": trials[n].params["smoothness"]}
        models[str(n)] = models["defaults"] | {"params": params, "preprocess": {"band": band}}
    rows = run(STUDY | {"name": "fixed", "models": models}, shared, recordings=recordings())
    mean = np.mean([predicted(shared, "fixed", str(n)) for n in numbers[0]], axis=0)
    np.testing.assert_allclose(predicted(shared, "s", "m"), mean)
    own = p300lit.results("s", workspace=shared)[0]
    assert (own["auc_of_defaults"], own["auc_gain"]) == pytest.approx((rows[0]["auc"], own["auc"] - rows[0]["auc"]))
    assert trials[0].params == {"smoothness": 0.03, "preprocess.band": "[0.25, 20]"}

    p300lit.winner("s", subject="s2", workspace=shared).save(tmp_path / "a.p300")
    table = p300lit.Decoder.load(tmp_path / "a.p300").predict(recordings()["s2"][1])
    np.testing.assert_allclose(table["score"], mean[1], atol=1e-4)
    assert sorted(
        r.data.tags["kept"] for r in mlflow_runs(shared, "s", stage="trial") if "kept" in r.data.tags
    ) == list("123")
    assert_stores_agree(shared, "s")


def test_no_subjects_test_labels_reach_a_shared_search_through_pretraining(shared, workspace):
    raws = recordings()
    for runs in raws.values():
        np.random.default_rng(0).shuffle(runs[1].annotations.description)
    run(STUDY, workspace, recordings=raws)
    assert (finished_trials(workspace, "s/m"), kept(workspace)) == (finished_trials(shared, "s/m"), kept(shared))


def test_an_interrupted_search_ends_as_an_undisturbed_one(shared, workspace, monkeypatch):
    train, count = training.train, [0]

    def interrupted(*arguments, **options):
        count[0] += 1
        if count[0] % 17 == 0:
            raise KeyboardInterrupt
        return train(*arguments, **options)

    monkeypatch.setattr(training, "train", interrupted)
    for _ in range(20):
        try:
            rows = run(STUDY, workspace, recordings=recordings())
            break
        except KeyboardInterrupt:
            continue
    assert count[0] > 34
    assert scores(rows) == scores(p300lit.results("s", workspace=shared))
    assert finished_trials(workspace, "s/m") == finished_trials(shared, "s/m")
    assert_stores_agree(workspace, "s")


def trial(number, values, state="complete", curve=()):
    return Trial(number, "", {}, state, scores=list(values), curve=[{"val_auc": v} for v in curve], number=number)


def test_a_challenger_must_beat_the_defaults_by_more_than_luck():
    defaults, sweep = trial(0, [0.80]), Sweep(confirm=3)
    lucky, better = trial(1, [0.90]), trial(2, [0.84])
    further = {0: [0.80, 0.80, 0.80], 1: [0.78, 0.80, 0.77], 2: [0.83, 0.85, 0.82]}
    assert confirmed([lucky, defaults], further, sweep, defaults) == [defaults]
    assert confirmed([lucky, better, defaults], further, sweep, defaults) == [better]


def test_a_slow_starter_is_not_pruned_but_a_stalled_trial_is():
    epochs, pruners = np.arange(1, 21), [PruningRules(Sweep(pruner=name), 1) for name in ("auto", "eager")]
    for pruner in pruners:
        pruner.learn(trial(i, [0.8], curve=0.8 + i / 200 - 0.3 * np.exp(-epochs / 2)) for i in range(5))

    def stopped(pruner, curve):
        return any(pruner.poor_curve(trial(9, [], curve=curve[:n]).curve) for n in epochs)

    slow, stalled = 0.5 + 0.017 * epochs, np.minimum(0.5 + 0.05 * epochs, 0.65)
    assert [stopped(pruner, curve) for pruner in pruners for curve in (slow, stalled)] == [False, True, True, True]


def test_halving_keeps_the_eventual_winner_and_saves_fits():
    rng, found, spent = np.random.default_rng(0), [], []
    for _ in range(40):
        pruner, ended = PruningRules(Sweep(), 8), []
        table = rng.normal(0.8, 0.03, (20, 1)) + rng.normal(0, 0.05, 8) + rng.normal(0, 0.02, (20, 8))
        for number, row in enumerate(table):
            count = next((n for n in range(1, 8) if pruner.poor_scores(list(row[:n]))), 8)
            ended.append(trial(number, row[:count], "complete" if count == 8 else "pruned"))
            pruner.learn(ended)
        found.append(ended[table.mean(axis=1).argmax()].state == "complete")
        spent.append(np.mean([len(one.scores) for one in ended]) / 8)
    assert np.mean(found) >= 0.9 and np.mean(spent) < 0.7


def test_default_spaces_hold_the_defaults_and_leave_out_what_the_study_fixes():
    models = {kind: {"kind": kind, "search": "default"} for kind in MODELS}
    spaces = check_models(load_study({"models": models, "preprocess": {"scale": "channel"}}).study)
    assert all({"preprocess.band", "preprocess.whiten"} <= set(space.dimensions) for space in spaces.values())
    assert not any("preprocess.scale" in space.dimensions for space in spaces.values())
    assert spaces["cnn-lstm"].dimensions["lr"].holds(0.001) and spaces["cnn-lstm"].dimensions["preprocess.band"].holds(
        None
    )
    assert spaces["shrinkage-lda"].dimensions["shrinkage"].holds("ledoit-wolf")


def test_kept_trials_with_different_filters_are_served_on_unfiltered_buffers(workspace):
    model = LDA | {"search": {"preprocess.band": [[1, 20], [2, 8]]}}
    raws, sweep = recordings()["s1"], {"sampler": "grid", "keep": 2}
    run(STUDY | {"models": {"m": model}, "sweep": sweep}, workspace, recordings=raws)
    decoder, (tested,) = p300lit.winner("s", workspace=workspace), mlflow_runs(workspace, "s", winner="true")
    served = mlflow.pyfunc.load_model(mlflow_client(workspace).download_artifacts(tested.info.run_id, "model"))
    flash, buffer = decoder.predict(raws[1]).iloc[30], served.metadata.metadata
    start = round(flash["onset"] * 128) - buffer["onset"]
    signal = raws[1].get_data(units="uV")[None, :, start : start + buffer["samples"]]
    assert served.predict(signal)[0] == pytest.approx(flash["probability"], abs=0.02)
    with pytest.raises(p300lit.UserError, match="filter differently"):
        decoder.score(signal[0, :, :64])


def test_a_default_search_tries_the_defaults_and_then_the_models_promising_point(workspace):
    model = {"kind": "cnn-lstm", "params": {"max_epochs": 1}, "search": "default"}
    run(STUDY | {"models": {"m": model}, "sweep": {"trials": 3}}, workspace, recordings=recordings()["s1"])
    first, second, third = (trial.params for trial in optuna_trials(workspace, "s/m"))
    assert [(own["lr"], own["preprocess.sfreq"]) for own in (first, second)] == [(0.001, None), (0.01, 64)]
    assert third != second and third["preprocess.sfreq"] == 64
