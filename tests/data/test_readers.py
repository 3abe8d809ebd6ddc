import re
import tempfile
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import writers
from helpers import to_raw
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from writers import CODES, FORMATS

import p300lit
from p300lit import UserError
from p300lit.data.readers.datasets import competition, huawei
from p300lit.data.readers.datasets.simulate import CHANNELS, simulate
from p300lit.data.readers.paths import ids_from_path
from p300lit.data.settings import Data


def make(**options):
    recording = next(simulate(Data(**{"flashes": 24, "channels": ["Fz", "Cz", "Pz"], **options}), 1))
    spare = recording.signal.shape[1] % int(recording.sfreq)  # EDF holds whole seconds
    return replace(recording, signal=recording.signal[:, : -spare or None])


def assert_same(found, recording, atol=0.03):
    expected = p300lit.read(to_raw(recording))
    assert found.geometry == expected.geometry
    np.testing.assert_array_equal(found.y, expected.y)
    np.testing.assert_allclose(found.events["onset"], expected.events["onset"], atol=1e-6)
    np.testing.assert_allclose(found.X, expected.X, atol=atol)


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=4, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(
    seed=st.integers(0, 10_000),
    sfreq=st.sampled_from([128, 250, 256, 500]),
    channels=st.lists(st.sampled_from(CHANNELS), min_size=2, max_size=6, unique=True),
)
def test_every_format_reads_back_the_same_epochs(name, seed, sfreq, channels):
    recording, (write, coded, unnamed) = make(seed=seed, sfreq=sfreq, channels=channels), FORMATS[name]
    with tempfile.TemporaryDirectory() as folder:
        write(recording, path := Path(folder, name))
        found = p300lit.read(path, **(CODES if coded else {}), **({"channels": channels} if unnamed else {}))
    assert_same(found, recording)
    if name == "bids":
        assert found.events.iloc[0][["subject", "session", "run"]].tolist() == ["07", "b", "2"]


@pytest.mark.parametrize("name", ["a.vhdr", "a.edf", "a.csv", "a.dat"])
def test_stating_the_unit_that_a_file_has_changes_nothing(tmp_path, name):
    FORMATS[name][0](make(), tmp_path / name)
    assert_same(p300lit.read(tmp_path / name, unit="µV", **(CODES if FORMATS[name][1] else {})), make())


def jittered(table):
    return table.assign(time=table["time"] + np.random.default_rng(0).normal(0, 0.01, len(table)))


VARIETY = {
    "bom": lambda t: t.to_csv(index=False).encode("utf-8-sig"),
    "utf-16": lambda t: t.to_csv(index=False, sep="\t").encode("utf-16"),
    "code page": lambda t: t.rename(columns={"Fz": "Fz (µV)"}).to_csv(index=False).encode("cp1252"),
    "crlf": lambda t: t.to_csv(index=False, lineterminator="\r\n").encode(),
    "decimal commas": lambda t: t.astype(float).to_csv(index=False, sep=";", decimal=",").encode(),
    "title rows": lambda t: ("Lab export, version 2\nSubject,7,,,\n\n" + t.to_csv(index=False)).encode(),
    "empty rows": lambda t: t.to_csv(index=False).replace("\n", "\n\n,,,,\n", 30).encode(),
    "empty markers": lambda t: t.assign(Marker=t["Marker"].replace(0, np.nan)).to_csv(index=False).encode(),
    "header case": lambda t: t.rename(columns=lambda name: f" {name.upper()} ").to_csv(index=False).encode(),
    "jitter": lambda t: jittered(t).to_csv(index=False).encode(),
    "milliseconds": lambda t: t.assign(time=t["time"] * 1000).to_csv(index=False).encode(),
    "extra channels": lambda t: t.assign(**{"Right AUX": 3.0, "VEOG": t["Fz"] * 9}).to_csv().encode(),
    "volts": lambda t: t.assign(**{c: t[c] * 1e-6 for c in ("Fz", "Cz", "Pz")}).to_csv(index=False).encode(),
    "remarks": lambda t: t.assign(Remarks="fine").to_csv(index=False).encode(),
    "units row": lambda t: t.to_csv(index=False).replace("\n", "\ns,µV,µV,µV,-\n", 1).encode(),
    "clock times": lambda t: t.assign(time=pd.to_datetime(t["time"], unit="s")).to_csv(index=False).encode(),
    "Marker0": lambda t: t.rename(columns={"Marker": "Marker0"}).to_csv(index=False).encode(),
}


