"""The user, then a sidecar, then the file, then a guess: every option acts on every reader, or is refused."""

import json

import format_writers as write
import numpy as np
import pandas as pd
import pytest
from format_writers import AT, CODES, NAMES, RATE, SIGNAL, WORDS, line, stream
from reading import BY_CODE, check, read, warnings
from scipy.io import savemat

import p300lit
from p300lit import UserError
from p300lit.data.readers import READERS
from p300lit.data.settings import Data, Variables

STAMPS = 100 + np.arange(SIGNAL.shape[1]) / RATE
ARRAYS = {"eeg": SIGNAL, "trig": line(), "fs": RATE, "channels": NAMES, "unit": "uV"}
TRIALS = {"X": write.cut(), "y": CODES, "fs": RATE, "channels": NAMES, "unit": "uV", "tmin": -0.125}


def xdf(path):
    eeg = stream("amp", "EEG", SIGNAL.T, STAMPS, RATE, [(name, "microvolts", "EEG") for name in NAMES])
    return write.xdf(path, eeg, stream("marks", "Markers", CODES.astype(str), STAMPS[AT]))


def eeglab(path):
    return write.eeglab(path, [{"type": code, "latency": at + 1} for at, code in zip(AT, CODES, strict=True)])


def eeglab_epochs(path):
    events = [{"type": code, "latency": 128 * i + 17, "epoch": i + 1} for i, code in enumerate(CODES)]
    return write.eeglab(path, events, write.cut().transpose(1, 2, 0), xmin=-0.125)


def bci2000(path):
    from types import SimpleNamespace

    from writers import bci2000

    events = pd.DataFrame({"sample": AT, "name": WORDS})
    bci2000(SimpleNamespace(signal=SIGNAL, sfreq=RATE, channels=NAMES, events=events), path)
    return path


def saved(save):
    return lambda path: (save(path), path)[1]


# Each has the codes 1 and 2, and its rate, its unit and its channels' names.
FILES = {
    "a.vhdr": write.brainvision,
    "a.edf": lambda path: write.edf(path, marks=list(zip(AT / RATE, CODES, strict=True))),
    "a.bdf": lambda path: write.edf(path, [("Status", "", 1, line())]),
    "a.gdf": write.gdf,
    "a.set": eeglab,
    "cut.set": eeglab_epochs,
    "a_raw.fif": lambda path: write.fif(path, write.raw(words=CODES)),
    "cut-epo.fif": lambda path: write.fif(path, write.epochs(CODES.astype(str))),
    "a.xdf": xdf,
    "a.cnt": lambda path: write.neuroscan(path, 4),
    "ant.cnt": write.ant,
    "a.cdt": write.curry,
    "a.raw": write.egi,
    "a.dat": bci2000,
    "a.csv": lambda path: write.csv(path, Marker=line()),
    "a.mat": saved(lambda path: savemat(path, ARRAYS)),
    "cut.npz": saved(lambda path: np.savez(path, **TRIALS)),
    "bids": write.bids,
    "Raw": lambda path: write.raw(words=CODES),
    "cut Epochs": lambda path: write.epochs(CODES.astype(str)),
}


@pytest.fixture(params=FILES)
def name(request):
    return request.param


@pytest.fixture
def given(name, tmp_path):
    return FILES[name](tmp_path / name)


def test_these_files_meet_every_reader_of_users_formats(tmp_path):
    paths = [make(tmp_path / name) for name, make in FILES.items() if name.islower()]
    met = {next(name for name, reader in READERS.items() if reader.claims(path)) for path in paths}
    assert met == {name for name, reader in READERS.items() if not reader.obtain}


