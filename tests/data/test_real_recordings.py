"""The known answers of the public recordings."""

import json

import numpy as np
import pytest
from helpers import assert_stores_agree, optuna_trials, run

import p300lit
from p300lit.data.readers.datasets import competition, huawei
from p300lit.data.readers.sources import open_recordings
from p300lit.data.uniform.channels import canonical
from p300lit.data.uniform.recording import read_uniform

MUSE = {"target": 2, "nontarget": 1}
VAREKA = {"band": None, "window": [-0.2, 1.0], "baseline": [-0.2, 0], "sfreq": None}


def attended(epochs):
    """The text of each recording, from its labels."""
    return [
        "".join(
            epochs.spellers[number].symbols[epochs.spellers[number].attended(c["stimulus"].values, c["label"].values)]
            for _, c in rows.groupby("character")
        )
        for number, rows in epochs.events.groupby("recording")
    ]


def runs_in(path, **options):
    items, settings = open_recordings(path, options)
    return [run for item in items for run in read_uniform(item, settings)]


def per_run(epochs):
    return set(epochs.events.groupby("recording")["label"].agg(["size", "sum"]).itertuples(index=False, name=None))


def test_gtn_counts(data):
    found = p300lit.inspect(data / "gtn")
    assert (found["n_flashes"], len(found["subjects"]), found["channels"]) == (2785, 21, ["Fz", "Cz", "Pz"])
    assert any("saturates" in warning for warning in found["warnings"])
    every, kept = (p300lit.read(data / "gtn", VAREKA | {"reject_uv": limit}) for limit in (None, 100))
    assert (every.X.shape, every.y.sum()) == ((2781, 3, 1200), 326)
    assert (len(kept), kept.y.sum()) == (1743, 219)
    assert not kept.events[["subject", "run", "file"]].map(lambda name: "_x_00" in name).any(axis=None)


def test_gtn_paper_sampling_keeps_the_target_and_one_other_digit(data):
    events = p300lit.read(data / "gtn", source="gtn", sampling="paper").events
    assert set(events.groupby(["subject", "label"])["stimulus"].nunique()) == {1}
    assert events["label"].sum() == 326


def test_gtn_averages(data):
    found = p300lit.inspect(data / "gtn-averages-epo.fif")
    assert (found["n_flashes"], found["n_target"], len(found["subjects"]), found["sfreq"]) == (1134, 126, 126, 250)


def test_bci2_iib(data):
    epochs = p300lit.read(data / "bci2-iib")
    assert (per_run(epochs), attended(epochs)) == ({(540, 90)}, ["CAT", "DOG", "HAT", "HAT", "HAM"])
    listed = [canonical(line.split()[3]) for line in (data / "bci2-iib/eloc64.txt").read_text().strip().splitlines()]
    assert list(epochs.geometry.channels) == listed
    assert p300lit.inspect(data / "bci2-iib", test_labels=False)["n_unlabelled"] == 540
    with pytest.raises(p300lit.UserError, match=r"AAS010R01.*unit of this data is unknown"):
        p300lit.read(data / "bci2-iib", {"reject_uv": 100})


def test_bnci(data):
    epochs = p300lit.read(data / "bnci2015-003")
    assert (per_run(epochs), attended(epochs)) == ({(900, 150)}, ["LUKAS", "WATER"] * 5)
    assert list(epochs.events["subject"].unique()) == ["s6", "s7", "s8", "s9", "s10"]


def test_bci2000(data):
    epochs = p300lit.read(data / "bci2000")
    assert (per_run(epochs), attended(epochs)) == ({(720, 120)}, ["T3OF", "6MK?"])
    assert epochs.geometry.channels == ("Fz", "Cz", "P3", "Pz", "P4", "PO7", "Oz", "PO8")
    assert 2 < np.median(epochs.X.std(axis=2)) < 50  # 50 times that without the gain


def test_wadsworth(data):
    epochs = p300lit.read(data / "wadsworth", {"band": None, "sfreq": None, "window": [0, 0.05]})
    assert (per_run(epochs), " ".join(attended(epochs))) == ({(540, 90)}, "THE FOX 25_ DOG THE FOX 725 DOG")
    (run,) = runs_in(data / "wadsworth/sub-01_ses-1_run-1.dat", channels=str(data / "bci2-iib/eloc64.txt"))
    assert (run.channels, run.warnings) == (competition.CHANNELS, [])


def test_keypad(data):
    runs = runs_in(data / "keypad")
    assert {(len(run.flashes), run.flashes["label"].sum(), run.speller) for run in runs} == {(490, 70, None)}
    assert all(part in "".join(runs[0].notes) for part in ("left out: Idle/1", "the codes 1 to 7"))
    (run,) = runs_in(data / "keypad/sub-01_ses-1_run-1_raw.fif", speller={"matrix": ["1234567"], "codes": "items"})
    assert run.flashes.groupby("character")["label"].agg(["size", "sum"]).values.tolist() == [[70, 10]] * 7


@pytest.mark.parametrize(("name", "counts"), [("epoc-game", [1400, 384]), ("epoc-days", [5017, 834])])
def test_epoc(data, name, counts):
    runs = runs_in(data / name)
    assert np.bincount(np.concatenate([run.flashes["label"] for run in runs])).tolist() == counts
    assert {len(run.channels) for run in runs} == {14}


