"""Test labels decide nothing, and all models meet the same splits."""

import numpy as np
import pytest
from helpers import NETWORK, SWEEP, changed, finished_trials, run, simulated_raws

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import read_bundle
from p300lit.tracking.workspace import Workspace
from p300lit.training import train as training

SEARCHED = {
    "kind": "eegnet",
    "params": NETWORK["params"] | {"patience": 2, "balance": "replicate"},
    "preprocess": {"ica": True, "whiten": True},
    "search": {"dropout": {"low": 0, "high": 0.5}},
}
MODELS = {
    "searched": SEARCHED,
    "transfer": NETWORK | {"transfer": {"sources": {"s1": ["s2"], "s2": ["s1"]}, "whiten": True}},
    "stacked": {"kind": "ensemble", "params": {"members": ["xdawn-ts", "swlda"], "weights": "fitted"}},
}


def decided(workspace, raws):
    """All that was chosen, learnt and predicted for subject s1."""
    study = {"name": "s", "protocol": {"kind": "holdout", "test": {"run": 2}}, "models": MODELS, "sweep": {"trials": 3}}
    rows = run(study, workspace, recordings=raws)
    stored, arrays = StoredStudy(Workspace(workspace), "s"), {}
    for name in MODELS:
        decoder = p300lit.winner("s", model=name, subject="s1", workspace=workspace)
        own = decoder.model.dump()[1] | {"scores": stored.scored_splits(name)[0]["score"]}
        arrays |= {(name, key): array for key, array in (own | {"slope": decoder.calibration.slope}).items()}
    return finished_trials(workspace, "s/searched/s1"), arrays, rows[0]["auc"]


def test_scrambled_test_labels_change_nothing_but_the_score(new_workspace, fast):
    raws = simulated_raws(subjects=2)
    trials, arrays, auc = decided(new_workspace(), raws)
    np.random.default_rng(0).shuffle(raws["s1"][1].annotations.description)
    scrambled_trials, scrambled, scrambled_auc = decided(new_workspace(), raws)
    assert scrambled_trials == trials
    np.testing.assert_equal(scrambled, arrays)
    assert scrambled_auc != auc


@pytest.fixture
def learnt(monkeypatch):
    """For every fit: its model, and the events that it was given to learn from."""
    seen, train = [], training.train

    def spy(spec, epochs, rows, val, *args, **options):
        seen.append((spec, epochs.events.iloc[np.r_[rows, val]], options["start"]))
        return train(spec, epochs, rows, val, *args, **options)

    monkeypatch.setattr(training, "train", spy)
    return seen


def test_models_meet_the_same_splits_whatever_their_preprocessing(workspace, learnt):
    wide = {"kind": "swlda", "preprocess": {"window": [-3, 3], "band": None, "sfreq": 20}}
    rows = run(changed(SWEEP, models={"a": "blda", "b": wide}, preprocess={"reject_uv": 60}), workspace)
    stored = StoredStudy(Workspace(workspace), "s")
    tested = [read_bundle(stored.path(key, "predictions.npz"))[1]["row"] for key in stored.facts["models"].values()]
    np.testing.assert_array_equal(*tested)
    assert [list(events.index) for _, events, _ in learnt[:2]] == [list(events.index) for _, events, _ in learnt[2:]]
    assert rows[0]["n_test"] < 96


def test_rotating_test_sets_get_nested_searches(workspace, learnt):
    lda = {"kind": "shrinkage-lda", "search": {"frames": [4, 16]}}
    study = changed(SWEEP, models={"lda": lda}, protocol={"kind": "cross-subject"}, sweep={"sampler": "grid"})
    run(study, workspace, {"data.subjects": 3})
    assert [len(finished_trials(workspace, f"s/lda/sim{n}")) for n in (1, 2, 3)] == [2, 2, 2]
    assert {events["subject"].nunique() for _, events, _ in learnt} == {2}


def test_a_search_on_tune_on_subjects_never_sees_the_others(workspace, learnt):
    net = NETWORK | {"transfer": True, "search": {"transfer.finetune.lr": [0.001, 0.01]}}
    sweep = {"sampler": "grid", "tune_on": ["sim1", "sim2"]}
    rows = run(
        changed(SWEEP, models={"net": net}, protocol={"kind": "holdout"}, sweep=sweep), workspace, {"data.subjects": 3}
    )
    assert [row["subject"] for row in rows] == ["sim3", "all"]
    # The check of the key and the search come first. Then sim3 calibrates the winner, the defaults, and a network
    # from scratch.
    assert ["sim3" in set(events["subject"]) for _, events, _ in learnt] == [False] * (4 + 7) + [True] * 4


def test_the_target_is_never_pretrained_on_and_pretraining_is_done_once(workspace, learnt):
    net = NETWORK | {
        "transfer": {"sources": {"sim1": ["sim1", "sim3"]}},
        "search": {"transfer.freeze": [[], ["spatial"]]},
    }
    study = changed(
        SWEEP, models={"net": net}, protocol={"kind": "k-fold", "folds": 3, "repeats": 1, "calibration": [0, "all"]}
    )
    study["data"]["subjects"], study["sweep"] = 3, {"sampler": "grid"}
    run(study, workspace, {"protocol.folds": 2})
    run(study | {"name": "another", "protocol": {"kind": "holdout", "balance": "subsample"}}, workspace)
    # A network that is trained from scratch for comparison gets no more flashes than a fine-tuned one.
    most = max(len(events) for _, events, start in learnt if start)
    pretrained = [sorted(set(events["subject"])) for _, events, start in learnt if not start and len(events) > most]
    assert pretrained == [["sim3"], ["sim1", "sim3"], ["sim1", "sim2"]]