def test_every_key_is_tried_here():
    of_sources = {"source", "path", "dataset", "sampling", "flashes", "paradigm", "amplitude", "name", "more"}
    tried = {"events", "target", "nontarget", "idle", "subjects", "sessions", "runs", "channels", "exclude", "sfreq"}
    tried |= {"unit", "tmin", "pattern", "variables", "encoding", "speller", "test_labels", "shuffle_labels", "seed"}
    assert set(Data.model_fields) == of_sources | tried | {"delay"}
    assert set(Variables.model_fields) == {"signal", "marker", "stimulus", "time"}


def test_the_rate(given, name):
    run = read(given, sfreq=100, **BY_CODE)
    assert (run.sfreq, run.origins["rate"]) == (100, "you (--sfreq)")
    assert any("128" in warning and "100" in warning and "as you asked" in warning for warning in run.warnings)
    assert read(given, sfreq=RATE, **BY_CODE).warnings == []


def test_the_unit_is_that_of_the_files_numbers(given, name):
    in_file = "V" if name.endswith(("fif", "Raw", "Epochs")) else "uV"
    plain = read(given, **BY_CODE).signal
    assert 9 < plain.std() < 11
    np.testing.assert_allclose(read(given, unit=in_file, **BY_CODE).signal, plain)
    run = read(given, unit="mV", **BY_CODE)
    np.testing.assert_allclose(run.signal, plain * (1e-3 if in_file == "V" else 1e3))
    assert run.origins["unit"] == "you (--unit)"


def test_the_start(given, name):
    if not name.startswith("cut"):
        with pytest.raises(UserError, match=r"--tmin .* cannot be used: the recordings are continuous"):
            p300lit.read(given, tmin=-0.25, **BY_CODE)
        return
    run = read(given, tmin=-0.25, **BY_CODE)
    assert (run.tmin, run.warnings) == (-0.25, ["the file says tmin = -0.125 s; tmin = -0.25 s is used, as you asked"])
    assert read(given, tmin=0, **BY_CODE).tmin == 0


def test_the_delay(given, name):
    plain, delayed = read(given, **BY_CODE), read(given, delay=0.0625, **BY_CODE)
    if name.startswith("cut"):
        assert delayed.tmin == plain.tmin - 0.0625
    else:
        np.testing.assert_array_equal(delayed.flashes["sample"], plain.flashes["sample"] + 0.0625 * RATE)


def test_the_channels(given, name):
    if name == "a.raw":  # EGI numbers its channels
        assert read(given, channels=["E3", "E1"], **BY_CODE).channels == ["E3", "E1"]
        return
    plain = read(given, **BY_CODE).signal
    picked = read(given, channels=["oz", "Cz"], **BY_CODE)
    assert picked.channels == ["Oz", "Cz"]
    np.testing.assert_array_equal(picked.signal, plain[..., [3, 1], :])
    renamed = read(given, channels=["F3", "F4", "O1", "O2"], exclude=["O1"], **BY_CODE)
    assert renamed.channels == ["F3", "F4", "O2"]
    assert "the file says the montage Fz, Cz, Pz, Oz; the montage F3" in renamed.warnings[0]
    assert p300lit.read(given, exclude=["CZ"], **BY_CODE).geometry.channels == ("Fz", "Pz", "Oz")
    with pytest.raises(UserError, match="lacks the channels P3"):
        read(given, channels=["Cz", "P3"], **BY_CODE)
    with pytest.raises(UserError, match="no channel is named '0z'"):
        p300lit.read(given, exclude=["0z"], **BY_CODE)


@pytest.mark.parametrize("stated", [{"target": 1}, {"nontarget": 2}, {"target": 1, "nontarget": 2}])
def test_the_classes(given, name, stated):
    labels = read(given, **stated).flashes["label"]
    if name == "a.dat" and "target" not in stated:  # the file's only targets are declared to be none
        assert labels.tolist() == [0] * 4
    else:
        np.testing.assert_array_equal(labels, CODES == 1)


def test_words_that_name_no_event(given):
    said = warnings(given, target=[2, 7], nontarget=1, idle="rest")
    assert "--target (data.target): no event is named '7'" in said
    assert "--idle (data.idle): no event is named 'rest'" in said


