import mne
import numpy as np
import pytest
from helpers import simulated, simulated_raws
from scipy.interpolate import griddata

import p300lit
from p300lit.data.epoching import dataset
from p300lit.data.epoching.preprocess import cut_epochs, epoch_times
from p300lit.data.readers.sources import find_items
from p300lit.data.settings import Data, Epoching, Steps
from p300lit.data.uniform.channels import canonical, project
from p300lit.models.blocks.frames import PREPROCESS, interpolation
from p300lit.training.examples.sampling import averaged, balanced
from p300lit.training.examples.scaler import Scaler


def test_epochs_equal_mnes_own():
    raw = simulated_raws()["s1"][0]
    ours = p300lit.read(raw, {"window": [-0.25, 0.75], "baseline": [-0.25, 0], "sfreq": None, "reference": "average"})
    filtered = raw.copy().filter(1, 24, method="iir", verbose="error").set_eeg_reference(verbose="error")
    theirs = mne.Epochs(filtered, tmin=-0.25, tmax=0.75, baseline=(-0.25, 0), verbose="error").get_data(units="uV")
    np.testing.assert_allclose(ours.X, theirs[..., :-1], atol=1e-3)


def gain(frequency, epoching, sfreq=512):
    wave = np.cos(2 * np.pi * frequency * np.arange(40 * sfreq) / sfreq)
    return np.abs(cut_epochs(wave[None], sfreq, np.arange(8000, 12000, 37), epoching)).max()


def test_filters():
    fir, notch = Epoching(**PREPROCESS), Epoching(band=None, notch=50, sfreq=512)
    assert [gain(f, fir) for f in (3, 10, 33)] == pytest.approx([1, 1, 1], abs=0.1)
    assert max(gain(0, fir), gain(42, fir), gain(50, notch)) < 0.02
    assert gain(40, notch) == pytest.approx(1, abs=0.02)
    assert gain(70, Epoching(band=None, sfreq=80)) < 0.01  # would alias to 10 Hz


def test_resampling_keeps_each_onset():
    zero, epoching = np.array([1001, 1502, 2003]), Epoching(band=None, sfreq=80)
    epochs = cut_epochs(np.sin(2 * np.pi * 5 * np.arange(4000) / 256)[None], 256, zero, epoching)
    np.testing.assert_allclose(
        epochs[:, 0], np.sin(2 * np.pi * 5 * (zero[:, None] / 256 + epoch_times(epoching))), atol=1e-3
    )


def test_preprocessing_runs_once_and_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch):
    settings, calls, cut_recording = Data(subjects=1, runs=1, flashes=24), [], dataset.cut_recording
    monkeypatch.setattr(dataset, "cut_recording", lambda *a, **k: calls.append(1) or cut_recording(*a, **k))
    first, second = (
        np.array(dataset.Dataset(find_items(settings), settings, tmp_path).epochs(Epoching()).epochs.X) for _ in "ab"
    )
    assert len(calls) == 1
    for path in [*tmp_path.glob("*.f32"), *tmp_path.glob("*.npz")]:
        content = path.read_bytes()
        path.unlink()
        path.write_bytes(content[:500])
        np.testing.assert_array_equal(
            dataset.Dataset(find_items(settings), settings, tmp_path).epochs(Epoching()).epochs.X, first
        )
    np.testing.assert_array_equal(first, second)


