"""What a Lightning user does with our module and DataModule in a script. The data are simulated."""

import json
import pickle
import subprocess
import sys

import lightning
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import users_modules
from helpers import NETWORK, run, simulated, simulated_raws
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.tuner import Tuner
from sklearn.metrics import roc_auc_score
from torch.utils.data import DataLoader

import p300lit
from p300lit import Decoder, EpochsDataModule, NetworkModule, UserError

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
HOLDOUT = {"kind": "holdout", "test": {"run": 2}}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(module, data, epochs=3, **options):
    trainer = pl.Trainer(max_epochs=epochs, **QUIET | options)
    trainer.fit(module, data)
    return trainer


@pytest.mark.parametrize("name", ["Net", "Modern", "Manual"])
def test_network_module_trains_a_users_module_by_its_steps(name):
    epochs = simulated(amplitude=40)
    data = EpochsDataModule.split(epochs, HOLDOUT)
    module = NetworkModule(f"users_modules:{name}", epochs, {"lr": 0.01, "inverted": True})
    trainer = fit(module, data)
    assert trainer.callback_metrics["rate"] == pytest.approx(0.01)
    assert trainer.test(module, data, verbose=False)[0]["test_auc"] < 0.3
    trainer.save_checkpoint("a.ckpt")
    torch.testing.assert_close(NetworkModule.load_from_checkpoint("a.ckpt").state_dict(), module.state_dict())


def test_the_loaders_are_torchs_and_several_can_validate():
    data, module = EpochsDataModule.split(simulated(), HOLDOUT), NetworkModule("eegnet", simulated())
    loaders = [data.train_dataloader(), data.val_dataloader(), data.test_dataloader(), data.predict_dataloader()]
    assert {type(loader) for loader in loaders} == {DataLoader}
    trainer = pl.Trainer(max_epochs=2, **QUIET)
    trainer.fit(module, loaders[0], loaders[1:3])
    scores = torch.cat(trainer.predict(module, data))
    tested = roc_auc_score(simulated().y[data.test_rows], scores)
    assert trainer.validate(module, loaders[1:3], verbose=False)[1]["val_auc/dataloader_idx_1"] == pytest.approx(tested)


@pytest.mark.parametrize("kind", ["eegnet", "users_modules:Net"])
def test_the_rate_that_the_tuner_finds_is_used(kind):
    data, module = EpochsDataModule.split(simulated()), NetworkModule(kind, simulated())
    trainer = pl.Trainer(max_epochs=6, **QUIET)
    found = Tuner(trainer).lr_find(module, data, num_training=30, early_stop_threshold=None).suggestion()
    trainer.fit(module, data)
    group = trainer.optimizers[0].param_groups[0]
    assert group.get("initial_lr", group["lr"]) == found == module.hparams["params"]["lr"]


def test_clipping_goes_with_mixed_precision():
    module = NetworkModule("eegnet", simulated())
    trainer = fit(module, EpochsDataModule.split(simulated()), 1, precision="bf16-mixed", gradient_clip_val=1)
    assert trainer.callback_metrics["train_loss"].isfinite()


def test_only_what_the_module_uses_is_recorded(caplog):
    module = NetworkModule("eegnet", simulated(), {"filters": 2, "batch_size": 4})
    assert {"filters", "lr"} <= module.hparams["params"].keys()
    assert not {"batch_size", "max_epochs", "patience", "balance"} & module.hparams["params"].keys()
    assert "does not use batch_size" in caplog.text
    assert module.network.hparams.filters == 2
    assert len(pickle.dumps(dict(module.hparams))) < 2000


def test_a_trainer_of_the_other_package_takes_the_data_and_says_why_not_the_network():
    data = EpochsDataModule.split(simulated(), pairs=True)
    with pytest.raises(UserError, match="modules of pytorch_lightning, and this Trainer is of lightning"):
        lightning.Trainer(**QUIET).fit(NetworkModule("eegnet", simulated()), data)
    trainer = lightning.Trainer(max_epochs=1, **QUIET)
    trainer.fit(users_modules.Modern(10, 64), data)
    assert trainer.global_step == 5


def test_lightning_cli_builds_both_from_a_path(monkeypatch):
    simulated_raws()["s1"][0].save("a_raw.fif", verbose="error")
    monkeypatch.setattr(sys, "argv", ["cli"])
    words = ["--model.kind=eegnet", "--model.epochs=a_raw.fif", "--data.epochs=a_raw.fif", "--data.batch_size=16"]
    words += ['--data.preprocess={"band": [1, 12]}', '--data.protocol={"kind": "chronological", "balance": "none"}']
    cli = LightningCLI(NetworkModule, EpochsDataModule, args=["fit", *words, "--trainer.max_epochs=1"])
    assert (len(cli.datamodule.train_rows), cli.trainer.global_step) == (84, 6)
    loaded = NetworkModule.load_from_checkpoint(cli.trainer.checkpoint_callback.best_model_path)
    assert loaded.filtering["band"] == [1, 12]


