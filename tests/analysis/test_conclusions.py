"""What a study says of spelling and of its own methods is what happened."""

import json
import logging
import re

import numpy as np
import pytest
from helpers import as_of_an_earlier_release, changed, optuna_trials, run, simulated_raws

import p300lit
from p300lit import UserError
from p300lit.analysis.notes import study_notes
from p300lit.analysis.stored_study import StoredStudy
from p300lit.report.methods.paragraph import methods_sections
from p300lit.tracking.workspace import Workspace
from p300lit.training import train as training

LDA = {"kind": "shrinkage-lda", "params": {"frames": 8}}
SPELLER = {
    "name": "s",
    "data": {"subjects": 1, "paradigm": "speller", "flashes": 300, "amplitude": 7, "channels": ["Fz", "Cz", "Pz"]},
    "protocol": {"kind": "k-fold", "folds": 5, "repeats": 1},
    "models": {"lda": LDA},
}
ODDBALL = changed(SPELLER, data={"subjects": 1, "flashes": 96, "channels": ["Cz", "Pz"]}, protocol={"repeats": 1})


def stored(workspace):
    return StoredStudy(Workspace(workspace), "s")


def methods(workspace):
    return methods_sections(stored(workspace), [])[0].paragraphs[0]


def wolpaw(right, flashes):
    """For the simulated speller: 36 symbols, 0.175 s a flash and 2.5 s between characters."""
    chances = np.r_[right, np.full(35, (1 - right) / 35)]
    return (np.log2(36) + sum(p * np.log2(p) for p in chances if p)) * 60 / (0.175 * flashes + 2.5)


def assert_rates_follow_the_formula(row):
    assert 0.1 <= row["char_accuracy_by_repetition"][0] <= 0.9
    expected = [wolpaw(right, 12 * k) for k, right in enumerate(row["char_accuracy_by_repetition"], 1)]
    assert row["itr_by_repetition"] == pytest.approx(expected, rel=0.01)
    assert row["stop_itr"] == pytest.approx(wolpaw(row["stop_accuracy"], row["stop_flashes"]), rel=0.01)


def test_rates_are_pooled_also_for_the_first_release_whose_stopping_is_measured_again(workspace):
    row = run(SPELLER, workspace)[0]
    assert_rates_follow_the_formula(row)
    assert "timing" not in str(row) + str(p300lit.winner("s", workspace=workspace).estimate)
    (path,) = workspace.glob("studies/s/*.result.json")
    result = json.loads(path.read_text())
    for split in result["splits"]:
        del split["test"]["timing"], split["val"]["timing"]
    path.write_text(json.dumps(result))
    as_of_an_earlier_release(workspace)
    assert_rates_follow_the_formula(p300lit.results("s", workspace=workspace)[0])
    assert "can stop too soon" in " ".join(study_notes(stored(workspace)))
    assert "validation set alone" in methods(workspace)
    run(SPELLER, workspace)
    assert "too soon" not in " ".join(study_notes(stored(workspace)))


def test_a_search_by_rate_ranks_by_the_pooled_rate(workspace):
    protocol = {"kind": "holdout", "repeats": 4}
    models = {"lda": {"kind": "shrinkage-lda", "search": {"frames": [4, 8]}}}
    sweep = {"sampler": "grid", "metric": "stop_itr", "pruner": "none"}
    row = run(changed(SPELLER, protocol=protocol, models=models, sweep=sweep), workspace)[0]
    best = max(trial.value for trial in optuna_trials(workspace, "s/lda"))
    assert best == pytest.approx(wolpaw(row["val_stop_accuracy"], row["val_stop_flashes"]), rel=0.01)


def test_the_stopping_rule_learns_out_of_fold_and_never_from_the_test_set(new_workspace, monkeypatch):
    learnt, train = [], training.train

    def spy(spec, epochs, rows, *args, **options):
        learnt.append(epochs.events.iloc[rows])
        return train(spec, epochs, rows, *args, **options)

    monkeypatch.setattr(training, "train", spy)
    study = changed(SPELLER, protocol={"kind": "holdout", "validation": 0, "repeats": 2})
    assert "stop_itr" in run(study, new_workspace())[0]
    assert sorted(events["character"].nunique() for events in learnt) == [3, 3, 4, 5, 5]
    assert {part for events in learnt for part in events["part"]} == {"train"}
    assert "stop_itr" not in run(study | {"spelling": {"stopping": False}}, new_workspace())[0]
    assert len(learnt) == 7


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"preprocess.average": 5}, "preprocess.average: no stimulus is repeated"),
        ({"models.lda.search.average": [1, 3]}, "models.lda.search.average: no stimulus"),
        ({"models.lda.preprocess.ica": True}, "models.lda.preprocess.ica: .*EOG"),
        ({"preprocess.notch": 64}, "preprocess.notch: recordings at 128 Hz"),
        ({"spelling.sum": "probabilities"}, "spelling.sum: .*no speller"),
    ],
)
def test_a_step_that_cannot_be_done_is_an_error(workspace, overrides, message):
    with pytest.raises(UserError, match=message):
        run(ODDBALL, workspace, overrides)


def test_purging_is_enough_for_the_longest_epochs_of_any_model(workspace, caplog):
    long = {"kind": "shrinkage-lda", "preprocess": {"baseline": [-0.2, 0]}, "search": {"window": [[0, 0.5], [0, 1.0]]}}
    protocol = {"repeats": 1, "group": "epoch", "test": 0.03, "validation": 0.03, "purge": True}
    study = changed(SPELLER, protocol=protocol, models={"lda": LDA, "wm": "wm-lda", "long": long})
    study["sweep"] = {"sampler": "grid"}
    assert [row["overlap"] for row in run(study, workspace)] == [0, 0, 0]
    assert "within 1.2 s of a held-out one were removed. No test epoch shared" in methods(workspace)
    with caplog.at_level(logging.WARNING):
        rows = run(study, workspace, {"protocol.purge": 0.8, "models.long": None})
    assert rows[0]["overlap"] == 0 < rows[1]["overlap"]
    assert "The gap of 0.8 s is too short" in caplog.text
    assert f"Of the test epochs of wm, {rows[1]['overlap']:.1%} shared samples" in methods(workspace)


def test_the_methods_say_what_was_done(workspace):
    net = {"kind": "ma-cnn", "params": {"max_epochs": 1}, "preprocess": {"band": [1, 70], "sfreq": 64}}
    models = {"net": net, "broken": {"kind": "eegnet", "params": {"lr": 1e30}}}
    study = changed(ODDBALL, models=models, protocol={"kind": "holdout", "validation": 0})
    study["data"] |= {"sfreq": 100, "shuffle_labels": True}
    with pytest.raises(UserError, match="broken"):
        run(study, workspace)
    text = methods(workspace)
    assert not re.search("ICA|notch|70 Hz|early stopping|broken|validation set too", text)
    for done in ("filtered above 1 Hz", "low-passed at 25.6 Hz", "no validation set", "shuffled", "for 1 epoch"):
        assert done in text


def test_the_methods_give_the_window_that_ready_cut_epochs_allowed(workspace):
    epochs = p300lit.read(simulated_raws(), {"window": [0, 0.5]})
    study = {"name": "s", "data": {"sfreq": 80}, "protocol": {"repeats": 1}, "models": {"lda": LDA}}
    run(study | {"preprocess": {"baseline": [-0.2, 0]}}, workspace, recordings=(epochs.X, epochs.y))
    assert "cut from 0 to 0.5 s" in (text := methods(workspace))
    assert "baseline" not in text
    assert "overlap across splits is unknown" in text
