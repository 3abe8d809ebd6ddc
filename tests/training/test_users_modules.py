"""A user's LightningModule, Trainer options and callbacks all count in a study. The data are simulated."""

import json
import os
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import forking
import mlflow
import numpy as np
import pytest
import torch
from helpers import NETWORK, SWEEP, changed, finished_trials, halves, mlflow_client, mlflow_runs, run, simulated, spec

import p300lit
from p300lit import UserError
from p300lit.analysis.stored_study import StoredStudy
from p300lit.models import devices
from p300lit.tracking.workspace import Workspace
from p300lit.training import epoch_rules
from p300lit.training.hooks import Hooks, Stopped
from p300lit.training.train import train

STOP = {"class_path": "users_modules.Stop", "init_args": {"after": 2}}


def study_of(**models):
    return changed(SWEEP, models=models, protocol={"repeats": 1}, sweep={"sampler": "grid"})


def mine(name, trainer=None, **params):
    return {"kind": f"users_modules:{name}", "params": {"max_epochs": 5} | params, "trainer": trainer or {}}


def fitted(name, trainer=None, hooks=None, **params):
    kind = name if name == "eegnet" else f"users_modules:{name}"
    model = spec(kind, {"scale": "robust"}, **{"max_epochs": 6} | params).with_trainer(trainer or {})
    return train(model, simulated(), *halves(simulated()), 0, hooks=hooks or Hooks())


@pytest.mark.parametrize("name", ["Net", "Modern", "Manual"])
def test_an_inverted_loss_gives_an_auc_below_chance(name, workspace):
    usual, inverted = run(study_of(a=mine(name, lr=0.01), b=mine(name, lr=0.01, inverted=True)), workspace)
    assert usual["auc"] > 0.7
    assert inverted["auc"] < 0.3
    assert p300lit.winner("s", model="b", workspace=workspace, trust=True).estimate["auc"] == inverted["auc"]


def test_a_subclass_of_ours_gets_four_parts_and_its_own_step(workspace):
    assert run(study_of(m=mine("Contrary", max_epochs=15)), workspace)[0]["auc"] < 0.4


@pytest.mark.parametrize(("stated", "rate", "size"), [({}, 0.05, 8), ({"lr": 0.02, "batch_size": 12}, 0.02, 12)])
def test_its_defaults_hold_and_its_logged_values_reach_mlflow(stated, rate, size, workspace):
    run(study_of(m=mine("Net", balance="weights", **stated)), workspace)
    (logged,) = mlflow_runs(workspace, "s")
    assert (logged.data.metrics["rate"], logged.data.metrics["my/batch"]) == (pytest.approx(rate), size)
    history = {
        name: [point.value for point in mlflow_client(workspace).get_metric_history(logged.info.run_id, name)]
        for name in ("share of targets", "epoch_val_auc", "epoch_train_loss")
    }
    assert [len(values) for values in history.values()] == [5, 5, 5]
    assert np.mean(history["share of targets"]) == pytest.approx(0.5, abs=0.06)  # they are a sixth of the flashes
    assert history["epoch_val_auc"][-1] == pytest.approx(logged.data.metrics["val_auc"], abs=1e-6)
    assert p300lit.winner("s", workspace=workspace, trust=True).model.core.module.hparams.weight_decay == 0.1


def test_accumulating_gradients_leaves_the_reported_loss_as_it_is():
    usual, accumulated = (fitted("Net", {"accumulate_grad_batches": n}, lr=1e-9, max_epochs=1) for n in (1, 4))
    assert accumulated.curve[0]["train_loss"] == pytest.approx(usual.curve[0]["train_loss"], rel=1e-4)


def test_the_default_of_a_plain_modules_constructor_holds_too():
    assert fitted("Forgetful", max_epochs=1).core.module.norm.momentum == 0.1


def test_its_own_validation_callbacks_and_schedulers_count():
    curve = fitted("Impatient", max_epochs=20).curve
    assert [point["val_loss"] for point in curve] == [7] * 5
    assert [point["rate"] for point in curve] == pytest.approx([0.05, 0.05, 0.025, 0.0125, 0.00625])
    assert all(0 < point["val_auc"] < 1 for point in curve)


