"""Onsets from files and streams that were made apart from the signal, and marks of bad data."""

import json

import format_writers as write
import mne
import numpy as np
import pandas as pd
import pytest
from format_writers import AT, CODES, NAMES, RATE, SIGNAL, WORDS, stream
from reading import BY_CODE, check, read, runs, warnings
from scipy.io import savemat

import p300lit
from p300lit import UserError

STAMPS = 100 + np.arange(SIGNAL.shape[1]) / RATE
CHANNELS = [(name, "microvolts", "EEG") for name in NAMES]
EEG = stream("amp", "EEG", SIGNAL.T, STAMPS, RATE, CHANNELS)


def table(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return str(path)


@pytest.mark.parametrize("name", ["a-annot.fif", "a.txt", "a.csv"])
@pytest.mark.parametrize("in_memory", [False, True])
def test_annotations_of_a_cropped_recording_without_a_date(tmp_path, name, in_memory):
    write.raw(first=256).annotations.save(tmp_path / name)
    bare = write.raw(words=None, first=256)
    check(read(bare if in_memory else write.fif(tmp_path / "a_raw.fif", bare), events=str(tmp_path / name)))


@pytest.mark.parametrize(("title", "per_sample"), [("onset", 1 / RATE), ("sample", 1)])
@pytest.mark.parametrize(("before", "said"), [(1280, "start of the acquisition"), (0, "first sample that is left")])
def test_a_table_from_before_or_after_a_crop(tmp_path, title, per_sample, before, said):
    events = table(tmp_path / "log.csv", **{title: (AT + before) * per_sample}, kind=WORDS)
    assert said in check(read(write.raw(words=None, first=1280), events=events)).warnings[0]


def test_sample_numbers_from_before_a_resampling(tmp_path):
    mne.write_events(tmp_path / "fast-eve.fif", np.c_[2 * AT, 0 * AT, CODES])
    with pytest.raises(UserError, match=r"has 3,840 samples\. If that was resampled since"):
        read(write.raw(words=None), events=str(tmp_path / "fast-eve.fif"), **BY_CODE)
    slow = table(tmp_path / "slow.csv", sample=AT // 2, kind=WORDS)
    assert "check that they count samples at 128 Hz" in warnings(write.raw(words=None), events=slow)


def test_onset_against_sample(tmp_path):
    path = write.bids(tmp_path, onset=AT / 125, sample=AT)
    beside = {"events": table(tmp_path / "log.csv", onset=AT / 125, sample=AT, value=CODES)}
    for given, options in ((path, {}), (write.raw(words=None), beside)):
        assert "'onset' and 'sample' disagree by up to 0.6" in warnings(given, **options, **BY_CODE)
        assert check(read(given, variables={"time": "sample"}, **options, **BY_CODE)).warnings == []
    assert check(read(write.bids(tmp_path, sample=AT + 1), **BY_CODE)).warnings == []


def test_events_in_a_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"notes": ["cap size", 56]}).to_excel(book, sheet_name="notes", index=False)
        pd.DataFrame({"onset": AT / RATE, "trial_type": WORDS}).to_excel(book, sheet_name="log", index=False)
    check(read(write.edf(tmp_path / "a.edf"), events=str(tmp_path / "log.xlsx")))
    with pytest.raises(UserError, match="Save it as CSV"):
        read(tmp_path / "a.edf", events=str((tmp_path / "log.xlsx").rename(tmp_path / "log.xls")))


@pytest.mark.parametrize("layout", ["column", "restart", "through", "files"])
@pytest.mark.parametrize("in_memory", [False, True])
def test_events_for_several_runs(tmp_path, layout, in_memory):
    given = [write.raw(words=None), write.raw(-SIGNAL, words=None)]
    if not in_memory:
        given = tmp_path / "both.mat"
        savemat(given, {"run1": {"eeg": SIGNAL}, "run2": {"eeg": -SIGNAL}, "fs": RATE, "channels": NAMES})
    logs = [pd.DataFrame({"sample": at, "kind": words}) for at, words in ((AT, WORDS), (AT[1:] + 7, WORDS[:-1]))]
    tables = {
        "column": [pd.concat([logs[1].assign(run=2), logs[0].assign(run=1)])],
        "restart": [pd.concat(logs)],
        "through": [pd.concat([logs[0], logs[1].assign(sample=logs[1]["sample"] + SIGNAL.shape[1])])],
        "files": logs,
    }
    events = [table(tmp_path / f"log{i}.csv", **rows) for i, rows in enumerate(tables[layout], 1)]
    first, second = runs(given, events=events)
    check(first)
    assert second.flashes[["sample", "name"]].to_numpy().tolist() == logs[1].to_numpy().tolist()
    with pytest.raises(UserError, match="does not say to which of the 2 runs"):
        runs(given, events=table(tmp_path / "one.csv", **logs[0]))


def test_events_for_a_bare_array(tmp_path):
    check(read(SIGNAL, events=table(tmp_path / "log.csv", sample=AT, kind=WORDS), sfreq=RATE, channels=NAMES))


def test_xdf_streams_that_were_restarted(tmp_path):
    marks = [stream("marks", "Markers", WORDS[part], STAMPS[AT[part]]) for part in (slice(12, None), slice(12))]
    check(read(write.xdf(tmp_path / "a.xdf", EEG, *marks)))
    assert len(read(tmp_path / "a.xdf", variables={"marker": "marks-1"}).flashes) == 12
    late = STAMPS + 9 * (STAMPS >= 110)
    amps = [
        stream("amp", "EEG", SIGNAL.T[part], late[part], RATE, CHANNELS) for part in (slice(1280), slice(1280, None))
    ]
    check(read(write.xdf(tmp_path / "b.xdf", *amps, stream("marks", "Markers", WORDS, late[AT]))), [1280])


