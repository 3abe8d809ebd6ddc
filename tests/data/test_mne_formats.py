"""EDF, EEGLAB, BIDS, XDF and the vendors' formats give back the signal, flashes and gaps that were planted."""

import sys
from datetime import UTC, datetime

import format_writers as write
import mne
import numpy as np
import pandas as pd
import pybv
import pytest
from format_writers import AT, CODES, NAMES, RATE, SIGNAL, WORDS, line, stream
from reading import BY_CODE, check, read

import p300lit
from p300lit import UserError

CUT = 10 * RATE  # a record's edge, 64 samples after a flash
INFO = mne.create_info(NAMES, RATE, "eeg")


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
@pytest.mark.parametrize(("first", "pause"), [(0, 100), (0.25, 0.5), (0, 0)])
def test_events_after_a_pause_in_edf_keep_their_place(tmp_path, name, first, pause):
    times = first + AT / RATE + pause * (AT >= CUT)
    marks = [*zip(times, WORDS, strict=True), *[(first + 10 + pause / 2, "Target")] * bool(pause)]
    run = read(write.edf(tmp_path / name, marks=marks, starts=first + np.arange(30) + pause * (np.arange(30) >= 10)))
    check(run, [CUT] * bool(pause))
    np.testing.assert_allclose(run.flashes["onset"], times - first)
    assert any("left out: 1 event" in note for note in run.notes) == bool(pause)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_a_plain_edf_is_read_as_mne_reads_it(tmp_path, name):
    eeg = [(own, "uV", 0.1, row[:: 1 + (own == "Oz")]) for own, row in zip(NAMES, SIGNAL, strict=True)]
    path = write.edf(tmp_path / name, marks=list(zip(AT / RATE + 0.003, WORDS, strict=True)), eeg=eeg)
    ours, theirs = read(path), read(mne.io.read_raw(path, preload=True, verbose="error"))
    np.testing.assert_allclose(ours.signal, theirs.signal, atol=1e-9)
    assert ours.flashes[["sample", "label"]].equals(theirs.flashes[["sample", "label"]])


@pytest.mark.parametrize(("unit", "speed"), [("uV", 1), ("mV", 0.25), ("", 4)])
def test_edf_with_mixed_units_and_rates(tmp_path, unit, speed):
    sizes = {"µV": 1, "uv": 1, "mV": 1e-3, "nV": 1e3}
    eeg = [(n, u, 0.1 * sizes[u], row * sizes[u]) for n, u, row in zip(NAMES, sizes, SIGNAL, strict=True)]
    marker = line(at=(AT * speed).astype(int), held=1, length=int(30 * RATE * speed))
    extra = [("MARKER", unit, 1, marker), ("COUNTER", "uV", 1, np.arange(30 * RATE) % 128), ("CQ_Fz", "uV", 1, line(4))]
    extra += [("Belt", "mmHg", 0.1, np.tile(SIGNAL[0], 2))]
    check(read(write.edf(tmp_path / "a.edf", extra, eeg=eeg), **BY_CODE))


def test_a_marker_that_mne_has_turned_into_volts(tmp_path):
    raw = mne.io.read_raw(write.edf(tmp_path / "a.edf", [("MARKER", "uV", 1, line())]), preload=True, verbose="error")
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    for given in (raw, tmp_path / "a_raw.fif"):
        check(read(given, **BY_CODE))


@pytest.mark.parametrize("fault", ["button", "glitch", "pause"])
def test_biosemis_status_line(tmp_path, fault):
    status = line() + line(1 << 16, [0, CUT] if fault == "pause" else [0], RATE) + (1 << 20) - (1 << 23)
    status += {"button": line(256, AT[::3] + 2, 3), "glitch": line(4, AT[::3], 1), "pause": 0}[fault]
    path = write.edf(tmp_path / "a.bdf", [("Status", "Boolean", 1, status)])
    for given in (path, mne.io.read_raw(path, verbose="error")):
        check(read(given, **BY_CODE), [CUT] * (fault == "pause"))