@pytest.mark.parametrize(
    ("name", "first_epoch", "params"),
    [("Impatient", 1, {}), ("Modern", 4, {"patience": 3, "average_weights": 0.5, "balance": "weights"})],
)
def test_it_goes_on_from_its_checkpoint_to_the_same_result(name, first_epoch, params, tmp_path, monkeypatch):
    monkeypatch.setattr(epoch_rules, "LONG_FIT", 0)
    monkeypatch.setattr(epoch_rules, "MOST_WRITING", np.inf)
    path, seen = tmp_path / "checkpoint.npz", []
    with pytest.raises(Stopped):
        fitted(name, hooks=Hooks(lambda curve: len(curve) == 3, path), **params)
    resumed = fitted(name, hooks=Hooks(lambda curve: seen.append(len(curve)), path), **params)
    whole = fitted(name, **params)
    assert (seen[0], resumed.curve) == (first_epoch, whole.curve)
    np.testing.assert_array_equal(resumed.score(simulated().X), whole.score(simulated().X))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_sweep_that_is_killed_in_mid_fit_ends_with_the_same_trials(tmp_path):
    trainer = {"callbacks": ["users_modules.Kill"]}
    net = NETWORK | {"params": {"max_epochs": 5}, "trainer": trainer, "search": {"dropout": [0.1, 0.4]}}
    study = study_of(net=net, mine=mine("Net", trainer) | {"search": {"lr": [0.01, 0.05]}})
    script = (
        "import json, sys, p300lit; from p300lit.training import epoch_rules; epoch_rules.LONG_FIT = 0; "
        "p300lit.run(json.loads(sys.argv[1]), workspace=sys.argv[2], workers=1, report=False)"
    )
    (tickets := tmp_path / "tickets").mkdir()
    environment = os.environ | {"P300LIT_TEST_KILLS": str(tickets), "PYTHONPATH": str(Path(__file__).parents[1])}
    for name in study["models"]:
        (tickets / "one").touch()
        alone = study | {"models": {name: study["models"][name]}}
        command = [sys.executable, "-c", script, json.dumps(alone), tmp_path / "killed"]
        forking.output_of(command, -signal.SIGKILL, env=environment)
    assert len(list((tmp_path / "killed").glob("fits/*/*.checkpoint.lightning.npz"))) == 2
    assert [row["auc"] for row in run(study, tmp_path / "killed")] == [
        row["auc"] for row in run(study, tmp_path / "calm")
    ]
    for name in study["models"]:
        assert finished_trials(tmp_path / "killed", f"s/{name}") == finished_trials(tmp_path / "calm", f"s/{name}")


def test_frozen_stays_frozen_whatever_the_module_does():
    model, epochs = spec("users_modules:Careless", max_epochs=2), simulated()
    start = train(model, epochs, *halves(epochs), 0)
    tuned = train(model, epochs, *halves(epochs)[::-1], 0, start=start, freeze=["norm"])
    for name, tensor in tuned.core.state_dict().items():
        assert torch.equal(tensor, start.core.state_dict()[name]) == ("norm" in name), name


def test_the_trainers_options_act(caplog):
    def moved(trainer):
        first, last = (
            fitted("eegnet", trainer, optimizer="sgd", momentum=0.0, weight_decay=0.0, max_epochs=n) for n in (1, 3)
        )
        return float((last.core.output.weight - first.core.output.weight).detach().norm())

    assert moved({"gradient_clip_val": 1e-3}) < 4 * 0.01 * 1e-3 < moved({})  # four steps of at most lr times that
    assert len(fitted("eegnet", {"callbacks": [STOP]}).curve) == 2
    monitor = {"class_path": "lightning.pytorch.callbacks.LearningRateMonitor"}
    assert fitted("eegnet", {"callbacks": [monitor]}).curve[0]["lr-Adam"] == pytest.approx(0.01)
    halved = fitted("eegnet", {"precision": "bf16-mixed", "gradient_clip_val": 1, "accumulate_grad_batches": 2})
    assert halved.core.output.weight.dtype == torch.float32
    fitted("eegnet", {"profiler": "simple", "deterministic": True}, max_epochs=1)
    assert "Profiler Report" in caplog.text
    assert not (torch.backends.cudnn.deterministic or torch.are_deterministic_algorithms_enabled())