@pytest.mark.parametrize("name", VARIETY)
def test_ordinary_variety_gives_the_same_epochs(tmp_path, name):
    recording, path = make(), tmp_path / "záznam [1].csv"
    path.write_bytes(VARIETY[name](writers.table(recording)))
    assert_same(p300lit.read(path, **CODES), recording)


def test_a_folder_of_mixed_files(tmp_path):
    first, second = make(), make(sfreq=256, seed=1)
    for subject, table in (("subject1", writers.table(first)), ("subject2", writers.table(second))):
        folder = tmp_path / subject / "session3"
        folder.mkdir(parents=True)
        shuffled = table.iloc[:, ::-1].rename(columns=str.lower) if subject == "subject2" else table
        shuffled.to_csv(folder / "run1.csv", index=False)
        for junk in (".~lock.run1.csv#", "~$run1.csv", "._run1.csv", "notes.txt"):
            (folder / junk).write_bytes(b"\x00\x01")
    found = p300lit.read(tmp_path, **CODES)
    assert set(found.events["session"]) == {"session3"}
    for subject, recording in (("subject1", first), ("subject2", second)):
        assert_same(found.take(np.flatnonzero(found.events["subject"] == subject)), recording)
    assert len(p300lit.read(tmp_path, subjects=["2"], **CODES)) == 24
    assert list(p300lit.inspect(tmp_path, pattern="subject{subject}/*/run{run}", **CODES)["subjects"]) == ["1", "2"]


@pytest.mark.parametrize(
    ("path", "ids"),
    [
        ("sub-01/ses-a/eeg/sub-01_ses-a_run-2_eeg.edf", {"subject": "01", "session": "a", "run": "2"}),
        ("anna/P300_day2.edf", {"subject": "anna", "session": "day2", "run": "P300_day2"}),
        ("S03_train.edf", {"subject": "S03", "part": "train", "run": "S03_train"}),
        ("session2/run10.csv", {"session": "session2", "run": "run10"}),
    ],
)
def test_ids_from_paths(path, ids):
    assert ids_from_path(Path("/recordings") / path, path) == ids


@pytest.mark.parametrize("name", [name for name in FORMATS if name != "bids"])
def test_a_truncated_file_is_refused_by_name(tmp_path, name):
    FORMATS[name][0](make(), tmp_path / name)
    victim = (tmp_path / name).with_suffix(".eeg") if name == "a.vhdr" else tmp_path / name
    content = victim.read_bytes()
    end = content.index(b"\n", len(content) // 2) + 9 if name.endswith("sv") else len(content) // 2 + 1
    victim.write_bytes(content[:end])
    with pytest.raises(UserError, match=f"{name}.*truncated"):
        p300lit.inspect(tmp_path / name, **(CODES if FORMATS[name][1] else {}))


def test_a_renamed_brainvision_file(tmp_path):
    writers.brainvision(make(), tmp_path / "old.vhdr")
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_stem("new"))
    with pytest.raises(UserError, match=r"new\.vhdr.*old\.eeg.*renamed to new\.eeg"):
        p300lit.inspect(tmp_path)


@pytest.mark.parametrize(
    ("spoil", "words", "message"),
    [
        (lambda t: t.assign(Marker=0), [], "no events"),
        (lambda t: t.drop(columns="Marker"), [], "--marker"),
        (lambda t: t.assign(Marker=t["Marker"].clip(upper=1)), [], "one class only"),
        (lambda t: t.drop(columns="time"), [], "--sfreq"),
        (
            lambda t: t.astype(object).mask(t.index.to_series() == 7, "oops", axis=0).assign(time=t["time"]),
            [],
            "line 9",
        ),
        (lambda t: t, ["--channels", "Cz,Oz"], "lacks the channels Oz"),
    ],
)
def test_bad_input_names_the_file_and_the_cause(cli, spoil, words, message):
    spoil(writers.table(make())).to_csv("bad.csv", index=False)
    result = cli("init", "bad.csv", "--target", 2, "--nontarget", 1, *words, code=2)
    assert re.search(f"bad.csv.*{message}", result.stderr)
    assert not Path("study.yaml").exists()


def bunched(table):
    at = np.flatnonzero(table["Marker"])
    table.loc[at, "Marker"] = np.sort(table["Marker"].to_numpy()[at])
    return table


