"""Adapting, abstaining and the language prior, as users meet them."""

import doctest
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import run, simulated_raws, to_raw

import p300lit
from p300lit import Decoder, UserError
from p300lit.analysis.stored_study import StoredStudy
from p300lit.data.readers.datasets.simulate import simulate
from p300lit.data.settings import Data
from p300lit.decoder import session
from p300lit.scoring.metrics import auc
from p300lit.tracking.workspace import Workspace

CHANNELS = ["Fz", "Cz", "Pz", "P3", "P4"]
SIX = {"matrix": ["ABCDEF", "GHIJKL", "MNOPQR", "STUVWX", "YZ1234", "56789_"], "codes": "columns-first"}
KINDS = {"prior-lda": {}, "shrinkage-lda": {}, "toeplitz-lda": {"ica": True, "scale": "robust", "whiten": True}}


@cache
def runs():
    """A run to train on, a sound one, and two in which Pz is loose."""
    first, sound, *later = simulated_raws(runs=4, paradigm="speller", flashes=240, channels=CHANNELS)["s1"]
    noise = np.random.default_rng(0).normal(0, 3e-4, sound.n_times)
    return first, sound, *(raw.apply_function(lambda x: x + noise, picks="Pz") for raw in later)


@cache
def trained(kind="prior-lda"):
    return p300lit.train(runs()[0], model=kind, preprocess=KINDS[kind], speller=SIX)


def adapted(decoder, recordings, **options):
    return decoder.predict(recordings, adapt=True, **options)["score"].to_numpy()


@pytest.mark.parametrize("kind", KINDS)
def test_a_loose_channel_is_named_and_adapting_makes_up_for_it(kind, caplog, tmp_path):
    trained(kind).save(tmp_path / "a.p300")
    decoder, (_, sound, *loose) = Decoder.load(tmp_path / "a.p300"), runs()
    decoder.predict(sound)
    assert "far from" not in caplog.text
    plain = decoder.predict(loose)
    assert "far from their size in training: Pz (" in caplog.text
    label, scores = plain["label"].to_numpy(), adapted(decoder, loose)
    assert auc(label, scores) > auc(label, plain["score"].to_numpy()) + 0.05
    assert np.array_equal(scores, adapted(trained(kind), loose))
    assert plain.equals(decoder.predict(loose))


def test_adapting_uses_the_past_of_its_own_session_and_no_label():
    decoder, (_, _, one, two) = trained(), runs()
    both, alone = adapted(decoder, [one, two]), adapted(decoder, two)
    assert np.abs(both[240:] - alone).max() > 0.1
    assert np.array_equal(adapted(decoder, {"a": one, "b": two})[240:], alone)
    short = one.copy()
    short.annotations.delete(range(100, 240))
    short.annotations.rename(dict.fromkeys(short.annotations.description, "flash"))
    np.testing.assert_allclose(adapted(decoder, short), both[:100], atol=1e-5)


def test_a_session_gives_the_scores_of_predict():
    decoder, raw = trained(), runs()[2]
    offline, online = adapted(decoder, raw), decoder.session()
    X = p300lit.read(raw, decoder.epoching.plain()).X
    with pytest.raises(UserError, match="NaN"):
        online.score(np.nan * X[:20])
    np.testing.assert_allclose([online.score(epoch) for epoch in X], offline, atol=1e-4)
    assert list(online.far_channels) == ["Pz"]
    online, signal = decoder.session(), raw.get_data(units="uV")
    onsets = np.rint(raw.annotations.onset * 128).astype(int)
    buffered = [online.score_raw(signal[:, at - 256 : at + 200], 256, 128) for at in onsets]
    assert np.corrcoef(buffered, offline)[0, 1] > 0.97


@pytest.mark.parametrize("last", [True, False])
def test_averages_adapt_too(last):
    steps, loose = {"average": 2, "average_last": last}, list(runs()[2:])
    decoder = p300lit.train(runs()[0], model="prior-lda", preprocess=steps, speller=SIX)
    plain, scores = decoder.predict(loose, speller=SIX), adapted(decoder, loose, speller=SIX)
    assert len(set(scores)) == 480 * 3 // 5
    assert auc(plain["label"].to_numpy(), scores) > auc(plain["label"].to_numpy(), plain["score"].to_numpy())
    with pytest.raises(UserError, match="averages them"):
        decoder.spell(loose, abstain=True)