def test_options_can_be_searched_and_no_decoder_names_a_callback(workspace):
    model = NETWORK | {"trainer": {"callbacks": [STOP]}, "search": {"trainer.gradient_clip_val": [1e-9, 1.0]}}
    run(study_of(m=model), workspace, {"models.m.params.optimizer": "sgd"})
    assert len({row["score"] for row in p300lit.trials("s", workspace=workspace)}) == 2
    assert "Stop" not in str(p300lit.winner("s", workspace=workspace).model.dump()[0])
    assert p300lit.best("s", workspace=workspace)["models"]["m"]["trainer"].keys() == {"callbacks", "gradient_clip_val"}
    assert len(StoredStudy(Workspace(workspace), "s").units("m")[0]["curve"]) == 2


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (NETWORK | {"trainer": {"devices": 2}}, r"models\.m\.trainer\.devices: the study sets 'devices' itself"),
        (NETWORK | {"search": {"trainer.logger": [True]}}, "the study sets 'logger' itself"),
        (NETWORK | {"trainer": {"gradient_clip": 1}}, "Did you mean 'gradient_clip_val'"),
        (NETWORK | {"trainer": {"max_epochs": 2}}, r"params\.max_epochs is stated too"),
        (NETWORK | {"trainer": {"callbacks": ["EarlyStoping"]}}, "Did you mean 'EarlyStopping'"),
        (NETWORK | {"trainer": {"callbacks": ["users_modules.Stop"]}}, "missing a required argument: 'after'"),
        (mine("Modern", {"callbacks": [STOP]}), r"is no Callback of lightning\.pytorch"),
        ({"kind": "blda", "trainer": {"gradient_clip_val": 1}}, "'blda' is no network"),
        (mine("Net", optimizer="adam"), "its constructor has no 'optimizer'"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(model, message, workspace):
    with pytest.raises(UserError, match=message):
        run(study_of(m=model), workspace)


@pytest.mark.parametrize("lacks", [True, False])
def test_bfloat16_warns_where_it_is_slow(lacks, workspace, monkeypatch, caplog):
    monkeypatch.setattr(devices, "lacks_bfloat16", lambda: lacks)
    run(study_of(m={"kind": "eegnet", "trainer": {"precision": "bf16-mixed", "max_epochs": 1}}), workspace)
    assert ("ten times slower" in caplog.text) == lacks


AUTOLOGGED = """
import json, sys, mlflow, p300lit
from sklearn.linear_model import LogisticRegression
mlflow.set_tracking_uri(f"sqlite:///{sys.argv[2]}/theirs.db")
mlflow.pytorch.autolog()
mlflow.sklearn.autolog(log_models=False)
p300lit.run(json.loads(sys.argv[1]), workspace=sys.argv[2], workers=1, report=False, fast=False)
p300lit.train([], model="xdawn-ts", source="simulated", subjects=1, runs=1, flashes=90)
def strays():
    runs = mlflow.search_runs(search_all_experiments=True, output_format="list")
    return [run for run in runs if "p300lit.key" not in run.data.tags]
assert not strays()
LogisticRegression().fit([[0], [1]], [0, 1])
assert len(strays()) == 1
"""


def test_inner_fits_are_invisible_to_autologging(tmp_path):
    study = study_of(net=NETWORK, xdawn="xdawn-ts", both={"kind": "ensemble", "params": {"members": ["blda", "svm"]}})
    command = [sys.executable, "-c", AUTOLOGGED, json.dumps(study), tmp_path]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr[-1500:]
    assert len(mlflow_runs(tmp_path, "s", f"sqlite:///{tmp_path}/theirs.db")) == 3


ELSEWHERE = """
import sys
sys.path = [folder for folder in sys.path if not folder.endswith(tuple(sys.argv[2:]))]
sys.meta_path = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
import mlflow, numpy as np
print(mlflow.pyfunc.load_model(sys.argv[1]).predict(np.ones((1, 10, 64)))[0], sys.modules["p300lit"].__file__)
"""


def test_a_logged_model_loads_where_neither_p300lit_nor_the_users_module_is(workspace, tmp_path):
    run(study_of(m=mine("Net")), workspace)
    (logged,) = mlflow_runs(workspace, "s")
    folder = Path(mlflow.artifacts.download_artifacts(f"{logged.info.artifact_uri}/model", dst_path=str(tmp_path)))
    requirements = (folder / "requirements.txt").read_text().split()
    assert f"torch=={torch.__version__.partition('+')[0]}" in requirements
    assert [line for line in requirements if line.startswith(("lightning=", "p300lit"))] == [
        f"lightning=={version('lightning')}"
    ]
    home = str(Path(p300lit.__file__).parents[1])
    command = [sys.executable, "-c", ELSEWHERE, folder, home]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert said.returncode == 0, said.stderr[-1500:]
    probability, origin = said.stdout.split()
    decoder = p300lit.winner("s", workspace=workspace, trust=True)
    assert float(probability) == pytest.approx(decoder.probability(decoder.score(np.ones((10, 64)))), abs=1e-5)
    assert "p300lit.zip" in origin