def test_electrode_names_and_scalp_images():
    assert [canonical(name) for name in ("FP1", "Cz..", "T3", " eeg pz-REF", "X9")] == ["Fp1", "Cz", "T7", "Pz", "X9"]
    np.testing.assert_allclose(project(["Cz", "Fz", "T8"]), np.radians([[0, 0], [0, 36], [72, 0]]), atol=1e-3)
    names = ["Fz", "Cz", "P3", "Pz", "P4", "PO7", "Oz", "PO8"]
    points, values, ticks = project(names), np.random.default_rng(0).normal(size=8), (np.arange(8) + 0.5) / 8
    x, y = (points[:, i].min() + ticks * np.ptp(points[:, i]) for i in (0, 1))
    expected = griddata(points, values, tuple(np.meshgrid(x, y[::-1])), "cubic", fill_value=0)
    np.testing.assert_allclose(interpolation(names, 8, "zero") @ values, expected.ravel(), atol=1e-4)
    with pytest.raises(p300lit.UserError, match=r"at least 4.*Fz, Cz, Pz"):
        interpolation(["Fz", "Cz", "Pz"], 8, "zero")
    with pytest.raises(p300lit.UserError, match="position is known for X9"):
        interpolation([*names, "X9"], 8, "zero")


@pytest.mark.parametrize("with_eog", [False, True])
def test_ica_removes_blinks_and_keeps_the_p300(with_eog):
    raws = simulated_raws()["s1"]
    epochs = p300lit.read([raw.rename_channels({"Fp1": "VEOG"}) for raw in raws] if with_eog else raws)
    rows, (fz, pz) = np.arange(len(epochs)), map(epochs.geometry.channels.index, ("Fz", "Pz"))
    cleaned = Scaler.fit(Steps(ica=True), epochs, rows).apply_to(epochs, rows).numpy()
    blink = p300lit.read(simulated_raws()["s1"]).X[:, 0]
    before, after = (np.abs(X[:, fz][blink > 70]).mean() for X in (epochs.X, cleaned))
    assert after < before / 2
    p300 = [(X[epochs.y == 1, pz] - X[epochs.y == 0, pz].mean(axis=0)).mean(axis=0).max() for X in (epochs.X, cleaned)]
    assert p300[1] > 0.8 * p300[0]


def test_scaling_and_whitening_by_subject():
    epochs = simulated(subjects=2)
    rows, second = np.arange(len(epochs)), np.flatnonzero(epochs.events["subject"] == "s2")
    each = Scaler.fit(Steps(scale="epoch"), epochs, rows).apply_to(epochs, rows).numpy()
    np.testing.assert_allclose([each.mean(axis=2), each.std(axis=2) - 1], 0, atol=1e-4)
    louder = epochs.take(rows)
    louder.X[second] *= 7
    white = [Scaler.fit(Steps(whiten=True), e, rows).apply_to(e, second).numpy() for e in (epochs, louder)]
    np.testing.assert_allclose(*white, atol=1e-3)
    scaler = Scaler.fit(Steps(whiten=True), epochs, rows)
    signal, matrix = np.hstack(epochs.X[second]).astype(float), scaler.white[2].astype(float)
    covariance = signal @ signal.T / signal.shape[1]
    ridged = covariance + 0.01 * np.trace(covariance) * np.eye(10)
    np.testing.assert_allclose(matrix @ ridged @ matrix, np.eye(10), atol=1e-3)


def test_balancing():
    label = np.array([1, 0, 0, 0, 0, 0] * 4)
    assert np.bincount(label[balanced(label, "subsample", 0)[0]]).tolist() == [4, 4]
    assert np.bincount(balanced(label, "replicate", 0)[0]).tolist() == [5, 1, 1, 1, 1, 1] * 4
    assert np.bincount(label, balanced(label, "weights", 0)[1]) == pytest.approx([12, 12])


def test_rounds_are_averaged_within_each_part():
    epochs = simulated().take(np.arange(8))
    epochs.events[["stimulus", "repetition", "character"]] = np.c_[[1, 2] * 4, np.repeat([1, 2, 3, 4], 2), [0] * 8]
    means, (first, second) = averaged(epochs, [np.arange(6), np.arange(6, 8)], 5)
    assert (first.tolist(), second.tolist()) == ([0, 1] * 3, [2, 3])
    np.testing.assert_allclose(means.X[[0, 3]], [epochs.X[[0, 2, 4]].mean(axis=0), epochs.X[7]])
