"""A decoder on a later day: failing electrodes, another reference, another screen. The data are simulated."""

import json
import logging
import re
from functools import cache

import mlflow
import mne
import numpy as np
import pytest
from helpers import mlflow_runs, run, simulated_raws

import p300lit
from p300lit import UserError
from p300lit.analysis.notes import study_notes
from p300lit.analysis.stored_study import StoredStudy
from p300lit.scoring.metrics import auc
from p300lit.tracking.workspace import Workspace

LOUD = {"amplitude": 25, "flashes": 240}
BY_RUN = {"kind": "holdout", "test": {"run": 2}, "validation": 0}


@cache
def _days(subjects):
    return simulated_raws(subjects, **LOUD)


def day(number, subject=1):
    return _days(4)[f"s{subject}"][number - 1].copy()


@cache
def decoder_with(model="shrinkage-lda", **preprocess):
    return p300lit.train(day(1), model=model, preprocess=preprocess)


def auc_of(table):
    scored = table.dropna(subset="score")
    return auc(scored["label"].to_numpy(), scored["score"].to_numpy())


def loose(raw, name="Pz"):
    noise = mne.filter.filter_data(
        np.random.default_rng(0).normal(size=raw.n_times), raw.info["sfreq"], 1, 4, verbose=0
    )
    return raw.apply_function(lambda row: row + 20 * row.std() * noise / noise.std(), name)


def marked(raw, *names):
    raw.info["bads"] = list(names)
    return raw


def as_nan(raw, name="Pz"):
    return raw.apply_function(lambda row: row * np.nan, name)


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_sound_day_gets_its_auc_and_no_warning(caplog):
    decoder = decoder_with(repair=True)
    caplog.clear()
    with caplog.at_level(logging.INFO, "p300lit"):
        table = decoder.predict(day(2))
    assert f"AUC {auc_of(table):.3f} on the 240 labelled flashes; the decoder's estimate is" in caplog.text
    assert not warnings_in(caplog)


@pytest.mark.parametrize("adapt", [False, True])
def test_a_loose_electrode_is_repaired_and_named(adapt, caplog):
    sound = auc_of(decoder_with(repair=True).predict(day(2)))
    assert auc_of(decoder_with().predict(loose(day(2)))) < sound - 0.15
    assert auc_of(decoder_with(repair=True).predict(loose(day(2)), adapt=adapt)) > sound - 0.05
    assert "in which a channel was repaired: Pz" in caplog.text


def test_every_way_of_scoring_repairs(tmp_path):
    decoder, raw = decoder_with(repair=True, scale="robust", whiten=True), loose(day(2))
    table, X = decoder.predict(raw), p300lit.read(raw).X
    X[::2, 0] = 0
    np.testing.assert_allclose(decoder.score(X)[1::2], table["score"][1::2], atol=1e-4)
    sfreq = raw.info["sfreq"]
    assert decoder.score_raw(raw, round(table["onset"][101] * sfreq), sfreq) == pytest.approx(
        table["score"][101], abs=0.01
    )
    session = pytest.importorskip("onnxruntime").InferenceSession(decoder.export(tmp_path / "d.onnx"))
    np.testing.assert_allclose(session.run(None, {"epochs": X})[0], decoder.score(X), atol=2e-3)


@pytest.mark.parametrize("reference", [None, "average"])
def test_a_channel_that_is_marked_all_nan_or_missing_is_made_from_the_others(reference, caplog):
    decoder = decoder_with(reference=reference)
    days = {
        "marked as bad": marked(loose(day(2)), "Pz"),
        "all NaN": as_nan(day(2)),
        "missing": day(2).drop_channels("Pz"),
    }
    tables = [decoder.predict(raw) for raw in days.values()]
    assert auc_of(tables[0]) > auc_of(decoder.predict(day(2))) - 0.04
    for (reason, raw), table in zip(days.items(), tables, strict=True):
        assert f"in every flash: Pz ({reason})" in caplog.text
        np.testing.assert_allclose(table["score"], tables[0]["score"], atol=1e-5)
        onset = round(table["onset"][100] * raw.info["sfreq"])
        assert decoder.score_raw(raw, onset, raw.info["sfreq"]) == pytest.approx(table["score"][100], abs=0.01)