@pytest.mark.parametrize("order", ["rows-first", "columns-first", "other"])
def test_state_channels_and_the_matrix_that_they_show(tmp_path, order):
    codes = np.tile([3, 1, 4, 2, 5], 4)
    lights = {"rows-first": "ABC DEF AD BE CF", "columns-first": "AD BE CF ABC DEF", "other": "ABF DEC AD BE CF"}[order]
    lit = {symbol: np.array([symbol in lights.split()[code - 1] for code in codes]) for symbol in "ABCDEF"}
    extra = [(f"{s}_{i // 3 + 1}_{i % 3 + 1}", "uV", 1, line(lit[s])) for i, s in enumerate(lit)]
    extra += [("StimulusType", "uV", 1, line(lit["E"])), ("StimulusCode", "", 1, line(codes))]
    run = read(write.edf(tmp_path / "a.edf", extra))
    assert run.channels == NAMES
    assert run.flashes[["sample", "stimulus", "label"]].to_numpy().tolist() == np.c_[AT, codes, lit["E"]].tolist()
    expected = None if order == "other" else {"rows": [list("ABC"), list("DEF")], "codes": order}
    assert (run.speller and run.speller.plain()) == expected


@pytest.mark.parametrize(("boundary", "layout"), [("boundary", "flat"), (-99, "struct"), ("-99", "fdt")])
def test_an_eeglab_boundary_is_a_gap_and_no_more(tmp_path, boundary, layout):
    events = [
        {"type": c, "latency": at + 1.0, "duration": [], "kind": w} for at, c, w in zip(AT, CODES, WORDS, strict=True)
    ]
    events += [{"type": boundary, "latency": at + 0.5, "duration": 900.0, "kind": []} for at in (0, CUT)]
    path = write.eeglab(tmp_path / "a.set", events, layout=layout)
    for options in ({"target": 2}, {"variables": {"marker": "kind"}}):
        check(read(path, **options), [CUT])
    assert p300lit.inspect(path, target=2)["dropped"] == {"gap": 1}


@pytest.mark.parametrize("layout", ["flat", "fdt"])
def test_an_eeglab_epoch_is_named_by_its_event_at_zero(tmp_path, layout):
    epochs = np.stack([SIGNAL[:, at - 32 : at + 96] for at in AT], -1)
    events = [
        {"type": kind, "latency": 128.0 * i + at, "epoch": i + 1, "kind": word, "code": i % 3 + 1, "urevent": i + 1}
        for i in range(20)
        for kind, at, word in ((3 - CODES[i], 3, "early"), (CODES[i], 33.3, WORDS[i]), ("response", 90, []))
    ]
    originals = [{"latency": at + 1.0} for at in AT]
    path = write.eeglab(tmp_path / "a.set", events, epochs, layout, xmin=-0.25, urevent=originals)
    for options in (BY_CODE, {"variables": {"marker": "kind", "stimulus": "code"}}):
        run = read(path, **options)
        np.testing.assert_allclose(run.signal, epochs.transpose(2, 0, 1), atol=1e-4)
        assert (run.tmin, list(run.flashes["label"]), list(run.flashes["sample"])) == (-0.25, list(CODES - 1), list(AT))
    assert list(run.flashes["stimulus"]) == list(np.arange(20) % 3 + 1)


def test_a_new_segment_in_brainvision(tmp_path):
    options = {"sfreq": RATE, "ch_names": NAMES, "fname_base": "a", "folder_out": tmp_path}
    pybv.write_brainvision(data=SIGNAL * 1e-6, events=np.c_[AT, CODES], meas_date=datetime.now(UTC), **options)
    with (tmp_path / "a.vmrk").open("a") as file:
        file.write(f"Mk99=New Segment,,{CUT + 1},1,0\n")
    check(read(tmp_path / "a.vhdr", target=2), [CUT])


