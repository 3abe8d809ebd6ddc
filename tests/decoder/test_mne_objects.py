"""Every door that takes MNE objects matches channels by name, and checks the rate and the times."""

import mne
import numpy as np
import pytest
from helpers import simulated, simulated_raws
from sklearn.model_selection import cross_val_score

import p300lit


def as_mne(epochs, sfreq=None, tmin=0.0):
    info = mne.create_info(list(epochs.geometry.channels), sfreq or epochs.geometry.sfreq, "eeg")
    return mne.EpochsArray(epochs.X * 1e-6, info, tmin=tmin, verbose="error")


def reversed_channels(given):
    return given.copy().reorder_channels(given.ch_names[::-1])


@pytest.fixture(scope="module")
def decoder():
    return p300lit.train(simulated_raws(), model="shrinkage-lda")


@pytest.fixture(scope="module")
def classifier():
    return p300lit.Classifier("shrinkage-lda").fit(as_mne(simulated()), simulated().y)


@pytest.fixture(params=["classifier", "decoder", "session"])
def score(request, classifier, decoder):
    doors = {"classifier": classifier.decision_function, "decoder": decoder.score}
    return doors.get(request.param, lambda given: decoder.session().score(given))


def test_channels_are_matched_by_name(score):
    epochs = as_mne(simulated())
    respelled = reversed_channels(epochs).rename_channels(str.upper)
    np.testing.assert_allclose(score(respelled), score(simulated().X), atol=1e-4)
    with pytest.raises(p300lit.UserError, match="lacks the channels Cz"):
        score(epochs.copy().drop_channels("Cz"))
    epochs.info["bads"] = ["Pz"]
    with pytest.raises(ValueError, match="needs Pz, marked as bad"):
        score(epochs)


def test_another_rate_and_other_times_are_refused(score):
    with pytest.raises(p300lit.UserError, match="sampled at 100 Hz, but the model takes 80 Hz"):
        score(as_mne(simulated(), sfreq=100))
    with pytest.raises(p300lit.UserError, match=r"run from -0\.2 to"):
        score(as_mne(simulated(), tmin=-0.2))


def test_a_classifier_takes_lists_and_refuses_what_contradicts_it(classifier, caplog):
    epochs, y = as_mne(simulated()), simulated().y
    mixed = [epochs[:5], reversed_channels(epochs[5:9])]
    np.testing.assert_allclose(classifier.decision_function(mixed), classifier.decision_function(epochs[:9]))
    assert cross_val_score(p300lit.Classifier("blda"), epochs, y, cv=2, scoring="roc_auc").mean() > 0.7
    for stated, message in (({"sfreq": 100}, "sfreq is 100"), ({"tmin": -0.1}, r"tmin is -0\.1")):
        with pytest.raises(ValueError, match=message):
            p300lit.Classifier("blda", **stated).fit(epochs, y)
    assert "WARNING" not in caplog.text
    p300lit.Classifier("blda", sfreq=80).fit(simulated().X, y).predict(epochs)
    assert "taken to start at the flash" in caplog.text
    assert "channels are taken in their order" in caplog.text


def test_a_raw_as_a_buffer(decoder):
    raw = simulated_raws()["s1"][0].crop(tmax=5)
    wanted = decoder.score_raw(raw.get_data() * 1e6, 300, 128)
    assert decoder.score_raw(reversed_channels(raw), 300, 128) == pytest.approx(wanted)
    with pytest.raises(p300lit.UserError, match="sampled at 128 Hz, but sfreq is 256"):
        decoder.score_raw(raw, 300, 256)


def test_epochs_with_labels_keep_what_they_know_of_themselves():
    epochs, settings = simulated(), {"band": None, "window": [0, 0.5]}
    read = p300lit.read((reversed_channels(as_mne(epochs, tmin=-0.2)), epochs.y), settings)
    assert read.geometry.channels == epochs.geometry.channels[::-1]
    np.testing.assert_allclose(read.X[:, ::-1], epochs.X[..., 16:56], atol=1e-3)
    np.testing.assert_array_equal(read.y, epochs.y)


def test_the_lightning_classes_say_what_they_take():
    epochs = as_mne(simulated())
    for door in (p300lit.EpochsDataModule.split, lambda given: p300lit.NetworkModule("eegnet", given)):
        with pytest.raises(p300lit.UserError, match=r"epochs from p300lit\.read"):
            door(epochs)
