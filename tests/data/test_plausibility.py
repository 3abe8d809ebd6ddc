"""Planted faults are warned of, and sound recordings are not."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest

import p300lit
from p300lit.data.description import plausibility
from p300lit.data.description.plausibility import separation
from p300lit.data.description.summary import describe
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.readers.datasets.simulate import simulate
from p300lit.data.readers.sources import find_items
from p300lit.data.settings import Data, Preprocess

BEFORE, LATE, LEAK = "before the flash", "far less in the first", "the channel AFz alone"


def dataset(folder, fault=None, **options):
    """The data, with `fault` applied to each recording as it is read."""
    data = Data(**options)

    def faulty(item):
        return replace(item, load=lambda: (fault(recording) or recording for recording in item.load()))

    return Dataset([faulty(item) if fault else item for item in find_items(data)], data, folder)


def shift(seconds):
    def fault(recording):
        recording.events["sample"] += round(seconds * recording.sfreq)

    return fault


def leak(noise, name="AFz"):
    """The first channel becomes a pulse at each target, with this much of its own signal left on it."""

    def fault(recording):
        events, line = recording.events, noise * recording.signal[0].astype(float)
        size = np.median(np.abs(np.diff(recording.signal[0][:: int(recording.sfreq // 10)].astype(float))))
        for sample in events["sample"][events["label"] == 1 if "label" in events else events["name"] == "Target"]:
            line[sample : sample + round(0.07 * recording.sfreq)] += 20 * size
        recording.signal = np.concatenate([line[None], recording.signal[1:]])
        recording.channels = [name, *(recording.channels or [f"E{i}" for i in range(len(recording.signal))])[1:]]

    return fault


def only(found, words):
    assert len(found["warnings"]) == 1, found["warnings"]
    assert words in found["warnings"][0]


def arrays(amplitude=10, flashes=480, **options):
    (recording,) = simulate(Data(runs=1, flashes=flashes, amplitude=amplitude, **options), 1)
    return recording.signal, recording.events["sample"].to_numpy(), (recording.events["name"] == "Target").to_numpy()


def epoching(signal, onsets, start, stop):
    return signal[:, onsets[:, None] + np.arange(round(start * 128), round(stop * 128))].swapaxes(0, 1)


@pytest.mark.parametrize("paradigm", ["oddball", "speller"])
@pytest.mark.parametrize("amplitude", [0, 10, 40])
def test_the_simulator_raises_no_alarm(tmp_path, paradigm, amplitude):
    found = separation(dataset(tmp_path, subjects=1, paradigm=paradigm, amplitude=amplitude))
    assert found["warnings"] == []
    assert found["verdict"] == ("told apart" if amplitude else "not told apart")
    assert not amplitude or found["window"][0] < 0.36 < found["window"][1]


@pytest.mark.parametrize("paradigm", ["oddball", "speller"])
@pytest.mark.parametrize(("fault", "words"), [(shift(0.4), BEFORE), (shift(-0.4), LATE), (leak(1), LEAK)])
def test_planted_faults_are_warned_of(tmp_path, paradigm, fault, words):
    only(separation(dataset(tmp_path, fault, subjects=1, paradigm=paradigm)), words)


def test_a_leak_without_noise_is_named_where_it_was_asked_for(tmp_path):
    only(separation(dataset(tmp_path, leak(0, "Fp1"), subjects=1, channels=["Fp1", "Cz", "Pz"])), "channel Fp1 alone")


def test_a_leak_is_named_beside_a_very_strong_response(tmp_path):
    only(separation(dataset(tmp_path, leak(1), subjects=1, amplitude=60)), LEAK)


def test_the_one_subject_with_a_fault_is_named(tmp_path):
    found = separation(dataset(tmp_path, lambda r: r.ids["subject"] == "sim2" and shift(0.4)(r), subjects=2))
    only(found, "subject sim2: ")


def test_short_subjects_are_judged_together_and_a_large_set_by_a_sample(tmp_path):
    only(separation(dataset(tmp_path / "a", shift(-0.4), subjects=12, runs=1, flashes=48)), LATE)
    found = separation(dataset(tmp_path / "b", subjects=10, runs=1, flashes=180, channels=["Cz", "Pz"]))
    assert (len(found["subjects"]), found["subjects"][-1]) == (8, "sim10")


def test_targets_at_a_fixed_pace_may_be_foretold():
    rng, onsets = np.random.default_rng(0), 200 + 25 * np.arange(600)
    signal, trigger = rng.normal(0, 5, (3, 15_500)), np.zeros(15_500)
    trigger[onsets] = np.where(np.arange(600) % 4 == 0, 2, 1)
    signal[:, onsets[::4, None] + np.arange(30, 50)] += 10 * np.hanning(20)
    found = p300lit.inspect((signal, trigger), sfreq=128, target=2, unit="uV")
    assert found["separation"]["by_window"][0]["auc"] > 0.9
    assert found["warnings"] == []


def test_ready_cut_epochs_sorted_by_class_and_without_time_before_the_flash():
    signal, onsets, label = arrays()
    order = np.argsort(label, kind="stable")
    epochs, label = epoching(signal, onsets, 0, 0.8)[order], label[order].astype(int)
    found = p300lit.inspect((epochs, label), sfreq=128, tmin=0)
    assert (found["warnings"], found["separation"]["verdict"]) == ([], "told apart")
    assert found["separation"]["by_window"][0]["window"] == [0, 0.4]
    epochs[:, 1] += 200 * label[:, None]
    only(p300lit.inspect((epochs, label), sfreq=128, tmin=0), "channel ch2 alone")


def test_too_few_flashes_give_no_number(tmp_path):
    found = separation(dataset(tmp_path, shift(0.4), subjects=1, runs=1, flashes=48))
    assert (found["verdict"], found["auc"], found["warnings"]) == ("too few", None, [])


def test_findings_are_stored_and_no_epochs_are(tmp_path, monkeypatch):
    found = separation(dataset(tmp_path, shift(0.4), subjects=1))
    assert not list(tmp_path.glob("*.f32"))
    monkeypatch.setattr(plausibility, "_examine", None)
    assert describe(dataset(tmp_path, shift(0.4), subjects=1), Preprocess())["warnings"] == found["warnings"] != []


def test_inspect_and_read_say_it(cli, caplog):
    signal, onsets, label = arrays(flashes=240, amplitude=15)
    trigger = np.zeros(signal.shape[1])
    trigger[onsets + 51] = 1 + label
    header = "Fp1,Fz,C3,Cz,C4,P3,Pz,P4,O1,O2,Marker"
    np.savetxt("a.csv", np.c_[signal.T, trigger], "%.2f", ",", header=header, comments="")
    words = ("inspect", "a.csv", "--target", 2, "--sfreq", 128)
    result = cli(*words)
    assert BEFORE in " ".join(result.stderr.split())
    assert "tells the classes apart best from -" in " ".join(result.stdout.split())
    found = json.loads(cli(*words, "--json").stdout)
    assert found["separation"]["window"][0] < 0
    with caplog.at_level(logging.WARNING, "p300lit"):
        p300lit.read("a.csv", target=2, sfreq=128)
    assert found["warnings"][0] in caplog.text


@pytest.mark.parametrize(("fault", "words"), [(None, None), (shift(0.4), BEFORE), (shift(-0.4), LATE), (leak(1), LEAK)])
def test_a_real_fast_speller(tmp_path, data, fault, words):
    path = sorted((data / "bnci2015-003").rglob("s8.mat"))
    found = separation(dataset(tmp_path, fault, path=[str(path[0])]))
    only(found, words) if fault else np.testing.assert_equal((found["warnings"], found["verdict"]), ([], "told apart"))