DDP = """
import json, pytorch_lightning as pl, p300lit

class Note(pl.Callback):
    numbers = []
    def on_train_batch_start(self, trainer, module, batch, index):
        self.numbers += batch[3].tolist()
    def on_train_end(self, trainer, module):
        weights = [weight.sum().item() for weight in module.parameters()]
        with open(f"{trainer.global_rank}.json", "w") as file:
            json.dump([self.numbers, weights, trainer.callback_metrics["val_auc"].item()], file)

epochs = p300lit.read([], source="simulated", subjects=1, runs=1, flashes=120)
data = p300lit.EpochsDataModule(epochs, range(85), range(85, 120), batch_size=16)
options = dict(accelerator="cpu", devices=2, strategy="ddp", logger=False, enable_checkpointing=False)
pl.Trainer(max_epochs=1, callbacks=[Note()], **options).fit(p300lit.NetworkModule("eegnet", epochs), data)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs gloo")
def test_two_ranks_see_disjoint_rows_and_end_with_equal_weights(tmp_path):
    (tmp_path / "ddp.py").write_text(DDP)
    subprocess.run([sys.executable, "ddp.py"], check=True, capture_output=True, timeout=300)
    (rows, *ends), (other_rows, *other_ends) = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert len(rows) == len(other_rows) == 42
    assert len({*rows, *other_rows}) == 84
    assert ends == other_ends


@pytest.mark.parametrize("name", ["Net", "Modern", "Forgetful"])
def test_a_decoder_from_ones_own_module(name):
    raws, data = simulated_raws()["s1"], EpochsDataModule.split(simulated(), HOLDOUT, pairs=True)
    module = getattr(users_modules, name)(10, 64).eval()
    Decoder.from_network(module, data).save("a.p300")
    theirs = torch.cat([module(x) for x, _ in data.test_dataloader()]).detach()
    scores = Decoder.load("a.p300", trust=True).predict(raws[1])["score"]
    np.testing.assert_allclose(scores, theirs[:, -1] - theirs[:, :-1].sum(1), atol=1e-4)


def test_a_module_that_cannot_be_built_again_makes_no_decoder():
    with pytest.raises(UserError, match="gives other scores"):
        Decoder.from_network(users_modules.Forgetful(10, 64, gain=3), EpochsDataModule.split(simulated()))


def test_from_a_script_to_a_study_and_back(workspace, cli):
    raws = simulated_raws(subjects=2)
    theirs = EpochsDataModule.pretraining(p300lit.read(raws["s1"], {"band": [0.5, 12]}))
    pretrained = NetworkModule("eegnet", theirs.epochs, {"filters": 2})
    fit(pretrained, theirs).save_checkpoint("first.ckpt")
    model = {"kind": "eegnet", "transfer": {"pretrained": "first.ckpt", "freeze": ["spatial"]}}
    study = {"name": "s", "protocol": HOLDOUT, "sweep": {"sampler": "grid"}}
    study["models"] = {"m": model | {"params": {"max_epochs": 2}, "search": {"lr": [0.001, 0.01]}}}
    run(study, workspace, recordings={"s2": raws["s2"]})
    with pytest.raises(UserError, match="has learnt from the recordings of 1"):
        run(study, workspace, recordings=raws["s1"])

    cli("train", "--study", "s", "--workspace", workspace, "--out", "a.p300")
    cli("export", "a.p300", "--out", "second.ckpt")
    module = NetworkModule.load_from_checkpoint("second.ckpt", weights_only=True).eval()
    assert torch.equal(module.blocks["spatial"].weight, pretrained.blocks["spatial"].weight)
    epochs = p300lit.read(raws["s2"][1], module.filtering)
    data = EpochsDataModule(epochs, range(len(epochs)), scaler=module.scaler)
    scores = torch.cat(pl.Trainer(**QUIET).predict(module, data))
    np.testing.assert_allclose(scores, Decoder.load("a.p300").predict(raws["s2"][1])["score"], atol=1e-4)
    assert fit(module.train(), data, 1).global_step == 4


def test_a_checkpoint_of_ones_own_module_starts_a_study(workspace):
    module = users_modules.Net(10, 64, lr=0.02)
    fit(module, EpochsDataModule.split(simulated(), pairs=True)).save_checkpoint("mine.ckpt")
    model = {"kind": "users_modules:Net", "transfer": {"pretrained": "mine.ckpt", "freeze": ["norm"]}}
    study = {"name": "s", "data": {"subjects": 1}, "protocol": {"kind": "holdout"}, "models": {"m": model}}
    run(study, workspace, {"models.m.params.max_epochs": 1})
    tuned = p300lit.winner("s", workspace=workspace, trust=True).model
    torch.testing.assert_close(tuned.core.module.norm.state_dict(), module.norm.state_dict(), rtol=0, atol=0)
    assert tuned.core.module.hparams.lr == 0.02
    assert tuned.scaler.spread.min() > 2  # it was learnt from the study's flashes, in µV
    for overrides, message in (
        ({"protocol.calibration": [0]}, "lacks its scaling"),
        ({"preprocess.sfreq": 64}, "its weights do not fit"),
    ):
        with pytest.raises(UserError, match=message):
            run(study, workspace, overrides)


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


def test_a_checkpoint_is_never_unpickled(workspace, tmp_path):
    torch.save({"state_dict": {}, "callbacks": Trap()}, "trap.ckpt")
    (tmp_path / "cut.ckpt").write_bytes((tmp_path / "trap.ckpt").read_bytes()[:200])
    for name, message in (("trap.ckpt", "never unpickled"), ("cut.ckpt", "damaged")):
        with pytest.raises(UserError, match=message):
            run({"models": {"m": NETWORK | {"transfer": {"pretrained": name}}}}, workspace)
    assert not (tmp_path / "sprung").exists()
