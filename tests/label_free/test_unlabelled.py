import mne
import numpy as np
import pytest
from helpers import to_raw

import p300lit
from p300lit.data.readers.datasets.simulate import SPELLER, simulate
from p300lit.data.settings import Data

LAYOUT = {"matrix": ["".join(row) for row in SPELLER.matrix], "codes": SPELLER.codes}
QUICK = {"model": "shrinkage-lda", "unlabelled": True, "speller": LAYOUT}


def recorded(subject=1, **options):
    """A run with names such as Target/3, and its text."""
    settings = {"paradigm": "speller", "runs": 1, "amplitude": 25, "channels": ["Fz", "Cz", "Pz", "Oz"]} | options
    run = next(simulate(Data(**settings), subject))
    codes, labels = (run.events[key].to_numpy().reshape(-1, 60) for key in ("stimulus", "label"))
    return to_raw(run), "".join(SPELLER.symbols[SPELLER.attended(*own)] for own in zip(codes, labels, strict=True))


def renamed(raw, kinds):
    names = [kind + name.partition("/")[2] for kind, name in zip(kinds, raw.annotations.description, strict=True)]
    return raw.copy().set_annotations(mne.Annotations(raw.annotations.onset, 0, names))


def test_labels_reach_nothing(caplog):
    caplog.set_level("INFO", "p300lit")
    (raw, text), rng, found = recorded(), np.random.default_rng(0), []
    scrambled = renamed(raw, rng.choice(["Target/", "NonTarget/", "Idle/"], 240))
    wrong_text = {"speller": LAYOUT | {"text": "AAAA"}, "target": "NonTarget"}
    for given, options in ((raw, {}), (scrambled, wrong_text), (renamed(raw, [""] * 240), wrong_text)):
        caplog.clear()
        decoder = p300lit.train(given, **QUICK | options)
        scores = decoder.score(np.random.default_rng(0).normal(0, 9, (9, 4, 64)))
        found.append((decoder.estimate, decoder.probability(scores).tolist(), list(caplog.messages)))
    assert found[0] == found[1] == found[2]
    assert decoder.estimate == {"inferred_text": text, "confidence": [0.99] * 4, "n_idle": 0}
    labelled = p300lit.train(raw, model="shrinkage-lda", speller=LAYOUT)
    np.testing.assert_allclose(decoder.predict(raw)["score"], labelled.predict(raw)["score"])


def test_other_people_find_a_text_that_is_refused_without_them():
    raw, text = recorded(flashes=120, amplitude=14)
    raws = [raw, *(recorded(subject, amplitude=14)[0] for subject in (2, 3, 4))]
    for own in raws:  # a response of the wrong sign, which the positions do not foretell
        own.apply_function(np.negative)
    options = QUICK | {"model": "prior-lda"}
    with pytest.raises(p300lit.UserError, match="No text can be found"):
        p300lit.train(raw, **options)
    others = {f"other{i}": own for i, own in enumerate(raws[1:])}
    assert p300lit.train(raw, pretrain=others, **options).estimate["inferred_text"] == text


def test_what_cannot_be_learnt_from_is_refused():
    raw = recorded(amplitude=0)[0]
    for options, words in (
        ({}, "No text can be found"),
        ({"speller": None}, "needs a speller"),
        ({"speller": {"matrix": ["ABCDEFGHIJKLM"], "codes": "items"}}, "no flash has the code 13"),
        ({"model": "self-calibrating"}, "another model"),
    ):
        with pytest.raises(p300lit.UserError, match=words):
            p300lit.train(raw, **QUICK | options)


def test_the_command_finds_a_keypads_keys_and_its_idle_selections(cli, data):
    path = data / "keypad" / "sub-03_ses-1_run-1_raw.fif"
    names = mne.read_annotations(path).description
    keys = "".join([name[-1] for name in names if name.startswith("Target")][::10])
    layout = ("--matrix", "1234567", "--codes", "items")
    said = cli("train", path, "--unlabelled", "--model", "prior-lda", "--out", "k.p300", *layout).stdout
    assert f"Inferred text: {keys}\n" in said and "attended: 7 selections" in said
    assert "100%" not in said and "AUC" not in said
    assert "auc" not in p300lit.Decoder.load("k.p300").estimate
