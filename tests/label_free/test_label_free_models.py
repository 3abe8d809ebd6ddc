from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import special, stats
from threadpoolctl import threadpool_limits

from p300lit.data.speller import Speller
from p300lit.label_free.base import Flashes
from p300lit.label_free.erp_prior import Prior
from p300lit.label_free.inference import infer
from p300lit.label_free.mean_difference import MeanDifference
from p300lit.label_free.self_calibrating import SelfCalibrating
from p300lit.label_free.text_search import Evidence
from p300lit.scoring.metrics import auc

TIMES = np.arange(32) / 40


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with threadpool_limits(1):
        yield


def speller(codes="rows-first", n_chans=8, amplitude=0.5, rounds=8, seed=0):
    """Five characters, with a response whose latency and scalp pattern no prior knows."""
    rng, lit = np.random.default_rng(seed), Speller.of(["ABCD", "EFGH", "IJKL"], codes).lit
    code = np.concatenate([rng.permutation(len(lit)) for _ in range(5 * rounds)])
    character, repetition = np.divmod(np.arange(len(code)) // len(lit), rounds)
    text, X = rng.integers(12, size=5), rng.normal(size=(len(code), n_chans, len(TIMES)))
    erp = np.outer(np.cos(np.arange(n_chans)), np.exp(-(((TIMES - 0.4) / 0.08) ** 2)))
    X += amplitude * lit[code, text[character]][:, None, None] * erp
    return Flashes(X, TIMES, lit[code], character, repetition, 5), text


def test_the_evidence_and_the_posterior_are_those_of_the_gaussian_model():
    rng = np.random.default_rng(0)
    lit, x = rng.random((2, 20, 3)) < 0.3, rng.normal(size=(2, 20, 2))
    centred, means, variance = lit - lit.mean(axis=1, keepdims=True), rng.normal(0, 0.3, (2, 2)), np.array([0.2, 0.05])
    evidence = Evidence(means, variance, centred.swapaxes(1, 2) @ x, (centred**2).sum(axis=1))

    def exact(text):
        y, noise = np.r_[centred[0, :, text[0]], centred[1, :, text[1]]], stats.norm.logpdf(x).sum()
        each = [
            stats.multivariate_normal.logpdf(
                x.ravel(), a * np.kron(y, mean), np.eye(80) + a**2 * np.kron(np.outer(y, y), np.diag(variance))
            )
            for a, mean in product((0.5, 1, 2), means)
        ]
        return special.logsumexp(each, b=1 / len(each)) - noise

    beam = evidence.best(9)
    truth = np.array([exact(text) for text in beam.texts])
    assert beam.evidence == pytest.approx(truth, abs=0.01)
    first = np.bincount(beam.texts[:, 0], special.softmax(truth))
    assert evidence.posterior(beam)[0] == pytest.approx(first, abs=0.02)
    alone = special.logsumexp(next(evidence.search(3)).evidence)
    assert evidence.attention(beam.texts[0], np.zeros(2, bool))[0] == pytest.approx(alone - np.log(3), abs=0.01)


@pytest.mark.parametrize(("codes", "n_chans"), [("rows-first", 8), ("items", 8), ("columns-first", 40)])
def test_a_planted_text_is_found_despite_missing_flashes_and_a_flat_channel(codes, n_chans):
    flashes, text = speller(codes, n_chans, amplitude=0.8)
    flashes.X[:, 2] = 0
    inferred = infer(flashes.take(np.random.default_rng(0).random(len(flashes.X)) > 0.2), Prior())
    assert inferred.found and inferred.attended.all()
    assert (inferred.text == text).all()
    assert inferred.confidence.min() > 0.9


def test_noise_and_shuffled_codes_are_refused():
    assert not infer(speller(amplitude=0)[0], Prior()).found
    flashes = speller(amplitude=1)[0]
    assert not infer(replace(flashes, lit=np.random.default_rng(0).permutation(flashes.lit)), Prior()).found
    assert not infer(replace(flashes, X=0 * flashes.X), Prior()).found


def test_idle_selections_are_told_from_attended_ones():
    (flashes, text), idle = speller("items", amplitude=1.2), speller("items", amplitude=0)[0]
    is_idle = np.isin(flashes.character, [1, 3])
    found = infer(replace(flashes, X=np.where(is_idle[:, None, None], idle.X, flashes.X)), Prior())
    assert found.attended.tolist() == [True, False, True, False, True]
    assert (found.text == text)[found.attended].all()


@pytest.mark.parametrize("model", [SelfCalibrating(tuple("stuvwxyz")), MeanDifference(), MeanDifference("optimistic")])
def test_a_clear_text_is_spelled_around_a_character_without_flashes(model):
    flashes, text = speller(amplitude=1.2)
    flashes = flashes.take(flashes.character != 2)
    spelled, late = model.spell(flashes), flashes.character > 0
    for found in (spelled.as_spelled, spelled.revised):
        assert (np.delete(found, 2) == np.delete(text, 2)).all()
    assert auc(flashes.labels(text)[late], spelled.scores[late]) > 0.95


@pytest.mark.parametrize("model", [SelfCalibrating(("Cz", "Oz", "x")), MeanDifference()])
def test_spelling_and_scores_use_no_later_character(model):
    flashes, _ = speller(n_chans=3, amplitude=0, rounds=16)
    flashes = replace(flashes, character=np.arange(560) // 28, n_characters=20)  # enough to share a fit
    whole, start = model.spell(flashes), model.spell(replace(flashes.take(flashes.character < 16), n_characters=16))
    assert (whole.as_spelled[:16] == start.as_spelled).all()
    assert whole.scores[: 16 * 28] == pytest.approx(start.scores)


def first_auc(model, flashes, text):
    first = flashes.character == 0
    return auc(flashes.labels(text)[first], model.spell(flashes).scores[first])


def test_other_people_help_from_the_first_flash():
    model, own = SelfCalibrating(tuple("stuvwxyz")), speller()
    assert first_auc(model, *own) == 0.5
    model.learn((f.X, f.labels(text)) for f, text in (speller(seed=seed) for seed in (1, 2, 3)))
    assert first_auc(model, *own) > 0.8


def test_positions_help_when_there_is_an_n200():
    flashes, text = speller(n_chans=4, amplitude=0)
    n200 = np.outer([-1, -1, 0.8, 0], np.exp(-(((TIMES - 0.22) / 0.06) ** 2)))
    flashes = replace(flashes, X=flashes.X + flashes.labels(text)[:, None, None] * n200)
    assert first_auc(SelfCalibrating(("PO7", "PO8", "Cz", "x")), flashes, text) > 0.8