def test_mnes_joints_and_skips_are_gaps():
    parts = [mne.io.RawArray(part * 1e-6, INFO, verbose="error") for part in np.split(SIGNAL, [CUT], axis=1)]
    raw = mne.concatenate_raws(parts, verbose="error")
    raw.annotations.append(AT / RATE, 0, WORDS)
    raw.annotations.append(28, 1, "BAD_ACQ_SKIP")
    check(run := read(raw), [CUT, 28 * RATE, 29 * RATE])
    assert run.bad == [(28 * RATE, 29 * RATE)]


TABLES = {
    "values": ({"value": CODES}, BY_CODE),
    "presses": ({"trial_type": "stimulus", "value": CODES}, BY_CODE),
    "names by value": ({"trial_type": np.where(CODES == 2, "high", "low"), "value": CODES}, BY_CODE),
    "another column": ({"trial_type": "n/a", "value": 7, "kind": WORDS}, {"variables": {"marker": "Kind"}}),
    "the only column": ({"kind": WORDS}, {}),
}


@pytest.mark.parametrize("name", TABLES)
def test_events_tsv_wins_over_the_triggers(tmp_path, name):
    (columns, options), folder = TABLES[name], tmp_path / "sub-1" / "eeg"
    folder.mkdir(parents=True)
    (tmp_path / "dataset_description.json").write_text("{}")
    write.edf(
        folder / "sub-1_task-a_eeg.bdf", [("Status", "", 1, line(at=AT - 16) + line(8, AT + 50) + line(9, AT + 90))]
    )
    table = pd.DataFrame({"onset": AT / RATE, "duration": "n/a", **columns})
    if "trial_type" in columns:
        table = pd.concat([table, pd.DataFrame({"onset": AT / RATE + 0.4, "trial_type": "response", "value": 2})])
    table.to_csv(folder / "sub-1_task-a_events.tsv", sep="\t", index=False, na_rep="n/a")
    (tmp_path / "task-a_events.tsv").write_text("onset\tvalue\n1\t2\n")
    (tmp_path / "task-a_channels.tsv").write_text("name\ttype\tstatus\nFz\tEEG\tgood\nPz\tVEOG\tn/a\nOz\tEEG\tbad\n")
    check(run := read(folder / "sub-1_task-a_eeg.bdf", **options), names=NAMES[:2])
    assert run.eog is not None


def eeg_stream(stamps, name="amp", offset=0.0):
    channels = [*((own, "millivolts", "EEG") for own in NAMES), ("Chin", "millivolts", "EMG")]
    return stream(name, "EEG", np.vstack([SIGNAL, SIGNAL[0]]).T / 1000, stamps, RATE, channels, offset)


@pytest.mark.parametrize("pause", [0, 0.2, 60])
@pytest.mark.parametrize("stamping", ["exact", "jitter", "chunks", "drift"])
def test_xdf_clocks_and_gaps(tmp_path, pause, stamping):
    index, rng = np.arange(SIGNAL.shape[1]), np.random.default_rng(1)
    true = 5000 + index / RATE * (1.004 if stamping == "drift" else 1) + pause * (index >= CUT)
    error = {"jitter": rng.normal(0, 0.004, len(index)), "chunks": rng.uniform(-0.015, 0.015, 480).repeat(8)}
    markers = stream("flashes", "Markers", WORDS, true[AT], offset=-321.5)
    run = read(write.xdf(tmp_path / "a.xdf", markers, eeg_stream(true + error.get(stamping, 0), offset=77)))
    check(run, [CUT] * bool(pause))


