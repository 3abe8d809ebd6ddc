import numpy as np
import pytest
import torch

from p300lit.data.epoching.epochs import Epochs, Geometry
from p300lit.data.settings import Steps
from p300lit.decoder.adaptation import Adapter, Statistics, far_channels
from p300lit.training.examples.scaler import Scaler

MIXING = np.random.default_rng(0).normal(size=(8, 3))


def session(seed, n=600):
    rng = np.random.default_rng(seed)
    return MIXING @ rng.normal(size=(n, 3, 16)) + 0.2 * rng.normal(size=(n, 8, 16))


TRAINING = Statistics.of(session(1))


def standardised(statistics, X):
    return statistics.whitening() @ statistics.scale(X)


def error(found, truth):
    return np.std((found - truth)[-200:]) / np.std(truth[-200:])


@pytest.mark.parametrize("scale", ["robust", "channel"])
def test_the_statistics_are_the_scalers(scale):
    X = session(1).astype(np.float32)
    epochs = Epochs.from_arrays(X, np.zeros(len(X)), Geometry(tuple("abcdefgh"), 16, 20, 0))
    scaler = Scaler.fit(Steps(scale=scale, whiten=True), epochs, np.arange(len(X)))
    parts, robust = (part[0] for part in (scaler.centre, scaler.spread, scaler.white)), scale == "robust"
    for statistics in (Statistics.of(X, robust=robust), Statistics.of_scaler(*parts, robust=robust)):
        assert np.allclose(standardised(statistics, X), scaler(torch.from_numpy(X)), atol=5e-3)


@pytest.mark.parametrize("whitened", [True, False])
def test_online_equals_batch_and_so_uses_only_the_past(whitened):
    X, online = 2 * session(2, 200), Adapter(TRAINING, whitened=whitened)
    one_by_one = np.concatenate([online(epoch[None]) for epoch in X])
    assert np.array_equal(one_by_one, Adapter(TRAINING, whitened=whitened)(X))


@pytest.mark.parametrize("gain", [0.01, 1, 100])
def test_new_gains_and_offsets_are_undone(gain):
    X = session(2, 1200)
    changed = gain * (np.linspace(0.6, 1.8, 8)[:, None] * X + 0.5)
    assert error(Adapter(TRAINING)(changed), standardised(TRAINING, X)) < 0.25
    assert error(Adapter(TRAINING, whitened=False)(changed), X) < 0.25


@pytest.mark.parametrize("size", [0, 13])
def test_a_broken_channel_is_named_and_repaired(size):
    X, broken, adapter = session(2), session(2), Adapter(TRAINING, whitened=False)
    broken[:, 3] = size * TRAINING.spread[3] * np.random.default_rng(3).normal(size=broken[:, 3].shape)
    assert far_channels(TRAINING, X) == {}
    assert far_channels(TRAINING, broken) == {3: pytest.approx(size, rel=0.05)}
    assert list(far_channels(TRAINING, broken[:60])) == [3]
    assert far_channels(TRAINING, 9 * X[:60]) == {}  # so short a stretch may be one artefact
    assert error(adapter(broken)[:, 3], X[:, 3]) < 0.5  # left flat it would be 1, and as scaled noise 1.4
    assert list(adapter.far) == [3]


def test_an_artefact_at_the_start_teaches_nothing():
    X = session(2, 270)
    X[:70] *= 15
    assert error(Adapter(TRAINING)(X), standardised(TRAINING, X)) < 0.05
