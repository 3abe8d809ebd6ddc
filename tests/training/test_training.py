import copy

import numpy as np
import pytest
import torch
from helpers import SMALL, halves, simulated, spec
from sklearn.metrics import log_loss, roc_auc_score

from p300lit import UserError
from p300lit.data.epoching.epochs import Epochs
from p300lit.models.augment import augment
from p300lit.models.recipe import Recipe
from p300lit.training import datamodule
from p300lit.training import epoch_rules as progress
from p300lit.training.hooks import Hooks, Stopped
from p300lit.training.train import train

EVERYTHING = {"shift": 0.03, "mixup": 0.3, "channel_dropout": 0.1, "average_weights": 0.7}


def test_early_stopping_restores_the_best_weights(fast):
    epochs = simulated(amplitude=3)
    rows, val = halves(epochs)
    model = train(spec("vareka-cnn", lr=0.02, dropout=0.0, patience=3, max_epochs=60), epochs, rows, val, 0)
    losses = [point["val_loss"] for point in model.curve]
    assert len(losses) == np.argmin(losses) + 4 < 60
    assert log_loss(epochs.y[val], 1 / (1 + np.exp(-model.score_rows(epochs, val)))) == pytest.approx(
        min(losses), abs=1e-4
    )


@pytest.mark.parametrize("params", [{}, {"optimizer": "adadelta", "l2": 0.001}, {"optimizer": "sgd"}, EVERYTHING])
def test_a_fit_goes_on_from_its_checkpoint_to_the_same_result(tmp_path, monkeypatch, params, fast):
    monkeypatch.setattr(progress, "LONG_FIT", 0)
    monkeypatch.setattr(progress, "MOST_WRITING", np.inf)
    epochs, path, seen = simulated(), tmp_path / "checkpoint.npz", []
    job = (spec("eegnet", max_epochs=6, patience=6, **params), epochs, *halves(epochs), 0)
    with pytest.raises(Stopped):
        train(*job, hooks=Hooks(lambda curve: len(curve) == 3, path))
    resumed, whole = train(*job, hooks=Hooks(lambda curve: seen.append(len(curve)), path)), train(*job)
    assert (seen, resumed.curve) == ([4, 5, 6], whole.curve)
    np.testing.assert_array_equal(resumed.score(epochs.X), whole.score(epochs.X))
    (written,) = tmp_path.iterdir()
    written.write_bytes(written.read_bytes()[:999])
    assert train(*job, hooks=Hooks(None, path)).curve == whole.curve


@pytest.mark.parametrize(
    ("kind", "frozen", "params"),
    [
        ("eegnet", ["spatial", "temporal"], {"weight_decay": 0.1, **EVERYTHING}),
        ("3d-2d3-l", ["conv3d"], {"filters": 4, "grid": 4}),
        ("vareka-cnn", ["conv"], {}),
    ],
)
def test_frozen_means_frozen(kind, frozen, params, fast):
    epochs, model_spec = simulated(), spec(kind, max_epochs=3, **params)
    source, target = halves(epochs)
    start = train(model_spec, epochs, source, source[:0], 0)
    before = copy.deepcopy(start.core.state_dict())
    tuned = train(model_spec, epochs, target, target[:0], 1, start=start, freeze=frozen)
    for name, tensor in tuned.core.state_dict().items():
        assert torch.equal(tensor, before[name]) == (name.split(".")[0] in frozen), name
    with pytest.raises(UserError, match=f"Did you mean '{frozen[0]}'"):
        train(model_spec, epochs, target, target[:0], 1, start=start, freeze=[frozen[0] + "x"])


def test_step_decay(fast):
    recipe = spec("ma-cnn").recipe
    assert [recipe.lr_factor(epoch) for epoch in (0, 39, 40, 60, 99)] == [1, 1, 0.5, 0.25, 0.125]
    epochs = simulated()
    rows = halves(epochs)[0]
    one, stalled = (
        train(spec("oclnn", max_epochs=n, lr_steps=[1], lr_gamma=1e-9), epochs, rows, rows[:0], 0) for n in (1, 3)
    )
    np.testing.assert_allclose(one.score(epochs.X), stalled.score(epochs.X), atol=1e-4)


def test_mixup_mixes_labels_as_it_mixes_epochs():
    y = torch.tensor([0.0, 1, 1, 0, 1, 0])
    x, mixed, _ = augment(y[:, None, None].expand(-1, 2, 9), y, None, Recipe(mixup=1.0, shift=0.02), 100)
    torch.testing.assert_close(x, mixed[:, None, None].expand(-1, 2, 9))
    assert not torch.equal(mixed, y)


def test_large_data_is_prepared_on_disk_with_the_same_result(monkeypatch):
    epochs = simulated()
    job = (spec("oclnn", {"scale": "epoch"}, max_epochs=2), epochs, *halves(epochs), 0)
    in_memory = train(*job)
    monkeypatch.setattr(datamodule, "_MOST_IN_MEMORY", 0)
    assert train(*job).curve == in_memory.curve
    plain = datamodule.EpochsDataModule(epochs, *halves(epochs))
    assert np.shares_memory(plain.train_part.x.numpy(), epochs.X)


@pytest.mark.parametrize(("kind", "frozen"), [("3d-2d3-l", ["conv3d", "conv2d"]), ("eegnet", ["spatial", "temporal"])])
def test_a_frozen_front_is_computed_once_to_the_same_result(kind, frozen, monkeypatch):
    epochs, model_spec, seen = simulated(), spec(kind, max_epochs=3, balance="none", **SMALL.get(kind, {})), []
    source, target = halves(epochs)
    start = train(model_spec, epochs, source, source[:0], 0)
    front = type(start.core.named_blocks()[frozen[0]])
    forward = front.forward
    monkeypatch.setattr(
        front, "forward", lambda self, x: seen.append(len(x) * (not self.weight.requires_grad)) or forward(self, x)
    )
    once = train(model_spec, epochs, target, target[:0], 1, start=start, freeze=frozen)
    assert len(target) <= sum(seen) <= len(target) + 2 + model_spec.recipe.batch_size  # one batch tries the compiler
    again = train(model_spec, epochs, target, target[:0], 1, start=start, freeze=frozen, hooks=Hooks(fast=False))
    assert sum(seen) > 4 * len(target)
    np.testing.assert_allclose(once.score(epochs.X), again.score(epochs.X), atol=2e-3)


def test_only_a_head_for_each_frame_can_tell_when_a_deflection_happens():
    rng, geometry = np.random.default_rng(0), simulated().geometry
    label, X = np.arange(200) % 2, rng.normal(0, 0.3, (200, 10, 64)).astype(np.float32)
    X[label == 0, :, 19:26] += 2
    X[label == 1, :, 38:45] += 2
    epochs, aucs = Epochs.from_arrays(X, label, geometry), {}
    rows, held = halves(epochs)
    for head in ("frames", "shared"):
        model = spec("2d3-1d", head=head, filters=4, grid=4, optimizer="adam", lr=0.003, max_epochs=4)
        aucs[head] = roc_auc_score(label[held], train(model, epochs, rows, rows[:0], 0).score_rows(epochs, held))
    assert aucs["frames"] > 0.98 and aucs["shared"] < 0.8