def test_xdf_streams_are_chosen(tmp_path):
    clock = 10 + np.arange(SIGNAL.shape[1]) / RATE
    streams = [
        stream("keys", "Markers", ["space"] * 50, clock[:50]),
        stream("codes", "Markers", np.c_[CODES, CODES + 6], clock[AT], channels=[("id", "", ""), ("more", "", "")]),
        stream("line", "Trigger", line(CODES + 2), clock, RATE),
        stream("motion", "Accelerometer", SIGNAL.T, clock, RATE),
        stream("silent", "Markers", [""], clock[:1]),
        eeg_stream(clock),
    ]
    path = write.xdf(tmp_path / "a.xdf", *streams)
    check(read(path, target=2))
    for marker, target in (("codes", 2), ("more", 8), ("line", 4)):
        check(read(path, target=target, variables={"marker": marker}))
    write.xdf(path, eeg_stream(clock + 1, "partner"), *streams)
    with pytest.raises(UserError, match=r"partner, amp.*--signal"):
        read(path, target=2)
    check(read(path, target=2, variables={"signal": "amp"}))


VENDORS = {
    "16.cnt": lambda path: write.neuroscan(path, 2),
    "32.cnt": lambda path: write.neuroscan(path, 4),
    "fine.cnt": lambda path: write.neuroscan(path, 4, gain=0.001),
    "counted.cnt": lambda path: write.neuroscan(path, 4, SIGNAL.shape[1]),
    "miscounted.cnt": lambda path: write.neuroscan(path, 2, 77),
    "clipped.cnt": lambda path: write.neuroscan(path, 4, SIGNAL.shape[1], junk=2300),
    "ant.cnt": write.ant,
    "ant64.cnt": lambda path: write.ant(path, True),
    "floats.raw": write.egi,
    "counts.raw": lambda path: write.egi(path, True),
    "curry8.cdt": write.curry,
    "curry7.dat": write.curry,
}


@pytest.mark.parametrize("name", VENDORS)
def test_vendors_formats(tmp_path, name):
    VENDORS[name](tmp_path / name)
    check(read(tmp_path, target=2), names=["E1", "E2", "E3", "E4"] if name.endswith("raw") else NAMES, atol=0.05)


def test_an_mff_folder_with_a_pause(tmp_path):
    write.mff(tmp_path / "a.mff", pause=1)
    run = read(tmp_path, target="targ")
    assert run.gaps == [1250, 1375]
    assert run.flashes[["onset", "label"]].to_numpy().tolist() == [[3 * i, i % 4 == 0] for i in range(1, 9)]
    np.testing.assert_allclose(run.signal[:4, 1375:], SIGNAL[:, 1250:], atol=1e-4)


CUTTABLE = {
    **{name: VENDORS[name] for name in ("16.cnt", "ant.cnt", "ant64.cnt", "floats.raw")},
    "a.xdf": lambda path: write.xdf(path, eeg_stream(np.arange(SIGNAL.shape[1]) / RATE)),
    "a.fdt": lambda path: write.eeglab(path.with_suffix(".set"), [{"type": 1, "latency": 9}], layout="fdt"),
    "a_raw.fif.gz": lambda path: mne.io.RawArray(SIGNAL, INFO, verbose="error").save(path, verbose="error"),
}


@pytest.mark.parametrize("name", CUTTABLE)
def test_a_truncated_file_is_called_so(tmp_path, name):
    CUTTABLE[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(UserError, match="truncated"):
        read(tmp_path)


@pytest.mark.parametrize("suffix", [".edf", ".set", ".cnt", ".xdf", "_raw.fif"])
def test_a_foreign_file_is_not_called_truncated(tmp_path, suffix):
    (tmp_path / f"a{suffix}").write_text("<html>Please log in.</html>" * 99)
    with pytest.raises(UserError) as caught:
        read(tmp_path)
    assert "truncated" not in str(caught.value).replace(str(tmp_path), "")


@pytest.mark.parametrize(("package", "name"), [("pyxdf", "a.xdf"), ("antio", "a.cnt"), ("curryreader", "a.cdt")])
def test_a_missing_package_is_named_with_its_command(tmp_path, monkeypatch, package, name):
    write.curry(tmp_path / "a.cdt")
    (tmp_path / name).write_bytes(b"RIFF\0\0\0\0CNT ")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(UserError, match=rf"{package}.*pip install '.\[formats\]'"):
        read(tmp_path / name)