def test_more_than_a_quarter_is_refused():
    with pytest.raises(UserError, match=r"at most a quarter of its 10.*train --pretrain"):
        decoder_with().predict(marked(day(2), "Pz", "Cz", "Fz"))


def test_another_reference_is_named_unless_the_decoder_sets_its_own(caplog):
    averaged = day(2).set_eeg_reference(verbose="error")
    unmarked = mne.io.RawArray(averaged.get_data(), day(2).info, verbose="error").set_annotations(averaged.annotations)
    decoder_with(reference="average").predict(averaged)
    assert "reference" not in caplog.text
    decoder_with().predict(unmarked)
    assert "it has an average reference" in caplog.text
    decoder_with().predict(day(2).set_eeg_reference(["O1", "O2"], verbose="error"))
    assert "it says that its reference was changed" in caplog.text
    p300lit.train(averaged, model="blda").predict(day(1))
    assert "training data had an average reference" in caplog.text


def test_a_projector_is_named():
    raw = day(1).set_eeg_reference(projection=True, verbose="error")
    assert "projector 'Average EEG reference' is not applied" in str(p300lit.inspect(raw)["warnings"])


def early_events(raw, seconds):
    marks = raw.annotations
    return raw.set_annotations(mne.Annotations(marks.onset - seconds, 0, marks.description))


@pytest.mark.parametrize("delay", [0.125, -0.15625])
def test_a_delay_is_measured_and_corrected(delay, caplog):
    decoder, late = decoder_with(), early_events(day(2), delay)
    decoder.predict(late)
    assert float(caplog.text.partition("A delay of ")[2].split()[0]) == pytest.approx(delay, abs=0.025)
    np.testing.assert_allclose(decoder.predict(late, delay=delay)["score"], decoder.predict(day(2))["score"], atol=1e-5)


def test_a_decoder_keeps_the_delay_of_its_training_and_epochs_take_one_too():
    decoder = p300lit.train(early_events(day(1), 0.125), model="shrinkage-lda", delay=0.125)
    expected = decoder_with().predict(day(2))["score"]
    np.testing.assert_allclose(decoder.predict(early_events(day(2), 0.125))["score"], expected, atol=1e-5)
    np.testing.assert_allclose(decoder.predict(day(2), delay=0)["score"], expected, atol=1e-5)
    epochs = mne.Epochs(day(1), tmin=-0.25, tmax=1, baseline=None, preload=True, verbose="error")
    delayed = p300lit.read(epochs, {"band": None}, delay=0.125).X
    np.testing.assert_allclose(delayed, p300lit.read(epochs, {"band": None, "window": [0.125, 0.925]}).X, atol=1e-3)


def test_reversed_polarity_is_named_and_noise_gets_no_cause(caplog):
    decoder_with().predict(day(2).apply_function(np.negative))
    assert "With reversed polarity it would be" in caplog.text
    decoder_with().predict(day(2), shuffle_labels=True)
    assert "Neither reversed polarity nor a delay" in caplog.text


def test_an_offset_does_not_pass_a_filter_that_is_longer_than_the_buffer():
    decoder, buffer = decoder_with(filter="fir", band=(0.5, 20)), day(2).get_data(units="uV")[:, 1000:1230]
    offsets = np.linspace(-12_000, 9000, len(buffer))[:, None]
    assert decoder.score_raw(buffer + offsets, 115, 128) == pytest.approx(decoder.score_raw(buffer, 115, 128), abs=1e-4)


def notes_of(workspace):
    return str(study_notes(StoredStudy(Workspace(workspace), "s")))


def assert_decoder_repeats_the_study(workspace, subject, file):
    (split,) = (one for one in StoredStudy(Workspace(workspace), "s").scored_splits("m") if one["subject"] == subject)
    table = p300lit.winner("s", subject=subject, workspace=workspace).predict(file)
    np.testing.assert_allclose(table["score"].dropna(), split["score"], atol=1e-4)


