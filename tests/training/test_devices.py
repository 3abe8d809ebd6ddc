"""Choosing the device. The GPUs here are mocks, on which nothing is computed."""

import os
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from helpers import NETWORK, SWEEP, changed, run, simulated, simulated_raws, spec
from sklearn.linear_model import LogisticRegression
from users_models import Net

import p300lit
from p300lit.errors import RetryableError
from p300lit.models import devices
from p300lit.models.devices import training_on
from p300lit.training.fits import Fit
from p300lit.training.train import train_alone


class Placed(Net):
    def __init__(self, n_chans, n_times, device=None):
        super().__init__(n_chans, 2, n_times)
        self.to(device)


class Boosted(LogisticRegression):
    def __init__(self, device="gpu:1"):
        self.device = device


@contextmanager
def machine_with(*gpus):
    """Yields the accelerators that Lightning is asked for."""
    asked, real = [], pl.Trainer

    def trainer(accelerator, **options):
        asked.append(accelerator)
        return real(accelerator="cpu", **options)

    with (
        patch.object(devices, "local_devices", lambda: ["cpu", *gpus]),
        patch.object(pl, "Trainer", trainer),
        patch.dict(os.environ, P300LIT_FAST="0"),
    ):
        yield asked


def key(kind, **params):
    return Fit("data", spec(kind, **params), np.arange(4), np.arange(4, 6), 0).key


@pytest.mark.parametrize(
    ("kind", "pinned"), [("cnn-lstm", "6af2e2608f1e344eb32e34a3"), ("ensemble", "fa2d3c7ce4b797a712f04ff3")]
)
def test_only_a_gpu_changes_a_key(kind, pinned):
    with machine_with("mps"):
        assert key(kind) == key(kind, **{"device": "cpu"} if kind != "ensemble" else {})
        on_cpu = key(kind)
        with training_on("mps"):
            on_mps = key(kind)
    with machine_with("cuda"):
        assert len({key(kind), on_mps, on_cpu}) == 3
        with training_on("cpu"):
            assert key(kind) == on_cpu == pinned


def test_the_parameter_goes_before_the_flag_and_that_before_the_environment(monkeypatch):
    monkeypatch.setenv("P300LIT_DEVICE", "mps")
    with machine_with("cuda", "mps"):
        assert spec("oclnn").device == "mps"
        with training_on("cpu"):
            assert (spec("oclnn").device, spec("oclnn", device="cuda").device) == ("cpu", "cuda")


def test_an_absent_device_is_refused(monkeypatch):
    with machine_with():
        with pytest.raises(p300lit.UserError, match="device: The device 'cuda' is not available on this machine"):
            spec("oclnn", device="cuda")
        monkeypatch.setenv("P300LIT_DEVICE", "cdua")
        with pytest.raises(p300lit.UserError, match=r"P300LIT_DEVICE: .*Did you mean 'cuda'"):
            spec("oclnn")


def test_on_a_cluster_the_workers_hardware_decides():
    with machine_with("cuda"), training_on(None, ["cpu"]):
        assert spec("oclnn").device == "cpu"
        with pytest.raises(p300lit.UserError, match="every Dask worker"):
            spec("oclnn", device="cuda")
    with machine_with(), training_on(None, ["cpu", "cuda"]):
        model = spec("oclnn")
        with pytest.raises(RetryableError, match="A worker lacks the device 'cuda'"):
            train_alone(model, simulated(flashes=60), np.arange(60), 0)


@pytest.mark.parametrize("kind", ["ensemble", f"{__name__}:Placed"])
def test_a_decoder_from_a_gpu_opens_and_goes_on_without_one(tmp_path, kind):
    raws, short = simulated_raws(flashes=60), {"max_epochs": 1}
    params = {"members": [{"kind": "ccnn", "params": short, "finetune": short}]} if kind == "ensemble" else short
    with machine_with("cuda") as asked:
        (made := p300lit.train(raws, model=kind, params=params, workers=1)).save(tmp_path / "gpu.p300")
    assert set(asked) == {"cuda"}
    with machine_with("mps") as asked:
        opened = p300lit.Decoder.load(tmp_path / "gpu.p300", trust=True)
        assert opened.predict(raws).equals(made.predict(raws))
        tuned = opened.model.spec.for_finetuning({})
        for model, start in ((tuned, opened.model), (opened.model.spec.on_device_of(tuned), None)):
            train_alone(model, p300lit.read(raws, opened.epoching.plain()), np.arange(60), 0, start)
    assert set(asked) == {"cpu"}


def test_a_device_argument_of_a_users_class_stays_in_its_spec():
    with machine_with():
        assert "device" not in spec(f"{__name__}:Placed").params
        assert spec(f"{__name__}:Placed", device="cpu").params["device"] == "cpu"
        assert spec(f"{__name__}:Boosted").params == {"balance": "none"}
        assert spec(f"{__name__}:Boosted", device="cuda").all_params["device"] == "cuda"


def test_a_study_keeps_the_results_of_two_devices_apart(workspace, cli):
    study = changed(SWEEP, models={"net": NETWORK}, data={"subjects": 1, "flashes": 60}, protocol={"repeats": 1})
    with machine_with("cuda") as asked:
        for device in ("cpu", None, "cpu"):
            run(study, workspace, device=device)
        p300lit.winner("s", workspace=workspace)
        on_gpu = p300lit.train(simulated_raws(flashes=60), model="oclnn", params={"max_epochs": 1}, workers=1)
    assert asked[:3] == ["cpu", "cuda", "cuda"]
    with machine_with():
        p300lit.train(simulated_raws(flashes=60), params={"max_epochs": 1}, pretrain=on_gpu)
        assert "'cuda' is not available" in cli("run", "quickstart", "--device", "cuda", code=2).stderr


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_fit_leaves_the_callers_gpu_generator_alone(device):
    before = torch.cuda.get_rng_state()
    train_alone(spec("eegnet", max_epochs=1, device=device), simulated(), np.arange(100), 0)
    assert torch.equal(torch.cuda.get_rng_state(), before)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_a_module_that_is_resumed_on_a_gpu_draws_the_same_dropout_masks(tmp_path):
    def fitted(epochs, seed, checkpoint=None):
        torch.manual_seed(seed)
        module = p300lit.NetworkModule("eegnet", simulated(), {"filters": 2})
        options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = pl.Trainer(accelerator="cuda", devices=1, max_epochs=epochs, **options)
        trainer.fit(module, p300lit.EpochsDataModule.split(simulated()), ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return torch.cuda.get_rng_state()

    fitted(1, 0)
    assert torch.equal(fitted(2, 1, tmp_path / "1.ckpt"), fitted(2, 0))