def test_a_file_of_events(given, name, tmp_path):
    pd.DataFrame({"sample": AT + 5, "kind": WORDS[::-1]}).to_csv(tmp_path / "log.txt", index=False)
    run = read(given, events=str(tmp_path / "log.txt"), encoding="cp1250")
    np.testing.assert_array_equal(run.flashes["label"], CODES[::-1] == 2)
    assert name.startswith("cut") or run.flashes["sample"].tolist() == (AT + 5).tolist()
    assert (run.origins["events"], "encoding" in run.used) == ("you (--events)", True)


@pytest.mark.parametrize(
    "stated",
    [
        *({"variables": {key: "absent"}} for key in Variables.model_fields),
        *({key: ["absent"]} for key in ("subjects", "sessions", "runs")),
        {"test_labels": False},
        {"pattern": "absent-{subject}"},
        {"speller": {"matrix": ["A"], "codes": "items"}},
    ],
    ids=str,
)
def test_what_cannot_act_is_refused(given, stated):
    with pytest.raises(UserError, match=r"absent|cannot be used|speller has the codes"):
        p300lit.read(given, **BY_CODE, **stated)


def test_the_encoding(given, name):
    if name in ("a.csv", "bids"):
        assert len(p300lit.read(given, encoding="cp1250", **BY_CODE)) == len(AT)
        return
    with pytest.raises(UserError, match=r"--encoding .* cannot be used"):
        p300lit.read(given, encoding="cp1250", **BY_CODE)


def test_ids_and_shuffling(given, name):
    if name.islower():
        pattern = "{subject}/eeg/*" if name == "bids" else "{subject}" + name[1:]
        events = p300lit.read(given, pattern=pattern, **BY_CODE).events
        assert set(events["subject"]) == {"sub-01" if name == "bids" else name[0]}
    one, other = (read(given, shuffle_labels=True, seed=seed, **BY_CODE).flashes["label"].tolist() for seed in (0, 1))
    assert sorted(one) == sorted(CODES == 2)
    assert one != other


def test_an_option_is_used_if_any_recording_uses_it(tmp_path):
    write.fif(tmp_path / "a_raw.fif", write.raw(names=["Fz", "Cz", "Pz", "C3"]))
    write.fif(tmp_path / "b-epo.fif", write.epochs())
    assert p300lit.inspect(tmp_path, exclude=["C3", "Oz"], tmin=-0.125)["channels"] == NAMES[:3]


def test_a_bids_sidecar_stands_between_the_user_and_the_file(tmp_path):
    path = write.bids(tmp_path, onset=AT / 125)
    path.with_suffix(".json").write_text(json.dumps({"SamplingFrequency": 125}))
    run = read(path, **BY_CODE)
    assert (run.sfreq, run.flashes["sample"].tolist()) == (125, AT.tolist())
    assert run.warnings == ["the file says 128 Hz; 125 Hz is used, as a sidecar (eeg.json) says"]
    assert read(path, sfreq=128, **BY_CODE).sfreq == 128


@pytest.mark.parametrize(
    ("size", "in_sidecar", "origin"), [(1e-2, "mV", "a sidecar (channels.tsv)"), (1, "V", "the file")]
)
def test_a_sidecars_unit_counts_unless_it_cannot_be_right(tmp_path, size, in_sidecar, origin):
    path = write.bids(tmp_path)
    write.edf(path, eeg=[(own, "uV", 0.1 * size, row * size) for own, row in zip(NAMES, SIGNAL, strict=True)])
    table = pd.DataFrame({"name": NAMES, "type": "EEG", "units": in_sidecar})
    table.to_csv(path.with_name("sub-01_task-oddball_channels.tsv"), sep="\t", index=False)
    run = read(path, **BY_CODE)
    assert run.origins["unit"] == origin
    np.testing.assert_allclose(run.signal, SIGNAL * (1 if size == 1 else 10), atol=1e-4)


