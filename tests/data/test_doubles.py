"""No flash is counted twice, and people are not mixed, without a word."""

import format_writers as write
import mne
import numpy as np
import pytest
from format_writers import AT, CODES, RATE, SIGNAL
from reading import BY_CODE, check, read, runs, warnings
from scipy.signal import lfilter

import p300lit
from p300lit.data.description.mixing import same_people
from p300lit.data.readers.paths import ids_from_path

OTHER = np.random.default_rng(5).normal(0, 20, SIGNAL.shape).round(1)


@pytest.mark.parametrize(("name", "naming"), [("sub-01_task-a_eeg.fif", "bids"), ("a_raw.fif", "neuromag")])
def test_the_parts_of_a_split_file_are_one_recording(tmp_path, name, naming):
    write.fif(tmp_path / name, split_size=2**20 + 45_000, split_naming=naming)
    parts = sorted(tmp_path.glob("*.fif"), key=lambda path: path.stat().st_mtime_ns)
    assert len(parts) > 2
    check(read(tmp_path))
    content = read(tmp_path).item.content
    with parts[-1].open("r+b") as file:
        file.seek(-500, 2)
        file.write(b"\0" * 8)
    assert read(tmp_path).item.content != content


def test_runs_that_are_only_named_like_parts_are_all_read(tmp_path):
    for name in ("run.fif", "run-1.fif", "run-2.fif"):
        write.fif(tmp_path / name)
    assert len(runs(tmp_path)) == 3


def test_a_renamed_header_does_not_read_someone_elses_data(tmp_path):
    write.brainvision(tmp_path / "s01.vhdr", OTHER, stem="s02")
    header = write.brainvision(tmp_path / "s02.vhdr", stem="s01")
    assert "its header names s01.eeg" in check(read(header, **BY_CODE)).warnings[0]
    events = [{"type": code, "latency": at + 1} for at, code in zip(AT, CODES, strict=True)]
    write.eeglab(tmp_path / "former name.set", events, OTHER, "fdt")
    renamed = write.eeglab(tmp_path / "s02.set", events, layout="fdt")
    assert "its header names former name.fdt" in check(read(renamed, **BY_CODE)).warnings[0]


def test_each_brainvision_segment_is_one_epoch(tmp_path):
    at = 256 + 16 * np.arange(len(AT))
    marks = [("Bad Interval", "", 3 * 128 + 40, 9)]
    for number, own in enumerate(at):
        start = 128 * number
        marks += [("New Segment", "", start, 1), ("Time 0", "", start + 16, 1)]
        near = [(sample - own + 16, code) for sample, code in zip(at, CODES, strict=True) if -16 <= sample - own < 112]
        marks += [("Stimulus", f"S{code:3}", start + place, 1) for place, code in near]
    common = "SegmentationType=MARKERBASED\nSegmentDataPoints=128\n"
    run = read(write.brainvision(tmp_path / "a.vhdr", np.hstack(write.cut(at=at)), marks, common=common), **BY_CODE)
    np.testing.assert_allclose(run.signal, write.cut(at=at), atol=1e-4)
    np.testing.assert_array_equal(run.flashes["label"], CODES == 2)
    assert (run.tmin, np.flatnonzero(run.flashes["rejected"]).tolist()) == (-0.125, [3])


def test_two_tasks_with_the_same_codes_are_named(tmp_path):
    write.bids(tmp_path, "sub-01_task-oddball_run-1")
    write.bids(tmp_path, "sub-01_task-flanker_run-1", OTHER)
    assert "2 tasks (flanker, oddball)" in warnings(tmp_path, **BY_CODE)
    check(read(tmp_path / "**" / "*task-oddball_*", **BY_CODE))


@pytest.mark.parametrize(
    ("path", "subject"),
    [
        ("subject01/s2.edf", "subject01"),
        ("S01/s2.edf", "S01"),
        ("P1/S2.edf", "P1"),
        ("S2/P1.edf", "P1"),
        ("S2/S01_oddball.edf", "S01"),
        ("s2/sub-07.edf", "07"),
    ],
)
def test_the_more_telling_word_names_the_subject(tmp_path, path, subject):
    assert ids_from_path(tmp_path / path, path)["subject"] == subject


def test_one_person_who_is_spelled_in_two_ways(tmp_path):
    write.fif(tmp_path / "S01" / "a_raw.fif")
    write.fif(tmp_path / "subject1" / "b_raw.fif", write.raw(OTHER))
    assert "the subjects 'S01' and 'subject1' may be one person" in warnings(tmp_path)
    assert len(same_people(["José", "jose ", "Anna-Lena", "anna_lena", "s3", "03"])) == 3
    assert not same_people(["s1", "p1", "s10", "s01b", "1-11", "11-1", "a-s1", "b-s1", "张", "李"])


def eeg(seed):
    return write.raw(lfilter([1], [1, -0.9], np.random.default_rng(seed).normal(0, 5, SIGNAL.shape)))


COPIES = {
    "an overlapping crop": lambda raw: raw.crop(12, 20),
    "filtered": lambda raw: raw.filter(1, 30, verbose="error"),
    "at another rate": lambda raw: raw.resample(256, verbose="error"),
    "with another reference": lambda raw: raw.set_eeg_reference(["Oz"], verbose="error").pick(["Fz", "Cz", "Pz"]),
    "as epochs": lambda raw: mne.Epochs(raw, tmax=0.9, preload=True, verbose="error"),
}


@pytest.mark.parametrize("name", COPIES)
def test_the_same_signal_under_two_names(name):
    said = warnings({"a": eeg(0), "b": eeg(1), "c": COPIES[name](eeg(0))})
    assert "the same signal is in a/1 and c/1 (at least" in said
    assert "b/1" not in said


def test_the_same_signal_in_two_formats_or_twice_in_one_file(tmp_path):
    write.brainvision(tmp_path / "a.vhdr")
    write.edf(tmp_path / "b.edf", marks=list(zip(AT / RATE, CODES, strict=True)))
    assert "the same signal is in a.vhdr and b.edf (at least 20 flashes)" in warnings(tmp_path, **BY_CODE)
    oversampled = np.r_[: len(AT), np.flatnonzero(CODES == 2)]
    given = (write.cut()[oversampled], CODES[oversampled] == 2)
    assert "in 1/1 and itself (at least 4 flashes)" in warnings(given, sfreq=RATE, tmin=-0.125)


@pytest.mark.parametrize("name", ["gtn", "keypad", "bci2000"])
def test_real_recordings_are_not_taken_for_copies(data, name):
    for channels in ([], ["Cz"]):
        assert "the same signal" not in str(p300lit.inspect(data / name, channels=channels)["warnings"])