def test_muse(data):
    found = p300lit.inspect(data / "muse-visual", **MUSE)
    counts = {name: (own["n_target"], own["n_nontarget"]) for name, own in found["by_subject"].items()}
    assert counts == {"subject1": (185, 976), "subject2": (144, 818)}
    assert (found["channels"], found["sfreq"], found["unit"]) == (["TP9", "AF7", "AF8", "TP10"], 256, "µV")
    with pytest.raises(p300lit.UserError, match=r"run1\.csv.*'2' \(32\).*--target"):
        p300lit.inspect(data / "muse-visual")


def test_huawei_events(data):
    folder = data / "huawei2020-events"
    for subject, tested in (("S1", 10), ("S2", 9)):
        train, test = (huawei.read_events(folder / subject / f"{subject}_{p}_event.xlsx") for p in ("train", "test"))
        assert "".join(symbol for _, symbol in train.values()) == "BDGLOQSVZ479"
        assert [symbol for _, symbol in test.values()] == [*"MF52I", *[None] * (tested - 5)]
        assert {len(events) for events, _ in (*train.values(), *test.values())} == {60}
    with pytest.raises(p300lit.UserError, match=r"S1_test_data\.xlsx is missing"):
        p300lit.inspect(folder)


@pytest.mark.parametrize(
    "name",
    [
        "gtn",
        "gtn-averages-epo.fif",
        "bci2-iib",
        "bnci2015-003",
        "bci2000",
        "muse-visual",
        "wadsworth",
        "keypad",
        "epoc-game",
        "epoc-days",
    ],
)
def test_init_then_run(data, cli, workspace, name):
    cli("init", data / name, *(["--target", 2, "--nontarget", 1] if name == "muse-visual" else []))
    search = ["sweep.trials=2", "sweep.confirm=0"] if name == "muse-visual" else ["models.prior-lda=null"]
    short = [f"--set={one}" for one in ("models.xdawn-ts=null", *search)]
    cli("run", "study.yaml", "--workspace", workspace, "--workers", 1, "--no-report", *short)
    rows = json.loads(cli("results", "study.yaml", "--workspace", workspace, "--format", "json").stdout)
    assert (rows[-1]["subject"], rows[-1]["calibration"]) == ("all", "all")
    assert rows[-1]["auc"] > 0.55


def test_shrinkage_lda_on_the_panel(data, workspace):
    panel = {
        "bnci2015-003": ({}, {}),
        "bci2-iib": ({}, {"train": {"session": 10}, "test": {"session": 11}}),
        "bci2000": ({}, {"test": {"run": "eeg3_2"}}),
        "muse-visual": (MUSE, {"train": {"run": [1, 2, 3]}}),
    }
    rows = []
    for name, (options, split) in panel.items():
        study = {"data": {"path": data / name, **options}, "protocol": {"kind": "holdout", **split}}
        rows += run(study | {"name": name, "models": {"lda": "shrinkage-lda"}}, workspace)[:-1]
    assert len(rows) == 9
    assert np.mean([row["auc"] for row in rows]) == pytest.approx(0.790, abs=0.02)
    assert sum(row.get("text") == "WATER" for row in rows) >= 4


def test_the_number_is_guessed_across_children(data, workspace):
    study = {"data": {"path": data / "gtn-averages-epo.fif"}, "protocol": {"kind": "cross-subject", "folds": 5}}
    lda = {"kind": "shrinkage-lda", "params": {"frames": 20}, "preprocess": {"band": None, "window": [0, 1]}}
    (row,) = run(study | {"models": {"lda": lda}}, workspace)
    assert (row["n_characters"], row["n_test"]) == (126, 1134)
    assert row["char_accuracy"] == pytest.approx(0.70, abs=0.07)


def test_a_short_gtn_sweep(data, workspace):
    short = {
        "sweep.trials": 5,
        "sweep.confirm": 0,
        "sweep.keep": 2,
        "protocol.repeats": 2,
        "models.cnn-lstm.params.max_epochs": 4,
    }
    rows = run("gtn-sweep", workspace, {"data.path": str(data / "gtn"), **short})
    assert [row["model"] for row in rows] == ["lda", "cnn-lstm"]
    assert len(optuna_trials(workspace, "gtn-sweep/cnn-lstm")) == 5
    assert_stores_agree(workspace, "gtn-sweep")


def test_varekas_lda_is_near_the_reference_and_at_chance_on_shuffled_labels(data, workspace):
    given = {"data.path": str(data / "gtn"), "protocol.repeats": 6, "models": {"lda": "wm-lda"}}
    (real,) = run("vareka2021", workspace, given)
    (shuffled,) = run("vareka2021", workspace, given | {"data.shuffle_labels": True})
    assert real["published_val_auc"] == 0.6177
    # About 100 flashes are tested or validated, so an AUC has a standard error of 0.055.
    assert (real["auc"] + real["val_auc"]) / 2 == pytest.approx(0.64, abs=0.08)
    assert (shuffled["auc"] + shuffled["val_auc"]) / 2 == pytest.approx(0.5, abs=0.08)


def test_oclnn_spells_the_unlabelled_run(data, workspace):
    study = {
        "data": {"path": data / "bci2-iib", "test_labels": False},
        "protocol": {"kind": "holdout", "validation": 0},
    }
    row = run(study | {"models": {"oclnn": "oclnn"}}, workspace)[0]
    assert (row["text"], row["auc"], row["n_test"]) == ("HAM", None, 0)
