"""The papers' studies do what the papers say, and set like figures side by side."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import run, simulated, simulated_raws, spec

import p300lit
from p300lit import UserError
from p300lit.data.epoching.epochs import Geometry
from p300lit.data.readers.datasets.simulate import SPELLER
from p300lit.data.settings import Preprocess
from p300lit.files import read_bundle, read_json, write_bundle
from p300lit.study.candidate import Candidate
from p300lit.study.loading import load_study
from p300lit.training.train import train
from p300lit.training.trained import Trained

NONE = np.arange(0)
LAYOUT = {"matrix": ["".join(row) for row in SPELLER.matrix], "codes": "columns-first"}


def figures(name):
    return load_study(name).study.published.figures


def speller():
    """Simulated flashes, and for each character and stimulus the rows of its first five rounds."""
    epochs = p300lit.read(simulated_raws(paradigm="speller", flashes=180), speller=LAYOUT)
    first = epochs.events[epochs.events["repetition"] <= 5]
    return epochs, np.stack(list(first.groupby(["recording", "character", "stimulus"]).groups.values()))


@pytest.mark.parametrize("last", [False, True])
def test_the_scaler_learns_from_single_flashes_only_when_averaging_comes_last(last):
    epochs, blocks = speller()
    steps = {"scale": "channel", "average": 5, "average_last": last}
    model = train(spec("shrinkage-lda", steps), epochs, np.sort(blocks.ravel()), NONE, 0)
    seen = epochs.X[blocks.ravel()] if last else epochs.X[blocks].mean(axis=1)
    np.testing.assert_allclose(model.scaler.spread.flatten(), seen.std(axis=(0, 2)), rtol=1e-3)


@pytest.mark.parametrize("kind", ["shrinkage-lda", "oclnn", "ensemble"])
def test_averaging_last_equals_averaging_flashes_that_were_scaled_beforehand(kind, tmp_path):
    """Scaling by epoch is not linear, so the order shows in training and in scoring."""
    epochs, _ = speller()
    rows, test = np.split(np.arange(len(epochs)), [240])
    params = {"oclnn": {"max_epochs": 2}, "ensemble": {"members": ["blda", "shrinkage-lda"]}}.get(kind, {})
    X = (epochs.X - epochs.X.mean(axis=2, keepdims=True)) / epochs.X.std(axis=2, keepdims=True)
    scaled = replace(epochs, X=X)
    expected = train(spec(kind, {"average": 5}, **params), scaled, rows, NONE, 0).score_rows(scaled, test)
    for last in (True, False):
        model = train(
            spec(kind, {"scale": "epoch", "average": 5, "average_last": last}, **params), epochs, rows, NONE, 0
        )
        write_bundle(tmp_path / "m.npz", *model.dump())
        scores = Trained.restore(*read_bundle(tmp_path / "m.npz")).score_rows(epochs, test)
        assert np.allclose(scores, expected, rtol=1e-2, atol=1e-2) == last


def test_the_order_of_averaging_enters_a_signature_only_when_it_is_changed():
    assert "average_last" not in Preprocess(average=5, average_last=False).plain()
    assert Preprocess(average=5, average_last=True).plain()["average_last"]


def test_averaging_without_repetitions_is_refused_in_training_and_warned_of_in_scoring(caplog):
    oddball, epochs = simulated_raws(), simulated()
    with pytest.raises(UserError, match="nothing to average"):
        p300lit.train(oddball, model="blda", preprocess={"average": 5})
    with pytest.raises(UserError, match="nothing to average"):
        p300lit.Classifier("blda", preprocess={"average": 5}).fit(epochs.X, epochs.y)
    spelled = simulated_raws(paradigm="speller", flashes=360)
    decoder = p300lit.train(spelled, model="prior-lda", preprocess={"average": 2}, speller=LAYOUT)
    decoder.predict(spelled, speller=LAYOUT)
    assert "scored by itself" not in caplog.text
    assert decoder.predict(oddball)["score"].nunique() == len(epochs)
    assert "scored by itself" in caplog.text
    assert p300lit.train(oddball, pretrain=decoder).estimate["auc"] > 0.6


def write_contest(folder, subjects):
    """Noise in the contest's workbooks: four training characters and one test character, of two rounds each."""
    rng = np.random.default_rng(0)
    flashes = [(code % 12 + 1, 10 + 2 * code) for code in range(24)]
    for subject in subjects:
        for part, targets in (("train", {1: 102, 2: 104, 3: 107, 4: 112}), ("test", {13: 666})):
            with (
                pd.ExcelWriter(folder / f"{subject}_{part}_data.xlsx") as signals,
                pd.ExcelWriter(folder / f"{subject}_{part}_event.xlsx") as events,
            ):
                for number, target in targets.items():
                    options = {"sheet_name": f"char{number:02}", "header": False, "index": False}
                    pd.DataFrame(rng.integers(-20, 20, (70, 20))).to_excel(signals, **options)
                    pd.DataFrame([(target, 1), *flashes]).to_excel(events, **options)