def test_old_decoders_adapt_by_their_scaler_or_say_why_not():
    old = Decoder.load(Path(__file__).parents[1] / "formats" / "decoder-1.p300")
    assert np.isfinite(old.session().score(np.random.default_rng(0).normal(0, 9, (30, 3, 64)))).all()
    with pytest.raises(UserError, match="Train it again"):
        old.spell(runs()[1], abstain=True, speller=SIX)
    unscaled = trained("shrinkage-lda")
    with pytest.raises(UserError, match="Train it again"):
        replace(unscaled, origin=replace(unscaled.origin, statistics=[])).session()


def test_the_sessions_examples_run():
    failed, attempted = doctest.testmod(session)
    assert attempted and not failed


def with_idle_selections(number):
    """A run of six selections, of which the second and the fifth come from the same run without a response."""
    attending, idle = (
        list(simulate(Data(paradigm="speller", flashes=360, amplitude=size, channels=CHANNELS), 1))[number]
        for size in (25, 0)
    )
    events = attending.events
    for first in (60, 240):
        stretch = slice(events["sample"][first] - 64, events["sample"][first + 59] + 160)
        attending.signal[:, stretch] = idle.signal[:, stretch]
        events.loc[first : first + 59, "name"] = "Idle"
    return to_raw(attending)


def test_a_study_and_its_winner_agree(cli, workspace):
    for number in (0, 1):
        with_idle_selections(number).save(f"sub-1_ses-{number + 1}_raw.fif", fmt="double", verbose="error")
    study = {"name": "s", "data": {"path": "sub-*.fif", "speller": SIX}, "models": {"plain": "shrinkage-lda"}}
    study["protocol"] = {"kind": "holdout", "test": {"session": 2}, "validation": 0}
    before = run(study, workspace)[0]
    Path("words.txt").write_text("the quick brown fox")
    study |= {"name": "t", "spelling": {"abstain": True, "language": "words.txt"}}
    rows = run(study, workspace, {"models.adapted": {"kind": "shrinkage-lda", "adapt": True}})
    plain, adapting = (row for row in rows if row["subject"] == "1")
    assert (plain["auc"], plain["n_test"], plain["text"]) == (before["auc"], 240, before["text"])
    assert "n_idle" not in before and before["char_accuracy"] == 1
    for row in (plain, adapting):
        assert [row[k] for k in ("n_idle", "false_selections", "missed_selections", "abstain_accuracy")] == [2, 0, 0, 1]

    stored = StoredStudy(Workspace(workspace), "t")
    (one,), (other,) = (stored.scored_splits(name) for name in ("plain", "adapted"))
    assert one["fits"] == other["fits"] and not np.allclose(one["score"], other["score"])
    assert "adapt" not in stored.definition("plain") and "words" not in stored.definition("plain")["spelling.language"]
    winner = p300lit.winner("t", model="adapted", workspace=workspace)
    assert np.array_equal(adapted(winner, "sub-1_ses-2_raw.fif", idle="Idle")[other["row"] - 360], other["score"])

    winner.save("w.p300")
    result = cli("spell", "w.p300", "sub-1_ses-2_raw.fif", "--adapt", "--abstain", "--language", "words.txt")
    assert result.stdout.strip() == "{}·{}{}·{}".format(*before["text"])
    assert "False selections: 0 of 2" in result.stderr and "Missed: 0 of 4" in result.stderr
    with pytest.raises(UserError, match=r"spelling\.language: absent\.txt: no such file"):
        run(study, workspace, {"spelling.language": "absent.txt"})


def test_the_keypad_abstains_without_flags(data, cli):
    first, second = (data / "keypad" / f"sub-03_ses-1_run-{number}_raw.fif" for number in (1, 2))
    cli("train", first, "--model", "prior-lda", "--out", "d.p300")
    result = cli("spell", "d.p300", second, "--abstain")
    attended = cli("spell", "d.p300", second, "--matrix", "1234567", "--codes", "items").stdout
    assert result.stdout.count("·") == 7 and result.stdout.replace("·", "") == attended
    assert "taken as 7 items" in result.stderr and "7 are right" in result.stderr
