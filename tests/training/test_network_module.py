"""The networks and the DataModule under a stock Trainer. The data are simulated."""

import re
import signal
import sys
from pathlib import Path

import forking
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from helpers import NETWORKS, SMALL, simulated, simulated_raws
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit import Decoder, EpochsDataModule, NetworkModule, UserError

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
KILLER = """
import os, signal, pytorch_lightning as pl
stock = pl.Trainer.fit
class Kill(pl.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if module.frozen and trainer.current_epoch == 2:
            os.kill(os.getpid(), signal.SIGKILL)
pl.Trainer.fit = lambda self, *a, **k: self.callbacks.append(Kill()) or stock(self, *a, **k)
"""


@pytest.mark.parametrize("kind", NETWORKS)
def test_every_network_trains_and_comes_back_from_its_checkpoint(kind, tmp_path):
    epochs = simulated(flashes=24)
    data, network = EpochsDataModule.split(epochs), NetworkModule(kind, epochs, SMALL.get(kind))
    trainer = pl.Trainer(max_epochs=1, num_sanity_val_steps=0, **QUIET)
    trainer.fit(network, data)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    loaded, x = (
        NetworkModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True),
        next(iter(data.test_dataloader()))[0],
    )
    torch.testing.assert_close(loaded.eval()(x), network.eval()(x), rtol=0, atol=0)


def test_the_splits_are_the_protocols():
    epochs = simulated(subjects=3)
    subject, data = epochs.events["subject"].to_numpy(), EpochsDataModule.split(epochs)
    parts = data.train_rows, data.val_rows, data.test_rows
    assert sorted(np.concatenate(parts)) == list(range(720))
    assert [len(part) for part in parts] == pytest.approx([405, 135, 180], abs=1)
    sources = EpochsDataModule.pretraining(epochs, "s2")
    assert set(subject[np.r_[sources.train_rows, sources.val_rows]]) == {"s1", "s3"}
    own = EpochsDataModule.split(epochs, {"kind": "holdout", "test": {"run": 2}, "calibration": [60]}, subject="s2")
    assert sorted(np.r_[own.train_rows, own.val_rows]) == list(range(240, 300))
    assert list(own.test_rows) == list(range(360, 480))
    with pytest.raises(UserError, match="no test flashes"):
        sources.test_dataloader()


def test_the_decoder_scores_as_the_trainer_tested():
    raws = simulated_raws()["s1"]
    epochs = p300lit.read(raws, {"band": [0.5, 12], "reference": "average"})
    data = EpochsDataModule.split(epochs, {"kind": "holdout", "test": {"run": 2}})
    network, trainer = NetworkModule("eegnet", epochs, {"filters": 2, "shift": 0.02}), pl.Trainer(max_epochs=4, **QUIET)
    trainer.fit(network, data)
    (tested,), decoder = trainer.test(network, data, verbose=False), Decoder.from_network(network, data)
    table = decoder.predict(raws[1])
    assert tested["test_auc"] == pytest.approx(roc_auc_score(table["label"], table["score"]), abs=1e-3)
    assert decoder.estimate["auc"] == pytest.approx(tested["test_auc"], abs=1e-3)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_the_manuals_script_is_killed_and_resumed(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "lightning.md").read_text("utf-8")
    script = re.search(r"(?ms)^```python\n(import.*?)^```", page)[1]
    raws = simulated_raws(subjects=2, flashes=96)
    for place in ("calm", "killed"):
        for folder, subject in (("eeg", 1), ("others", 2)):
            (tmp_path / place / folder).mkdir(parents=True)
            for run, raw in enumerate(raws[f"s{subject}"], 1):
                raw.save(tmp_path / place / folder / f"sub-0{subject}_run-{run}_raw.fif", verbose="error")
    forking.output_of([sys.executable, "-c", KILLER + script], -signal.SIGKILL, cwd=tmp_path / "killed")
    assert torch.load(tmp_path / "killed/tuned/last.ckpt")["epoch"] == 1
    ends = {}
    for place in ("calm", "killed"):
        monkeypatch.chdir(tmp_path / place)
        exec(script, {})
        ends[place] = NetworkModule.load_from_checkpoint("tuned/last.ckpt")
    pretrained = NetworkModule.load_from_checkpoint("pretrained/last.ckpt").state_dict()
    torch.testing.assert_close(ends["killed"].state_dict(), ends["calm"].state_dict(), rtol=1e-4, atol=1e-5)
    for name, weight in ends["killed"].named_parameters():
        assert torch.equal(weight, pretrained[name]) == ("conv3d" in name) == (not weight.requires_grad), name
    assert [subject for _, subject in Decoder.load("me.p300").origin.seen].count("02") == 2
