"""A searched value acts, or the user is told which key would. All data are simulated."""

import pytest
from helpers import changed, run
from sklearn.linear_model import LogisticRegression
from torch import nn

import p300lit
from p300lit.engine.planning import planning
from p300lit.study.loading import load_study
from p300lit.sweep.probe import Probe
from p300lit.sweep.searched_keys import searched_keys
from p300lit.tracking.workspace import Workspace
from p300lit.training import train as training
from p300lit.workers.fit_worker import FitWorker
from p300lit.workers.worker import Worker

SMALL = {"frames": 4, "grid": 2, "fill": "nearest", "filters_3d": 2, "filters": 2, "lstm_units": 2, "pool_size": 1}
NETWORK = {"kind": "3d-2d3-l", "params": SMALL | {"optimizer": "adam", "lr": 0.01, "max_epochs": 6, "patience": None}}
STUDY = {
    "name": "s",
    "data": {"subjects": 2, "flashes": 144, "channels": ["Fz", "C3", "C4", "Pz"]},
    "preprocess": {"band": [1, 8], "sfreq": 20, "filter": "butterworth"},
    "protocol": {"kind": "holdout", "balance": "weights"},
    "sweep": {"trials": 2, "share": "subjects"},
}
BOTH = ["pretraining", "fine-tuning"]


class Careless(nn.Module):
    def __init__(self, n_chans, n_times, width=2, forgotten=0.1):
        super().__init__()
        self.layers = nn.Sequential(nn.Flatten(), nn.Linear(n_chans * n_times, width), nn.Linear(width, 1))

    def forward(self, x):
        return self.layers(x)


def found(workspace, entry, **sections):
    study = changed(STUDY, models={"m": entry}, **sections)
    with planning(load_study(study), Workspace(workspace), None) as (plan, (model,), _, _):
        return Probe(model, FitWorker(Worker(), plan.store)).checked(searched_keys(model))


@pytest.mark.parametrize(
    ("search", "remedy"),
    [
        ({"pooling": ["avg", "max"]}, "pool_size: 2"),
        ({"momentum": {"low": 0.1, "high": 0.9}}, "optimizer: sgd"),
        ({"lr_gamma": [0.1, 0.5]}, "lr_steps: [1]"),
        ({"monitor": ["loss", "auc"]}, "patience: 2"),
        ({"patience": [10, 20]}, "has no effect"),
        ({"batch_size": [500, 1000]}, "Remove it"),
    ],
)
def test_a_key_without_effect_is_found_with_what_would_make_it_act(workspace, search, remedy):
    (key,) = found(workspace, NETWORK | {"search": search}).values()
    assert not key["acts"] and remedy in key["warning"]


def test_keys_that_act_late_or_only_together_or_only_on_all_flashes_get_no_warning(workspace):
    search = {"pooling": ["avg", "max"], "pool_size": [1, 2], "batch_size": [64, 128], "lr_steps": [[4], [5]]}
    search |= {"patience": [None, 3], "monitor": ["loss", "auc"], "max_epochs": [6, 8], "window": [[0, 0.6], [0, 0.8]]}
    keys = found(workspace, NETWORK | {"search": search})
    assert keys == {name: {"stages": [], "acts": True, "warning": None} for name in search}


def test_the_same_rule_holds_for_users_classes(workspace):
    entry = {"kind": Careless, "params": {"max_epochs": 2}, "search": {"width": [2, 3], "forgotten": [0.1, 0.5]}}
    assert {name: key["acts"] for name, key in found(workspace, entry).items()} == {"width": True, "forgotten": False}
    entry = {"kind": LogisticRegression, "search": {"C": [0.01, 1], "intercept_scaling": [1, 2]}}
    assert [name for name, key in found(workspace, entry).items() if not key["acts"]] == ["intercept_scaling"]


