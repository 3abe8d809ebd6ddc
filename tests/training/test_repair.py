"""Repairing failing electrodes in single epochs. The data are simulated."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import halves, simulated, spec

from p300lit.data.settings import Steps
from p300lit.training.examples.repair import Repair, most_repairs
from p300lit.training.examples.scaler import Scaler
from p300lit.training.train import train
from p300lit.training.trained import Trained


def mixed(count, n_chans=8, seed=0):
    """Three sources that reach all channels, with a little noise of each channel's own."""
    mixing, rng = np.random.default_rng(9).normal(size=(n_chans, 3)), np.random.default_rng(seed)
    return (5 * mixing @ rng.normal(size=(count, 3, 64)) + rng.normal(size=(count, n_chans, 64))).astype(np.float32)


def loose(X, channels):
    X = X.copy()
    X[:, channels] += 40 * np.sin(np.arange(X[:, channels].size) / 17).reshape(X[:, channels].shape)
    return X


def test_sound_epochs_stay_as_they_are():
    repaired, replaced = Repair.learn(mixed(200))(mixed(500, seed=1))
    assert not replaced.any()
    np.testing.assert_array_equal(repaired, mixed(500, seed=1))


def test_a_louder_session_is_no_fault():
    assert not Repair.learn(mixed(200))(6 * mixed(100, seed=1))[1].any()


@pytest.mark.parametrize(("flat", "noisy"), [([2], []), ([], [5]), ([0], [7])])
def test_a_failing_electrode_becomes_its_least_squares_prediction(flat, noisy):
    training, sound = mixed(300), mixed(50, seed=1)
    X, broken = loose(sound, noisy), flat + noisy
    X[:, flat] = 3
    repaired, replaced = Repair.learn(training)(X)
    assert (replaced == np.isin(range(8), broken)).all()
    values = training.swapaxes(0, 1).reshape(8, -1)
    weights = np.linalg.lstsq(np.delete(values, broken, 0).T, values[broken].T)[0].T
    expected = weights @ np.delete(sound, broken, 1)
    assert (repaired[:, broken] - expected).std() < 0.05 * expected.std()
    np.testing.assert_allclose(np.delete(repaired, broken, 1), np.delete(sound, broken, 1), atol=1e-3)


def test_a_fault_that_an_average_reference_spreads_is_taken_from_all_channels():
    def averaged(X):
        return X - X.mean(axis=1, keepdims=True)

    sound = mixed(50, seed=1)
    repaired, replaced = Repair.learn(averaged(mixed(300)))(averaged(loose(sound, [3])))
    assert (replaced == (np.arange(8) == 3)).all()
    assert np.delete(repaired - averaged(sound), 3, 1).std() < 0.3  # the fault adds 3.5 to each


def test_faults_in_training_teach_nothing_and_a_dead_electrode_stays_dead():
    training = np.r_[mixed(200), 5 * loose(mixed(40, seed=2), [1])]
    training[:, 6] = 0
    repaired, replaced = Repair.learn(training)(loose(mixed(50, seed=1), [1]))
    assert (replaced == (np.arange(8) == 1)).all()
    np.testing.assert_allclose(repaired[:, 6], 0, atol=1e-6)


def test_no_more_than_the_stated_number_is_replaced():
    assert [most_repairs(n) for n in (1, 2, 3, 4, 8, 32, 64)] == [0, 0, 1, 1, 2, 4, 8]
    X = mixed(10, seed=1)
    X[:, :4] = 0
    assert (Repair.learn(mixed(200))(X)[1].sum(axis=1) == 2).all()


@pytest.mark.parametrize("steps", [{}, {"scale": "robust", "whiten": True}, {"scale": "channel", "ica": True}])
def test_a_score_depends_on_its_epoch_alone_and_outlasts_storing(steps):
    epochs = simulated(subjects=2)
    model = train(
        spec("shrinkage-lda", steps | {"repair": True}), epochs, np.arange(0, len(epochs), 2), np.arange(0), 0
    )
    X, subjects = epochs.X[1::40].copy(), epochs.events["subject"].to_numpy()[1::40]
    X[::2, 3] = 0
    assert model.scaler.repaired(X, model.scaler.sets_of(subjects))[1][::2, 3].all()
    singly = [model.score(X[[i]], subjects[[i]])[0] for i in range(len(X))]
    np.testing.assert_allclose(Trained.restore(*model.dump()).score(X, subjects), singly, atol=1e-4)


def test_only_training_rows_are_learnt_from():
    epochs, steps = simulated(), Steps(repair=True, scale="robust", whiten=True)
    rows, others = halves(epochs)
    X = epochs.X.copy()
    X[others] *= 7
    usual, changed = (Scaler.fit(steps, one, rows).arrays() for one in (epochs, replace(epochs, X=X)))
    assert "repair0/whiten" in usual
    assert all(np.array_equal(usual[name], changed[name]) for name in usual)


def test_fine_tuning_keeps_the_scaling_and_repairs_by_its_own_rows():
    model, epochs = spec("prior-lda", {"repair": True, "scale": "robust"}), simulated()
    rows, others = halves(epochs)
    start = train(model, replace(epochs, X=3 * epochs.X), rows, rows[:0], 0)
    tuned = train(model, epochs, others, rows[:0], 0, start=start)
    np.testing.assert_array_equal(tuned.scaler.spread, start.scaler.spread)
    np.testing.assert_allclose(start.scaler.repairs[0].spread / tuned.scaler.repairs[0].spread, 3, rtol=0.3)
