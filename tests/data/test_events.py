"""Trigger lines, the choice of events, gaps and channels: planted answers, whatever the format."""

import mne
import numpy as np
import pandas as pd
import pytest

import p300lit
from p300lit import UserError
from p300lit.data.epoching.dataset import cut_recording
from p300lit.data.recording import Item, Recording, no_events
from p300lit.data.settings import Data, Epoching
from p300lit.data.uniform.channel_kinds import not_eeg
from p300lit.data.uniform.event_names import named
from p300lit.data.uniform.events import settle_events
from p300lit.data.uniform.recording import read_uniform
from p300lit.data.uniform.triggers import line_events

AT = 100 + 64 * np.arange(40)
CODES = np.where(np.arange(40) % 5 == 2, 3, 1)


def line(codes=CODES, held=12, at=AT):
    values = np.zeros(3000, int)
    for sample, code in zip(at, codes, strict=True):
        values[sample : sample + held] = code
    return values


def changed(values, where, value):
    values[where] = value
    return values


def with_button(bit, start, held):
    return line() | line([bit] * 10, held, AT[::4] + start)


LINES = {
    "clean": line(),
    "one sample": line(held=1),
    "idle in the upper bits": line() + 0xFF00,
    "idle at 255": np.where(line(), line(), 255),
    "idle below zero": np.where(line(), line(), -1),
    "idle after a start at zero": changed(line() + 4096, slice(0, 20), 0),
    "NaN between": np.where(line(), line(), np.nan),
    "scaled and rounded": line() * 1.0002 + 0.003,
    "text": np.where(line(), line().astype(str), "n/a").astype(object),
    "level at the start": changed(line(), slice(0, 30), 3),
    "bits rise late": changed(line(), AT[CODES == 3], 1),
    "bits fall late": changed(line(), AT[CODES == 3] + 11, 2),
    "spikes": changed(line(), AT[:3] + 30, [1, 3, 64]),
    "spike within a code": changed(line(), AT[:5] + 5, 7),
    "dropout within a code": changed(line(), AT[:5] + 5, 0),
    "button within a code": with_button(256, 3, 4),
    "button outlasts the code": with_button(256, 6, 20),
    "button before the code": with_button(512, -6, 30),
    "button with the code": with_button(256, 0, 5),
    "button on a low bit": with_button(8, 3, 4),
    "button and idle level": with_button(256, 3, 4) + 0xF000,
}


@pytest.mark.parametrize("name", LINES)
def test_a_trigger_line_gives_each_flash_once(name):
    events = line_events(LINES[name])[0]
    flashes = events[events["name"].isin(["1", "3"])]
    assert (flashes["sample"].tolist(), flashes["name"].astype(int).tolist()) == (AT.tolist(), CODES.tolist())
    assert len(events) - len(flashes) == 10 * ("button" in name)


def test_codes_that_follow_each_other_without_a_rest_stay_whole():
    codes = np.concatenate([np.random.default_rng(0).permutation(12) + 1] * 3)
    assert line_events(line(codes, 64, AT[:36]))[0]["name"].astype(int).tolist() == codes.tolist()
    cued = line([1] * 40, 8, AT - 8) + line([3] * 40)
    assert line_events(cued)[0]["name"].tolist() == ["1", "3"] * 40


def recording(**parts):
    signal = np.random.default_rng(0).normal(0, 10, (2, 3000))
    return Recording(signal, 128, ["Cz", "Pz"], parts.pop("events", no_events()), "uV", **parts)


def read(given, **options):
    return next(read_uniform(Item("a", "a", "", lambda: [given]), Data(**options)))


def test_the_value_as_stored_still_names_an_event():
    for target in (3, 0xFF03):
        assert read(recording(lines={"Trigger": line() + 0xFF00}), target=target).flashes["label"].sum() == 8


@pytest.mark.parametrize(("held", "lead"), [(12, 0), (64, 0), (1, 0), (12, 1), (12, -1), (30, 10)])
def test_the_stimulus_code_gives_the_onsets_where_the_label_is_held(held, lead):
    target, codes = np.isin(np.arange(40), [3, 4, 5, 20, 30, 31]), np.arange(40) % 6 + 1
    lines = {"kind": line(target, held, AT - lead), "which": line(codes)}
    flashes = read(recording(lines=lines), variables={"marker": "KIND", "stimulus": "which"}).flashes
    np.testing.assert_array_equal(flashes[["sample", "label", "stimulus"]].T, [AT, target, codes])