ALL_FIVE = {
    "data.subjects": None,
    "protocol.train": {"subject": ["S1", "S2", "S3"], "session": "train"},
    "protocol.test": {"session": "test"},
}


@pytest.mark.parametrize(
    ("present", "given", "learning", "tested"), [("12345", {}, 3, 3), ("25", {}, 2, 2), ("12345", ALL_FIVE, 3, 5)]
)
def test_ma2021_learns_from_three_subjects_at_most(tmp_path, workspace, present, given, learning, tested):
    write_contest(tmp_path, [f"S{n}" for n in present])
    short = {"preprocess.window": [0, 0.04], "preprocess.ica": False, "models.cnn": None}
    (row,) = run("ma2021", workspace, {"data.path": str(tmp_path)} | short | given)
    (result,) = workspace.glob("studies/*/*.result.json")
    assert (read_json(result)["splits"][0]["n_train"], row["n_test"]) == (learning * 4 * 24, tested * 24)
    assert [key for key in row if key.startswith("published_")] == ["published_val_balanced_accuracy"]
    validated = [split["val"]["balanced_accuracy"] for split in read_json(result)["splits"]]
    assert row["val_balanced_accuracy"] == pytest.approx(np.mean(validated))


def test_varekas_test_accuracies_belong_to_each_familys_best_on_validation():
    table = figures("vareka2021")
    best = [max((m for m in table if m.startswith(f)), key=lambda m: table[m]["val_accuracy"]) for f in ("cnn", "rnn")]
    tested = {model: own["accuracy"] for model, own in table.items() if "accuracy" in own}
    assert tested == dict(zip([*best, "lda"], (0.632, 0.613, 0.628), strict=True))


def test_the_unet_study_quotes_vareka_under_the_same_names():
    for model in ("cnn", "rnn"):
        assert figures("unet-gtn")[model].items() <= figures("vareka2021")[model].items()


def test_the_unet_study_keeps_what_its_paper_states():
    study = load_study("unet-gtn").study
    unet = Candidate.of(study, study.models["unet"])
    stated = {"levels": 5, "optimizer": "adam", "lr": 0.001, "batch_size": 1200, "max_epochs": 500, "balance": "none"}
    assert stated.items() <= unet.spec.params.items()
    assert unet.preprocess == Candidate.of(study, study.models["cnn"]).preprocess


@pytest.mark.parametrize(
    ("shape", "params", "widths"),
    [
        ((64, 32), {}, [32, 64]),
        ((8, 32), {}, [16, 32]),
        ((3, 1200), {}, [12, 24, 48, 96, 192]),
        ((1, 5), {}, [8]),
        ((64, 32), {"filters": 4, "levels": 5}, [4, 8, 16, 32, 64]),
    ],
)
def test_unet_is_sized_by_the_data_unless_told(shape, params, widths):
    network = spec("unet", **params).build(Geometry(tuple(map(str, range(shape[0]))), shape[1], 40.0, 0.0))
    assert [stage[0].out_channels for stage in network.encoder] == widths