@pytest.mark.parametrize(
    ("spoil", "options", "warning"),
    [
        (lambda t: t, {"unit": "V"}, "implausible"),
        (lambda t: t.assign(Cz=5.0), {}, "flat channels: Cz"),
        (lambda t: t.assign(Pz=t["Cz"] + 3), {}, "bridged.*Cz and Pz"),
        (lambda t: t.assign(Fz=t["Fz"].mask(t.index == 1000)), {}, "NaN.*Fz"),
        (lambda t: t, {"target": 1, "nontarget": 2}, "more targets"),
        (bunched, {}, "bunched"),
    ],
)
def test_warnings(tmp_path, spoil, options, warning):
    table = writers.table(make(flashes=90))
    table.to_csv(tmp_path / "good.csv", index=False)
    spoil(table).to_csv(tmp_path / "bad.csv", index=False)
    assert p300lit.inspect(tmp_path / "good.csv", **CODES)["warnings"] == []
    assert re.search(
        f"bad.csv: .*{warning}", "\n".join(p300lit.inspect(tmp_path / "bad.csv", **CODES | options)["warnings"])
    )


def test_every_dropped_epoch_is_counted_with_its_reason():
    recording = make()
    recording.signal[0, recording.events["sample"][3] + 10] = np.nan
    recording.signal[1, recording.events["sample"][8] + 30 : recording.events["sample"][8] + 40] = 900
    raw = to_raw(recording)
    raw.annotations.append([raw.annotations.onset[5], raw.times[-5]], 0, [raw.annotations.description[5], "Target"])
    raw.annotations.append(recording.events["sample"][12] / 128 + 0.3, 0.1, "BAD_movement")
    found = p300lit.inspect(raw, reject_uv=400)
    assert found["dropped"] == {"nan": 1, "amplitude": 1, "duplicate": 1, "edge": 1, "bad": 1}
    assert any("duplicate" in warning for warning in found["warnings"])


def test_ready_cut_epochs_in_any_form(tmp_path):
    source = p300lit.read(to_raw(make()), {"band": None, "sfreq": None, "window": [0, 1]})
    events = np.column_stack([np.arange(24) * 200, np.zeros(24, int), np.ones(24, int)])
    metadata = pd.DataFrame({"Subject": np.repeat(["a", "b"], 12), "target": source.y})
    info = mne.create_info(["Fz", "Cz", "Pz"], 128, "eeg")
    mne.EpochsArray(source.X * 1e-6, info, events, metadata=metadata, verbose="error").save(tmp_path / "a-epo.fif")
    savemat(tmp_path / "a.mat", {"first": source.X.transpose(1, 2, 0), "second": source.X, "y": source.y})
    raw = {"band": None, "sfreq": None, "window": [0, 1]}
    with pytest.raises(UserError, match=r"unclear which variable.*--signal"):
        p300lit.read(tmp_path / "a.mat", sfreq=128)
    for found in (
        p300lit.read(tmp_path / "a.mat", raw, sfreq=128, variables={"signal": "first"}),
        p300lit.read((source.X, source.y), raw, sfreq=128),
        p300lit.read(tmp_path / "a-epo.fif", raw),
    ):
        np.testing.assert_allclose(found.X, source.X, atol=1e-3)
        np.testing.assert_array_equal(found.y, source.y)
    assert list(found.events["subject"].unique()) == ["a", "b"]


def test_a_pickle_in_an_npz_is_not_opened(tmp_path):
    np.savez(tmp_path / "a.npz", X=np.array([{}], object))
    with pytest.raises(UserError, match="pickled"):
        p300lit.inspect(tmp_path / "a.npz")


def test_varekas_epochs(tmp_path):
    rng = np.random.default_rng(0)
    targets, others = rng.normal(0, 10, (4, 3, 1200)), rng.normal(0, 10, (6, 3, 1200))
    savemat(tmp_path / "VarekaGTNEpochs.mat", {"allTargetData": targets, "allNonTargetData": others})
    found = p300lit.read(tmp_path, {"band": None, "sfreq": None, "window": [-0.2, 1]}, source="gtn")
    np.testing.assert_allclose(found.X, np.concatenate([targets, others]), atol=1e-4)
    assert found.y.tolist() == [1] * 4 + [0] * 6


