"""The accelerator trains every built-in network as Lightning does, and gives way where it cannot."""

import os
import subprocess
import sys

import pytest
import torch
import yaml
from helpers import NETWORK, NETWORKS, SMALL, SWEEP, changed, halves, mlflow_runs, run, simulated, spec

from p300lit.models.kinds import schema_of
from p300lit.training.hooks import Hooks
from p300lit.training.train import train

# Adam turns the rounding of a gradient that should be zero into a whole step, so weights are compared under SGD.
STEPS = {"optimizer": "sgd", "lr": 0.01, "max_epochs": 2, "batch_size": 25, "patience": 2, "balance": "weights"}
EVERYTHING = {"shift": 0.03, "mixup": 0.3, "channel_dropout": 0.1, "average_weights": 0.7, "l2": 0.01, "cosine": True}


def on_both_paths(kind, frozen=(), **params):
    no_dropout = {"dropout": 0.0} if "dropout" in schema_of(kind).model_fields else {}
    model = spec(kind, {"scale": "robust"}, **SMALL.get(kind, {}) | STEPS | no_dropout | params)
    epochs = simulated(flashes=48)
    start = train(model, epochs, *halves(epochs)[::-1], 1) if frozen else None
    fits = [
        train(model, epochs, *halves(epochs), 0, start=start, freeze=frozen, hooks=Hooks(fast=fast))
        for fast in (True, False)
    ]
    assert [fit.trained_by for fit in fits] == ["accelerator", "lightning"]
    assert fits[0].curve == [pytest.approx(point, abs=2e-3) for point in fits[1].curve]
    return fits


@pytest.mark.parametrize(
    ("kind", "frozen", "params"),
    [
        *((kind, (), {}) for kind in NETWORKS),
        *((kind, (), EVERYTHING) for kind in ("eegnet", "vareka-cnn", "oclnn", "2d3-l")),
        ("vareka-cnn", (), {"batch_norm": False, "pool_size": 2}),
        *((kind, (), {"dropout": 0.3}) for kind in ("vareka-cnn", "cnn-lstm", "snn", "oclnn")),
        ("cnn-lstm", ("conv",), {}),
        ("eegnet", ("spatial", "temporal"), {}),
        ("3d-2d3-l", ("conv3d",), {}),
        ("3d-2d3-l", (), {"grid": 5, "pooling": "avg", "activation": "elu", "dropout": 0.3}),
        ("3d-2d3-l", (), {"filters_3d": 5, "filters": 7, "frames": 7, "batch_size": 9}),  # no whole groups or blocks
        ("3d-2d3-l", ("conv2d",), {"activation": "elu"}),
        ("3d-2d3-l", ("conv3d",), {"filters": 18}),  # too wide for the compiled loops
    ],
)
def test_the_weights_agree_to_rounding_after_several_steps(kind, frozen, params):
    fast, plain = on_both_paths(kind, frozen, **params)
    torch.testing.assert_close(fast.core.state_dict(), plain.core.state_dict(), rtol=1e-3, atol=2e-5)


@pytest.mark.parametrize("optimizer", ["adam", "adamw", "adadelta"])
def test_the_other_optimisers_give_the_same_scores(optimizer):
    fast, plain = on_both_paths("eegnet", optimizer=optimizer, weight_decay=0.1, dropout=0.25, lr_steps=[1])
    assert fast.score(simulated().X) == pytest.approx(plain.score(simulated().X), abs=1e-3)


def trainers(workspace):
    return {(one.data.tags["model"], one.data.tags["trained_by"]) for one in mlflow_runs(workspace, "s")}


def test_each_run_says_what_trained_it(new_workspace, cli, tmp_path):
    models = SWEEP["models"] | {"clipped": NETWORK | {"trainer": {"gradient_clip_val": 1}}}
    study = changed(SWEEP, models=models, protocol={"repeats": 1}, sweep={"trials": 2})
    run(study, usual := new_workspace())
    assert trainers(usual) == {("lda", "estimator"), ("net", "accelerator"), ("clipped", "lightning")}
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(study))
    cli("run", "s.yaml", "--no-fast", "--no-report", "--workers", 2, "--workspace", plain := new_workspace())
    assert trainers(plain) == {("lda", "estimator"), ("net", "lightning"), ("clipped", "lightning")}


def test_without_numba_it_gives_way_with_one_warning(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('no LLVM here')")
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(changed(SWEEP, models={"net": NETWORK})))
    command = [sys.executable, "-m", "p300lit", "run", "s.yaml", "--no-report", "--workers", "2"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    ended = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert ended.stderr.count("The compiled loops do not work here (ImportError: no LLVM here)") == 1
    assert trainers(tmp_path / "mlruns") == {("net", "lightning")}