def test_each_key_says_which_stage_it_reaches_and_an_override_is_named(workspace):
    transfer = {"freeze": ["conv3d"], "finetune": {"dropout": 0.5}, "whiten": True}
    search = {"dropout": [0.1, 0.6], "filters": [2, 3], "lr": [0.01, 0.1], "finetune.lr": [0.01, 0.1]}
    keys = found(workspace, NETWORK | {"transfer": transfer, "search": search | {"preprocess.whiten": [False, True]}})
    assert {name: key["stages"] for name, key in keys.items()} == {
        "dropout": ["pretraining"],
        "filters": BOTH,
        "lr": ["pretraining"],
        "finetune.lr": ["fine-tuning"],
        "preprocess.whiten": [],
    }
    warnings = {name: key["warning"] for name, key in keys.items() if key["warning"]}
    assert set(warnings) == {"dropout", "preprocess.whiten"}
    assert "transfer.finetune.dropout overrides it" in warnings["dropout"]
    assert "Search transfer.whiten instead" in warnings["preprocess.whiten"]


def test_nothing_is_fine_tuned_at_calibration_0(workspace):
    entry = NETWORK | {"transfer": True, "search": {"finetune.lr": [0.01, 0.1]}}
    (key,) = found(workspace, entry, protocol={"kind": "holdout", "calibration": [0]}).values()
    assert "Search lr instead" in key["warning"]


def test_with_a_pretrained_file_the_user_is_told_before_training_and_beside_the_results(
    workspace, tmp_path, caplog, cli, monkeypatch
):
    source = changed(STUDY, name="source", models={"m": NETWORK}, data=STUDY["data"] | {"subjects": 1, "seed": 5})
    run(source, workspace)
    p300lit.winner("source", workspace=workspace).save(tmp_path / "a.p300")
    transfer = {"pretrained": str(tmp_path / "a.p300"), "finetune": {"dropout": 0.5, "max_epochs": 1}}
    entry = {"kind": "3d-2d3-l", "transfer": transfer, "search": {"dropout": [0.1, 0.6], "pooling": ["avg", "max"]}}
    study = changed(STUDY, models={"m": entry})
    run(study, workspace)
    advice = "search.dropout has no effect: no fit of this study takes its value. Search transfer.finetune.dropout"
    assert advice in caplog.text and "search.pooling has no effect" in caplog.text
    said = cli("results", "s", "--workspace", workspace).stdout
    assert advice in said and "(no effect)" in said
    caplog.clear()
    monkeypatch.setattr(training, "train", None)  # what was found is stored
    run(study, workspace)
    assert "search.pooling has no effect" in caplog.text


@pytest.mark.parametrize("validation", [0, 0.2])
def test_the_keys_of_an_ablation_are_checked_like_those_of_a_search(workspace, caplog, validation):
    varied = {"pooling": ["avg", "max"], "dropout": [0.1, 0.4]}
    network = NETWORK | {"params": NETWORK["params"] | {"max_epochs": 1}}
    models = {
        "m": network | {"vary": varied, "transfer": {"finetune": {"dropout": 0.5}}},
        "lda": {"kind": "shrinkage-lda", "vary": {"frames": [2, 4]}},
    }
    run(changed(STUDY, models=models, protocol={"validation": validation, "per_subject": True}), workspace)
    overridden, idle = (line for line in caplog.messages if ".vary." in line)
    assert overridden.startswith("models.m.vary.dropout acts in pretraining only")
    assert "Vary transfer.finetune.dropout too" in overridden
    assert idle.startswith("models.m.vary.pooling has no effect") and "pool_size: 2" in idle


def test_a_varied_key_that_acts_beside_a_searched_value_gets_no_warning(workspace, caplog):
    entry = {"params": SMALL | {"max_epochs": 1}, "vary": {"pooling": ["avg", "max"]}, "search": {"pool_size": [1, 2]}}
    run(changed(STUDY, models={"m": NETWORK | entry}), workspace)
    assert "has no effect" not in caplog.text
