"""Every P300 set of MOABB, with its loader replaced by local data, against MOABB's own paradigm."""

import socket
from importlib.util import find_spec

import mne
import numpy as np
import pytest

import p300lit
from p300lit.data.readers.datasets import moabb
from p300lit.data.settings import Data
from p300lit.data.uniform.recording import read_uniform
from p300lit.migrations.readings import may_have_been_misread

pytestmark = pytest.mark.skipif(not find_spec("moabb"), reason="MOABB is not installed")
SFREQ, EEG = 100, ["Fz", "Cz", "Pz"]
ONSETS = 150 + 37 * np.arange(12)
IS_TARGET = np.isin(np.arange(12), [1, 4, 6, 11])


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    for name in ("_MNE_FAKE_HOME_DIR", "MNE_DATA", "MOABB_RESULTS"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")  # the other provider fetches before the loader runs
    for owner, name in ((socket, "getaddrinfo"), (socket.socket, "connect")):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("a download was tried"))


def p300_sets():
    from moabb.datasets.utils import dataset_list

    return [dataset for dataset in (kind() for kind in dataset_list) if dataset.paradigm == "p300"]


def brainvision(folder, seconds=22):
    """A file in µV as Kojima's are, whose unit MNE remembers."""
    names = [*EEG, "vEOG", "hEOG"]
    path = folder / "sub-A_task-low_run-1_eeg.vhdr"
    signal = np.random.default_rng(0).normal(0, 10, (seconds * SFREQ, len(names))).astype("<f4")
    signal.tofile(path.with_suffix(".eeg"))
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg\n"
    path.write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels=5\nSamplingInterval={1e6 / SFREQ}\n[Binary Infos]\n"
        "BinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\n" + "".join(f"Ch{i}={n},,1,µV\n" for i, n in enumerate(names, 1)),
        "utf-8",
    )
    codes = np.where(IS_TARGET, 2, np.resize([8, 32], len(ONSETS)))
    marks = (f"Mk{i + 1}=Stimulus,S{code:3},{ONSETS[i] + 1},1,0\n" for i, code in enumerate(codes))
    path.with_suffix(".vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}[Marker Infos]\n{''.join(marks)}"
    )
    return path, signal.T[:3]


def with_events(raw, event_id, kind):
    """A copy with the set's own codes in a stim channel or its names in annotations, and events that are no flashes."""
    raw, names = raw.copy(), np.where(IS_TARGET, "Target", "NonTarget")
    if kind == "annotations":
        raw.set_annotations(mne.Annotations(np.r_[ONSETS, 160] / SFREQ, 0, [*names, "response"]))
    else:
        line = np.zeros((1, raw.n_times))
        line[0, ONSETS] = [np.resize(event_id[name], len(names))[i] for i, name in enumerate(names)]
        line[0, 160] = 77
        stim = mne.io.RawArray(line, mne.create_info(["STI"], SFREQ, "stim"), verbose="error")
        raw.add_channels([stim], force_update_info=True)  # the file's markers stay, as in several loaders
    return raw.crop(0.3)


def serve(monkeypatch, dataset, raw):
    session = str((dataset._selected_sessions or [0])[0])
    monkeypatch.setattr(type(dataset), "_get_single_subject_data", lambda *_: {session: {"0": raw.copy()}})


def first_run(name, **options):
    data = Data(source="moabb", dataset=name, subjects=1, **options)
    (run,) = read_uniform(moabb.items(data)[0], data)
    return run


@pytest.mark.parametrize("kind", ["stim", "annotations"])
def test_every_set_has_the_onsets_labels_and_microvolts_of_moabbs_paradigm(tmp_path, monkeypatch, kind):
    from moabb.paradigms import P300

    path, planted = brainvision(tmp_path)
    file = mne.io.read_raw_brainvision(path, eog=["vEOG", "hEOG"], preload=True, verbose="error")
    monkeypatch.setattr(P300, "_get_raw_pipelines", lambda _: [None])  # no filter, so that samples can be compared
    sets = p300_sets()
    assert len(sets) > 60
    for dataset in sets:
        name, several = type(dataset).__name__, isinstance(dataset.event_id["Target"], list)
        if kind == "annotations" and several:
            continue  # MOABB refuses lists of codes without a stim channel
        if kind == "stim" and 0 in dataset.event_id.values():
            continue  # a stim channel cannot hold the code 0
        serve(monkeypatch, dataset, with_events(file, dataset.event_id, kind))
        X, labels, _ = P300(ignore_relabelling=several).get_data(dataset, dataset.subject_list[:1])
        run = first_run(name)
        assert run.channels == EEG, name
        np.testing.assert_array_equal(run.flashes["sample"], ONSETS - 30, name)
        np.testing.assert_array_equal(run.flashes["label"], IS_TARGET, name)
        np.testing.assert_array_equal(np.isin(labels, ["Target"]), IS_TARGET, name)
        np.testing.assert_allclose(run.signal, planted[:, 30:], rtol=1e-5, err_msg=name)
        at = run.flashes["sample"].to_numpy()[:, None] + round(dataset.interval[0] * SFREQ) + np.arange(X.shape[2])
        np.testing.assert_allclose(run.signal[:, at].swapaxes(0, 1), X, rtol=1e-6, err_msg=name)


def test_kojimas_own_loader_is_read_right(tmp_path, monkeypatch):
    from moabb.datasets import Kojima2024A

    path, planted = brainvision(tmp_path)
    monkeypatch.setattr(Kojima2024A, "data_path", lambda *_: [path])
    run = first_run("Kojima2024A")
    np.testing.assert_array_equal(run.flashes.loc[run.flashes["label"] == 1, "sample"], ONSETS[IS_TARGET])
    np.testing.assert_allclose(run.signal, planted, rtol=1e-5)
    found = p300lit.inspect([], source="moabb", dataset="Kojima2024A", subjects=1)
    assert (found["n_target"], found["n_nontarget"], found["warnings"]) == (4, 8, [])


def test_a_unit_factor_and_a_named_stim_channel_are_followed(tmp_path, monkeypatch):
    from moabb.datasets import BI2012

    path, planted = brainvision(tmp_path)
    dataset, file = BI2012(), mne.io.read_raw_brainvision(path, preload=True, verbose="error")
    dataset.unit_factor = 1e5
    serve(monkeypatch, dataset, with_events(file, dataset.event_id, "stim"))
    monkeypatch.setattr(moabb, "open_moabb_set", lambda *_: dataset)
    run = first_run("BI2012", variables={"marker": "sti"})
    np.testing.assert_array_equal(run.flashes["label"], IS_TARGET)
    np.testing.assert_allclose(run.signal, planted[:, 30:] / 10, rtol=1e-5)


def test_the_sets_that_the_release_misread_are_known():
    for name in ("ErpCore2021_P3", "BNCI2016_002", "Kojima2024B", "Mainsah2025_A", "Chailloux2020"):
        assert may_have_been_misread(moabb.open_moabb_set(name, 0)), name
    for name in ("FakeDataset", "BNCI2014_008", "BI2014a", "EPFLP300", "Lee2019_ERP"):
        assert not may_have_been_misread(moabb.open_moabb_set(name, 0)), name