def test_marker_and_stimulus_name_fields_and_lists_too():
    listed = pd.DataFrame({"sample": AT, "name": "tone"})
    fields = pd.DataFrame({"condition": np.where(CODES == 3, "Target", "NonTarget"), "code": np.arange(40) % 4 + 1})
    for given, marker in (
        (recording(events=listed, fields=fields), "condition"),
        (recording(lists={"stream": fields.assign(sample=AT)}), "stream"),
    ):
        flashes = read(given, variables={"marker": marker, "stimulus": "code"}).flashes
        np.testing.assert_array_equal(flashes[["label", "stimulus"]].T, [CODES == 3, fields["code"]])
    with pytest.raises(UserError, match=r"no channel, column or field 'conditon'\. Did you mean 'condition'"):
        settle_events(recording(events=listed, fields=fields), Data(variables={"marker": "conditon"}))
    with pytest.raises(UserError, match="could be in Marker, Trigger"):
        settle_events(recording(lines={"Marker": line(), "Trigger": line(at=AT + 9), "Event": line() * 0}), Data())


def test_a_key_press_is_no_target():
    names = {"stimulus/2", "response/2", "Response/R  2", "cue/2", "Button/target", "Target/7"}
    assert named(names, ["2"]) == {"stimulus/2"}
    assert named(names, ["target"]) == {"Target/7"}
    assert named(names, ["response/2"]) == {"response/2"}
    assert named(names - {"stimulus/2", "cue/2"}, ["2"]) == set()


def test_filters_stop_at_a_gap_and_the_epoch_across_it_is_dropped():
    gap = AT[20] + 40
    plain, jumping = (recording(lines={"Marker": line()}, gaps={gap: 5.0}) for _ in range(2))
    jumping.signal[:, gap:] += 50_000
    runs = [read(one, target=3) for one in (plain, jumping)]
    (expected, _), (found, dropped) = (cut_recording(run, run.channels, Epoching(window=(0, 0.45))) for run in runs)
    assert np.flatnonzero(dropped == "gap").tolist() == [20]
    np.testing.assert_allclose(found, expected, atol=1e-3)
    np.testing.assert_allclose(runs[0].flashes["onset"], AT / 128 + 5 * (gap < AT))


def test_eeg_is_recognised_by_name_and_content():
    rng, tick = np.random.default_rng(0), np.arange(3000)
    eeg = {name: rng.normal(4000, 10, 3000) for name in ("Fz", "EEG 2", "ch3", "left ear")}
    eeg |= {"Cz": np.zeros(3000), "Pz": rng.normal(0, 10, 3000).round().clip(-20, 3), "Oz": tick * 3 + eeg["Fz"]}
    others = {"x1": tick % 128, "ch9": tick, "x3": 1.6e9 + tick / 128 + rng.normal(0, 0.01, 3000), "A_1_1": line()}
    others |= {"F1": line(), "x5": np.repeat(rng.normal(0, 10, 30), 100), "x6": rng.normal(0, 0.02, 3000)}
    others |= {"x7": np.ones(3000)} | {name: rng.normal(0, 10, 3000) for name in ("EXG1", "CQ_AF3", "GYROX", "HEOG")}
    channels = eeg | others
    found = not_eeg(list(channels), np.array(list(channels.values()), float), 128, {})
    assert [list(channels)[i] for i in found] == list(others)
    assert not_eeg(["EXG Channel 0", "EXG Channel 1"], rng.normal(0, 10, (2, 3000)), 128, {}) == {}


def test_a_decoder_keeps_a_channel_that_no_longer_looks_like_eeg():
    def raw(signal):
        made = mne.io.RawArray(signal * 1e-6, mne.create_info(["Cz", "mine"], 128, "eeg"), verbose="error")
        return made.set_annotations(mne.Annotations(AT / 128, 0, np.where(CODES == 3, "Target", "NonTarget")))

    signal = recording().signal
    decoder = p300lit.train(raw(signal), model="shrinkage-lda")
    assert "not taken as EEG: mine (constant)" in str(p300lit.inspect(raw(signal * [[1], [0]]))["notes"])
    assert decoder.predict(raw(signal * [[1], [0]]))["score"].notna().all()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("eloc.txt", "1 0 0.25 Fz..\n2 90 0 Cz..\n"),
        ("names.txt", "Fz\r\nCz\r\n"),
        ("row.csv", "Fz, Cz"),
        ("cap.sfp", "FidNz 0 9 0\nFz 0 6 6\nCz 0 0 9\n"),
        ("cap.elp", "EEG Fz 45 90\nEEG Cz 0 0\n"),
        ("electrodes.tsv", "name\tx\ty\ttype\nFz\t0\tn/a\tEEG\nCz\t0\t1\tEEG\n"),
    ],
)
def test_channels_take_a_montage_file(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    found = p300lit.read((recording().signal, line()), sfreq=128, target=3, channels=str(tmp_path / name))
    assert found.geometry.channels == ("Fz", "Cz")