def test_a_stated_unit_is_every_channels(tmp_path):
    eeg = [(own, "mV" if own == "Oz" else "uV", 0.1, row) for own, row in zip(NAMES, SIGNAL, strict=True)]
    table = pd.DataFrame({f"{own} ({unit})": row for own, unit, _, row in eeg} | {"Marker": line()})
    table.to_csv(tmp_path / "a.csv", index=False)
    header = write.brainvision(tmp_path / "a.vhdr")
    header.write_text(header.read_text("utf-8").replace("Oz,,1,µV", "Oz,,1,mV"), "utf-8")
    for path in (write.edf(tmp_path / "a.edf", [("Trigger", "", 1, line())], eeg=eeg), tmp_path / "a.csv", header):
        assert check(read(path, unit="uV", sfreq=RATE, **BY_CODE)).warnings == [
            "the file says mV for Oz; uV is used, as you asked"
        ]
        np.testing.assert_allclose(read(path, sfreq=RATE, **BY_CODE).signal[3], 1000 * SIGNAL[3], atol=0.01)


def test_a_start_for_epochs_that_were_saved_without_one(tmp_path):
    right = p300lit.read(write.epochs()).X
    np.testing.assert_array_equal(
        p300lit.read(write.fif(tmp_path / "a-epo.fif", write.epochs(tmin=0)), tmin=-0.125).X, right
    )
    trials = np.empty(len(AT), object)
    trials[:] = list(write.cut())
    struct = {"trial": trials, "time": np.arange(128) / RATE, "label": np.array(NAMES, object), "trialinfo": CODES}
    savemat(tmp_path / "a.mat", {"data": struct | {"fsample": RATE}})
    np.testing.assert_allclose(p300lit.read(tmp_path / "a.mat", tmin=-0.125, **BY_CODE).X, right, atol=1e-4)


def test_nontarget_alone_leaves_out_a_third_kind():
    words = np.where(CODES == 2, "target", ["standard", "novel"] * 10)
    for metadata in (None, pd.DataFrame({"target": CODES == 2})):
        flashes = read(write.epochs(words, metadata=metadata), nontarget="standard").flashes
        assert list(zip(flashes["name"], flashes["label"], strict=True)) == [
            (word, word == "target") for word in words if word != "novel"
        ]


def test_a_pattern_overrules_the_epochs_subjects(tmp_path):
    path = write.fif(tmp_path / "anna-epo.fif", write.epochs(metadata=pd.DataFrame({"subject": [1, 2] * 10})))
    run = read(path, pattern="{subject}-epo")
    assert (set(run.flashes["subject"]), run.warnings) == (
        {"anna"},
        ["it holds 2 subjects; all count as 'anna', as you asked"],
    )


def test_a_decoder_says_what_it_cannot_carry_over(caplog):
    decoder = p300lit.train([write.epochs(tmin=0)] * 3, model="shrinkage-lda", tmin=-0.125)
    decoder.predict(write.epochs(tmin=0), exclude=["C3"])
    assert "training data was read with --tmin -0.125" in caplog.text
    assert "no channel is named 'C3'" in caplog.text
    assert decoder.predict(write.raw())["score"].notna().all()


def test_inspect_says_where_each_fact_came_from(cli, tmp_path):
    path = write.csv(tmp_path / "subject3.csv", Marker=line())
    found = json.loads(cli("inspect", path, "--target", 2, "--json").stdout)["origins"]
    assert found == {
        "events": "a guess (the line 'Marker')",
        "labels": "you (--target)",
        "unit": "a guess (from the amplitudes)",
        "rate": "a guess (from the timestamps)",
        "channels": "the file",
        "ids": "subject: a guess (from the path), session: none, run: a guess (from the path)",
    }
    assert "rate: you (--sfreq)" in cli("inspect", path, "--target", 2, "--sfreq", RATE).stdout