def test_people_keep_their_own_good_channels_and_results_name_repairs(workspace, tmp_path):
    for subject, name in enumerate(["Pz", "Cz", "P3", "P4"], 1):
        second = loose(day(2, subject), "O1") if subject == 4 else day(2, subject)
        first = marked(loose(day(1, subject), name), name) if subject > 1 else as_nan(day(1), name)
        for number, raw in enumerate((first, second), 1):
            raw.save(tmp_path / f"sub-0{subject}_run-{number}_raw.fif", verbose="error")
    model = {"kind": "shrinkage-lda", "preprocess": {"repair": True}}
    study = {"name": "s", "data": {"path": str(tmp_path / "*.fif")}, "protocol": BY_RUN, "models": {"m": model}}
    rows = {row["subject"]: row for row in run(study, workspace)}
    assert StoredStudy(Workspace(workspace), "s").facts["data"]["channels"] == day(1).ch_names
    assert min(row["auc"] for row in rows.values()) > 0.8
    assert rows["04"]["repaired"]["O1"] > 0.95 and rows["02"]["repaired"].get("O1", 0) < 0.05
    assert re.search(r"repaired in many test flashes of 04 \([^)]*O1 100%", notes_of(workspace))
    for subject in ("01", "04"):
        assert_decoder_repeats_the_study(workspace, subject, tmp_path / f"sub-{subject}_run-2_raw.fif")

    (logged,) = (one for one in mlflow_runs(workspace, "s", subject="04") if one.outputs.model_outputs)
    X, decoder = p300lit.read(loose(day(2, 4), "O1")).X[:5], p300lit.winner("s", subject="04", workspace=workspace)
    served = mlflow.pyfunc.load_model(f"{logged.info.artifact_uri}/model").predict(X)
    np.testing.assert_allclose(served, decoder.probability(decoder.score(X)), atol=1e-5)


def test_a_decoder_of_a_second_data_set_reads_its_own_files(workspace, tmp_path):
    for number in (1, 2):
        small = day(number, 2).drop_channels(["P3", "P4", "C3", "Fp1"])
        small.annotations.rename(
            {name: {"target": "7"}.get(name.lower(), "8") for name in set(small.annotations.description)}
        )
        day(number).save(tmp_path / f"a_sub-01_run-{number}_raw.fif", verbose="error")
        small.save(tmp_path / f"b_sub-01_run-{number}_raw.fif", verbose="error")
    sets = [{"name": "a", "path": f"{tmp_path}/a_*"}, {"name": "b", "path": f"{tmp_path}/b_*", "target": 7}]
    run({"name": "s", "data": sets, "protocol": BY_RUN, "models": {"m": "shrinkage-lda"}}, workspace)
    assert_decoder_repeats_the_study(workspace, "b-01", tmp_path / "b_sub-01_run-2_raw.fif")
    decoder = p300lit.winner("s", subject="b-01", workspace=workspace)
    unknown = decoder.predict(small, target=7)  # in memory it has another hash
    np.testing.assert_allclose(
        unknown["score"], decoder.predict(tmp_path / "b_sub-01_run-2_raw.fif")["score"], atol=1e-3
    )


def test_people_who_cannot_be_tested_are_named(workspace, tmp_path, caplog):
    for subject, session in ((1, 1), (1, 2), (2, 1)):
        day(session, subject).save(tmp_path / f"sub-0{subject}_ses-{session}_raw.fif", verbose="error")
    study = {"name": "s", "data": {"path": str(tmp_path / "*.fif")}, "models": {"m": "blda"}}
    assert {row["subject"] for row in run(study | {"protocol": {"kind": "cross-session"}}, workspace)} == {"01", "all"}
    assert "will leave out 02" in caplog.text and "do not have two sessions: 02" in notes_of(workspace)

    raw = day(1, 2)
    raw.annotations.delete(
        [i for i, name in enumerate(raw.annotations.description) if i > 150 and name.lower() == "target"]
    )
    raw.save(tmp_path / "sub-02_ses-1_raw.fif", overwrite=True, verbose="error")
    run(study | {"protocol": {"kind": "chronological", "validation": 0}}, workspace)
    assert "of 02 has only one class" in caplog.text and "of 02 has no target" in notes_of(workspace)


def test_inspect_describes_a_decoder(cli):
    decoder = decoder_with(repair=True)
    decoder.save("me.p300")
    text = cli("inspect", "me.p300").stdout
    for part in (
        "shrinkage-lda",
        "Fp1, Fz",
        "above 1 Hz",
        "are repaired",
        "1 subject",
        f"{decoder.estimate['auc']:.3f}",
    ):
        assert part in text
    assert json.loads(cli("inspect", "me.p300", "--json").stdout)["channels"] == decoder.channels