def test_xdf_markers_on_another_clock(tmp_path):
    path = write.xdf(tmp_path / "a.xdf", EEG, stream("marks", "Markers", WORDS, STAMPS[AT] + 1.6e9))
    with pytest.raises(UserError, match=r"lie outside the signal's time \(100.0 to 130.0 s\)"):
        read(path)
    check(read(path, events=table(tmp_path / "log.csv", sample=AT, kind=WORDS)))


@pytest.mark.parametrize("stated", [{}, {"sfreq": RATE, "variables": {"signal": "amp"}}])
def test_an_xdf_signal_that_declares_no_rate(tmp_path, stated):
    eeg = stream("amp", "" if stated else "EEG", SIGNAL.T, STAMPS, 0, CHANNELS)
    check(read(write.xdf(tmp_path / "a.xdf", eeg, stream("marks", "Markers", WORDS, STAMPS[AT])), **stated))


@pytest.mark.parametrize(("unit", "size"), [(b"uV", 1), (b"\xb5V", 1), ("µV".encode(), 1), (b"mV", 1e-3), (b"", 1)])
def test_the_units_of_gdf(tmp_path, unit, size):
    check(read(write.gdf(tmp_path / "a.gdf", unit, size, 33287 - CODES), target=33285, nontarget=33286))


def test_brainvision_as_text_by_channel_is_refused_with_a_remedy(tmp_path):
    path = write.brainvision(tmp_path / "a.vhdr", common="DataFormat=ASCII\nDataOrientation=VECTORIZED\n")
    with pytest.raises(UserError, match="Export it as binary"):
        read(path, **BY_CODE)


def test_the_pauses_of_an_ant_recording(tmp_path):
    path = write.ant(tmp_path / "a.cnt")
    path.with_suffix(".seg").write_text(
        "NumberSegments=      3\n4.5518e+004 8.79e-001 1000\n4.5518e+004 7.2e-003 840\n"
    )
    check(read(path, **BY_CODE), [2000, 3000], atol=0.01)
    path.with_suffix(".seg").write_text("NumberSegments=      2\n4.5518e+004 8.79e-001 9999\n")
    with pytest.raises(UserError, match=r"a\.seg does not list this recording's segments"):
        read(path, **BY_CODE)


def test_no_library_prints_ahead_of_json(cli, tmp_path):
    printed = cli("inspect", write.mff(tmp_path / "a.mff", 0), "--target", "targ", "--json").stdout
    assert json.loads(printed)["n_target"] == 2


@pytest.mark.parametrize("offset", [0, 50_000])
def test_the_epochs_that_touch_a_stretch_of_zeros_are_dropped(offset):
    lost = SIGNAL + offset
    lost[:, AT[5] + 50 : AT[7] + 20] = 0
    found, whole = p300lit.inspect(write.raw(lost)), p300lit.read(write.raw())
    assert found["dropped_by_default"] == {"nan": 3}
    assert "flat at 0 for 2.3 s, first at 8.6 s" in found["warnings"][0]
    assert np.abs(p300lit.read(write.raw(lost)).X - np.delete(whole.X, [5, 6, 7], 0)).max() < 10


def test_zeros_in_ready_cut_epochs_and_a_signal_that_stands_still():
    cut = write.cut()
    cut[[3, 9], :, 40:70] = 0
    assert p300lit.inspect((cut, CODES == 2), sfreq=RATE, tmin=-0.125)["dropped"] == {"nan": 2}
    stalled = SIGNAL.copy()
    stalled[:, 1000:1200] = stalled[:, [1000]]
    assert "all channels are flat, as when an amplifier saturates or stalls" in warnings(write.raw(stalled))


@pytest.mark.parametrize("suffix", [".set", ".mat"])
@pytest.mark.parametrize("how", ["rejmanual", "rejthresh", "flag", "enable", "continuous"])
def test_what_eeglab_and_erplab_flag_is_dropped(tmp_path, suffix, how):
    is_bad = np.isin(np.arange(len(AT)), [0, 7, 8])
    events = pd.DataFrame({"type": WORDS, "latency": 128 * np.arange(len(AT)) + 17, "epoch": np.arange(len(AT)) + 1})
    signal, more = write.cut().transpose(1, 2, 0), {"xmin": -0.125}
    if how.startswith("rej"):
        more["reject"] = {how: is_bad * 1.0, "rejmanualE": np.ones((4, len(AT))), "rejjp": np.zeros(0)}
    else:
        events["flag"], events["enable"] = 256 + is_bad * (how != "enable"), 1 - 2 * is_bad * (how == "enable")
    if how == "continuous":
        signal, more, events = SIGNAL, {}, events.drop(columns="epoch").assign(latency=AT + 1)
    path = write.eeglab(tmp_path / f"a{suffix}", events.to_dict("records"), signal, "nested", **more)
    np.testing.assert_array_equal(read(path).flashes["rejected"], is_bad)
    np.testing.assert_array_equal(p300lit.read(path).y, CODES[~is_bad] == 2)


def test_a_misspelt_first_time_is_refused_and_a_misspelt_name_is_understood(tmp_path):
    names = ["Non-Target.", "ＮｏｎＴａｒｇｅｔ", *WORDS[2:]]
    check(read(write.raw(words=None), events=table(tmp_path / "a.csv", onset=AT / RATE, kind=names)))
    with pytest.raises(UserError, match=r"line 2: 'ca\. 2'"):
        read(write.raw(words=None), events=table(tmp_path / "a.csv", onset=["ca. 2", *AT[1:] / RATE], kind=WORDS))
