from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics

from p300lit.data.speller import Speller, split_characters
from p300lit.scoring.calibration import Calibration
from p300lit.scoring.metrics import flash_metrics
from p300lit.scoring.rates import pooled_spelling, timing_from_rates, transfer_rate
from p300lit.scoring.spelling import Character, characters, spell, speller_metrics
from p300lit.scoring.stopping import Stopping

SIX = Speller.six_by_six("_", "columns-first")


def session(speller, text, separation, repetitions=10, seed=0):
    """Events 0.2 s apart with 3 s more between characters, and scores that are noise plus `separation`."""
    rng, n_codes = np.random.default_rng(seed), len(speller.lit)
    stimulus = np.concatenate([rng.permutation(n_codes) + 1 for _ in range(len(text) * repetitions)])
    index = np.arange(len(stimulus))
    character = index // (n_codes * repetitions)
    label = speller.labels(text, character, stimulus)
    columns = {"stimulus": stimulus, "character": character, "label": label, "onset": 0.2 * index + 3 * character}
    events = pd.DataFrame(columns | {"repetition": index // n_codes % repetitions + 1})
    return events.assign(subject="a", recording=0, dropped=""), rng.normal(size=len(index)) + separation * label


def found(speller, events, scores):
    rows = np.flatnonzero(events["dropped"] == "")
    return characters(events, {0: speller}, rows, scores[rows])


def test_metrics_equal_scikit_learns():
    rng = np.random.default_rng(0)
    label = (rng.random(300) < 0.2).astype(int)
    score = (rng.normal(size=300) + label - 0.8).round(1)
    said = score > 0
    expected = {
        "auc": metrics.roc_auc_score(label, score),
        "average_precision": metrics.average_precision_score(label, score),
    }
    for name in ("accuracy", "balanced_accuracy", "precision", "recall", "f1"):
        expected[name] = getattr(metrics, f"{name}_score")(label, said)
    assert flash_metrics(np.r_[label, -1], np.r_[score, 9]) == pytest.approx(expected)


@pytest.mark.parametrize(("codes", "lit"), [("rows-first", [2, 5]), ("columns-first", [3, 6]), ("items", [7])])
def test_any_matrix_and_either_convention(codes, lit):
    speller = Speller.of(["ABCD", "EFGH"], codes)
    assert (np.flatnonzero(speller.lit[:, 6]) + 1).tolist() == lit
    assert spell(found(speller, *session(speller, "GAH", 3))) == "GAH"


def test_accuracy_and_rate_by_repetition():
    events, scores = session(SIX, "HELLO_WORLD", 1.6)
    result = speller_metrics(found(SIX, events, scores))
    accuracies = result["char_accuracy_by_repetition"]
    assert (result["text"], len(accuracies), accuracies[-1]) == ("HELLO_WORLD", 10, 1)
    assert accuracies[0] < 0.7
    assert result["itr"] == pytest.approx(np.log2(36) * 60 / (120 * 0.2 + 3))
    assert (transfer_rate(0.9, 36, 60), transfer_rate(0.02, 36, 60)) == pytest.approx((4.188, 0), abs=1e-3)
    assert speller_metrics(found(SIX, events.assign(label=-1), scores)) == {"text": "HELLO_WORLD"}
    assert speller_metrics(found(SIX, events, scores), step=5)["char_accuracy_by_repetition"][:4] == [None] * 4


@pytest.mark.parametrize("offset", [-5, 5])
def test_rejected_flashes_do_not_bias_the_decision(offset):
    events, scores = session(SIX, "A", 3)
    lost = (events["stimulus"].isin([1, 4]) & (events["repetition"] > 3)) | (events["stimulus"] == 9)
    assert spell(found(SIX, events.assign(dropped=np.where(lost, "amplitude", "")), scores + offset)) == "A"


def test_a_character_that_is_only_partly_scored_is_not_spelled():
    events, scores = session(SIX, "AB", 3)
    assert spell(characters(events, {0: SIX}, np.arange(200), scores[:200])) == "A"


def test_characters_are_found_at_pauses_but_not_between_rounds():
    index = np.arange(72)
    for rest in (0, 40):
        np.testing.assert_array_equal(
            split_characters(10 * index + rest * (index // 12) + 300 * (index // 36), 12), index // 36
        )


def test_summing_probabilities_lets_no_single_flash_decide():
    events, _ = session(SIX, "A", 0)
    scores = np.where(events["label"], 1.0, -1.0)
    scores[np.flatnonzero(events["stimulus"] == 2)[0]] = 40
    rows = np.arange(len(events))
    assert [spell(characters(events, {0: SIX}, rows, scores, probabilities=p)) for p in (False, True)] == ["B", "A"]


def test_the_rate_is_that_of_the_pooled_accuracy_and_time():
    """Ten folds of one character each, of which one is right after one repetition."""
    events, scores = session(SIX, "ABCDEFGHIJ", 9)
    first = (events["repetition"] == 1) & (events["character"] > 0)
    each = found(SIX, events, np.where(first, -scores / 9, scores))
    measured = [speller_metrics([character]) for character in each]
    bits = np.log2(36) + 0.1 * np.log2(0.1) + 0.9 * np.log2(0.9 / 35)
    pooled = pooled_spelling(measured)
    assert pooled["itr_by_repetition"][0] == pytest.approx(bits * 60 / (12 * 0.2 + 3))
    assert np.mean([own["itr_by_repetition"][0] for own in measured]) > 5 * pooled["itr_by_repetition"][0]
    uneven = pooled_spelling([speller_metrics(each[:1]), speller_metrics(each[1:])])
    recovered = pooled_spelling([own | {"timing": timing_from_rates(own, 36)} for own in measured])
    for other in (uneven, recovered):
        assert other["itr_by_repetition"] == pytest.approx(pooled["itr_by_repetition"])
        assert other["char_accuracy_by_repetition"][0] == pytest.approx(0.1)


def noise(kind, events, rng):
    white = rng.normal(size=len(events))
    if kind == "overlapping":  # each epoch shares most of its samples with its neighbours
        return np.convolve(white, np.ones(5) / 5**0.5, "same")
    if kind == "by code":  # some rows and columns catch the eye throughout a character
        return white + rng.normal(0, 0.35, (len(events), 13))[events["character"], events["stimulus"]]
    return rng.standard_t(2, len(events)) / 1.3 if kind == "heavy tails" else white


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        *((kind, (1, 1, 0)) for kind in ("white", "overlapping", "by code", "heavy tails")),
        ("white", (0.6, 1, 0)),
        ("white", (1, 6, 9)),
    ],
)
def test_dynamic_stopping_costs_about_a_point_at_most(kind, change):
    """Set on four characters. The test session may have a weaker response, or scores on another scale."""
    rng, lost, used, (weaker, gain, offset) = np.random.default_rng(0), [], [], change
    for seed in range(8):
        known, test = (session(SIX, rng.choice(SIX.symbols, n), 0, 10, seed + n)[0] for n in (4, 40))
        scores = (noise(kind, known, rng) + 1.8 * known["label"]).to_numpy()
        rule = Stopping.fit(known["label"].to_numpy(), scores, found(SIX, known, scores))
        tested = found(SIX, test, gain * (noise(kind, test, rng) + 1.8 * weaker * test["label"]).to_numpy() + offset)
        result = rule.metrics(tested)
        lost.append(speller_metrics(tested)["char_accuracy"] - result["stop_accuracy"])
        used.append(result["stop_flashes"] / 120)
    assert np.mean(lost) <= 0.02
    assert np.mean(used) < (2 / 3 if weaker == 1 and kind in ("white", "overlapping") else 0.95)


def test_stopping_uses_the_past_only_and_needs_evidence():
    events, scores = session(SIX, "AB", 1.5)
    label, (one, _) = events["label"].to_numpy(), found(SIX, events, scores)
    rule = Stopping.fit(label, scores, found(SIX, events, scores))
    later = replace(one, score=np.r_[one.score[:50], 100 * one.score[50:]])
    np.testing.assert_allclose(rule.posterior(later)[:50], rule.posterior(one)[:50])
    assert rule.decide(replace(one, score=np.zeros(120)))[1] == 120
    assert Stopping.fit(label[:24], scores[:24], []) is None


def test_calibration_recovers_true_probabilities():
    rng = np.random.default_rng(0)
    logit = rng.normal(-1.5, 2, 20_000)
    line = Calibration.fit((rng.logistic(size=20_000) < logit).astype(int), 40 * logit + 7)
    np.testing.assert_allclose(line.probability(40 * logit + 7), stats.logistic.cdf(logit), atol=0.02)


def test_a_code_counts_by_its_mean_so_that_missing_flashes_favour_none():
    """Column 1 flashed once and scored 3. Column 2 flashed three times and scored 2 each time."""
    stimulus = np.array([1, 2, 2, 2, *range(3, 13)])
    score = np.array([3.0, 2, 2, 2, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0])
    character = Character(SIX, 0, stimulus, np.ones(14, int), score, None, 0.2, 3.0)
    assert SIX.symbols[character.decide()] == "A"