def test_the_quirks_of_the_full_gtn_download(tmp_path):
    notes = {"1": ["the number thought: 3\r\nother: žák"], "2": [], "3": ["The number thought: 4"] * 2}
    for number, texts in notes.items():
        folder = tmp_path / f"Experiment_{number}_P3_Numbers" / "Data"
        folder.mkdir(parents=True)
        raw = to_raw(make(seed=int(number)))
        codes = [f"Stimulus/S{code:3}" for code in [*range(1, 10), 13, *range(1, 10), 13, 1, 2, 3, 4]]
        raw.set_annotations(mne.Annotations(raw.annotations.onset, 0, codes))
        mne.export.export_raw(folder / "P3Numbers_20150618_f_10_001.vhdr", raw, verbose="error")
        for i, text in enumerate(texts):
            (folder / f"note{i}.txt").write_bytes(text.encode("cp1250"))
    found = p300lit.inspect(tmp_path, source="gtn")
    counts = {name: (own["n_target"], own["n_unlabelled"]) for name, own in found["by_subject"].items()}
    assert counts == {"1": (3, 0), "2": (0, 22), "3": (3, 0)}
    assert "f_10" not in str(found)


def test_bci_competition_three(tmp_path):
    rng, code = np.random.default_rng(0), np.zeros((2, 1400))
    for i, value in enumerate([*range(1, 13), *range(1, 13)]):
        code[:, 42 * i : 42 * i + 24] = value
    target = np.array([np.isin(code[0], [2, 7]), np.isin(code[1], [6, 12])])  # B and _
    shared = {"Signal": rng.normal(0, 9, (2, 1400, 64)), "Flashing": code > 0, "StimulusCode": code}
    savemat(tmp_path / "Subject_A_Train.mat", shared | {"StimulusType": target, "TargetChar": "B_"})
    savemat(tmp_path / "Subject_A_Test.mat", shared)
    (tmp_path / "true_labels_a.txt").write_text("B_\r\n")
    events = p300lit.read(tmp_path, source="bci3-ii").events
    lit = events[events["label"] == 1].groupby(["part", "run"])["stimulus"].agg(set).to_dict()
    assert lit == {(part, run): codes for part in ("test", "train") for run, codes in (("1", {2, 7}), ("2", {6, 12}))}
    assert [len(text) for text in competition.TEST_TEXT.values()] == [100, 100]


def test_huawei_workbooks(tmp_path):
    signal = np.random.default_rng(0).normal(0, 9, (1000, 20))
    events = [(108, 250), *((code, 251 + 40 * i) for i, code in enumerate(range(1, 13))), (100, 740)]
    for kind, rows in (("data", signal), ("event", events)):
        pd.DataFrame(rows).to_excel(
            tmp_path / f"S1_train_{kind}.xlsx", sheet_name="char01(H)", header=False, index=False
        )
    (tmp_path / ".~S1_train_event.xlsx").write_bytes(b"lock")
    found = p300lit.read(tmp_path, {"band": None, "sfreq": None}, source="huawei2020")
    assert list(found.events.loc[found.y == 1, "stimulus"]) == [2, 8]  # H: the second row, the second column
    assert list(found.geometry.channels) == huawei.CHANNELS
    np.testing.assert_allclose(found.X[0], signal[250:450].T, atol=1e-4)


def test_moabb_labels_and_units_are_moabbs_own():
    from moabb.paradigms import P300

    from p300lit.data.opening import Dataset
    from p300lit.data.readers.datasets import moabb
    from p300lit.data.settings import Epoching

    dataset, settings = moabb.open_moabb_set("FakeDataset", 0), Data(source="moabb", dataset="FakeDataset", subjects=1)
    X, labels, _ = P300(tmax=0.5).get_data(dataset, [1])
    with tempfile.TemporaryDirectory() as cache:
        ours = (
            Dataset(moabb.items(settings), settings, Path(cache)).epochs(Epoching(window=(0, 0.5), sfreq=None)).epochs
        )
        kept = ours.take(np.flatnonzero(ours.events["dropped"] == ""))
    np.testing.assert_array_equal(kept.y, labels == "Target")
    np.testing.assert_allclose(kept.X[2:20], X[2:20, :, :-1], atol=0.02 * X.std())


@pytest.mark.parametrize("source", ["gtn", "bci2-iib", "bci3-ii", "bnci2015-003", "huawei2020"])
def test_a_missing_data_set_says_where_to_get_it(tmp_path, source):
    with pytest.raises(UserError, match=r"Get .*(doi|bbci\.de|bnci-horizon|Contest)"):
        p300lit.inspect(tmp_path / "absent", source=source)


def test_inspect_prints_and_plots(cli):
    writers.table(make()).to_csv("a.csv", index=False)
    text = cli("inspect", "a.csv", "--target", 2, "--plot", "erp.png").stdout
    assert all(part in text for part in ("128 Hz", "inferred from the amplitudes", "1: 20", "2: 4", "non-target"))
    assert Path("erp.png").read_bytes().startswith(b"\x89PNG")
