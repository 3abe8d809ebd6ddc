"""Tests of significance and the choice of a winner, against SciPy, scikit-learn and simulated truths."""

import logging
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from helpers import NETWORK, as_of_an_earlier_release, run, spec
from scipy import stats
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.dependence import Traits
from p300lit.analysis.finding import find_study
from p300lit.analysis.judging import Rule
from p300lit.analysis.samples import Sample
from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import read_bundle, write_bundle, write_json
from p300lit.models import MODELS
from p300lit.models.kinds import is_network
from p300lit.protocols.settings import holds_out_subjects
from p300lit.report.text.conclusions import lead_sentences
from p300lit.report.text.tables import comparison_table
from p300lit.scoring import statistics
from p300lit.scoring.metrics import FLASH_METRICS, flash_metrics, metric_name
from p300lit.scoring.statistics import Variance
from p300lit.study.loading import load_study
from p300lit.tracking.workspace import Workspace

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "significance.py"))
DESIGNS, World, InMemory = (SIMULATION[name] for name in ("DESIGNS", "World", "InMemory"))


def test_tests_equal_scipys():
    values = np.random.default_rng(0).normal(0.5, 1, 9)
    ours = statistics.t_estimate(values.mean(), [statistics.spread_variance(values)], 0.05)
    theirs = stats.ttest_1samp(values, 0)
    assert (ours.p, ours.low, ours.high) == pytest.approx((theirs.pvalue, *theirs.confidence_interval()))
    corrected = theirs.statistic * np.sqrt((1 / 9) / (1 / 9 + 0.25))
    ours = statistics.t_estimate(values.mean(), [statistics.spread_variance(values, 0.25)], 0.05)
    assert ours.p == pytest.approx(2 * stats.t.sf(corrected, 8))
    exact = stats.permutation_test((values,), np.mean, permutation_type="samples").pvalue
    assert statistics.permutation_p(values) == pytest.approx(exact)
    assert statistics.wilcoxon_p(values) == stats.wilcoxon(values).pvalue
    assert statistics.effect_size(values) == pytest.approx(theirs.statistic / 3)
    assert statistics.effect_size(np.array([0.3, 0.1 + 0.2])) is None
    assert statistics.holm([0.04, 0.01, 0.03, 0.5]) == pytest.approx([0.09, 0.04, 0.09, 0.5])


def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero():
    sources = [Variance(0.2, 1), Variance(1.0, 40)]
    assert statistics.t_estimate(4, sources, statistics.t_estimate(4, sources, 0.05).p).low == pytest.approx(
        0, abs=1e-6
    )


def test_delongs_variance_by_its_definition_and_copies_add_nothing():
    rng, label = np.random.default_rng(0), np.arange(60) % 3 // 2
    score = (rng.normal(size=60) + label).round(1)
    wins = (np.sign(score[label == 1, None] - score[label == 0]) + 1) / 2
    expected = wins.mean(axis=1).var(ddof=1) / 20 + wins.mean(axis=0).var(ddof=1) / 40
    for copies in (1, 5):
        cluster = np.arange(60).repeat(copies)
        placed = statistics.placements(label[cluster], score[cluster])
        assert placed.mean() == pytest.approx(roc_auc_score(label, score))
        found = statistics.sampling_variance(label[cluster], placed, cluster)
        assert (found.value, found.freedom) == pytest.approx((expected, 19))


@pytest.mark.parametrize(
    "name",
    [
        "One split",
        "One split, 10 characters that differ",
        "Averages of 5, characters unknown",
        "Averages of 2 and 5, characters unknown",
        "Monte-Carlo by subject, 5 of 20 test",
        "Erratic network against itself, 2 repeats",
        "5 folds of one character, 5 repeats",
        "Cross-session, 3 sessions, 5 repeats",
        "Cross-subject, 5 folds of 20",
        "10 subjects",
        "Network against itself, 3 seeds",
        "5 folds, 3 seeds",
    ],
)
def test_equal_models_are_called_different_no_more_often_than_stated(name):
    world = World(DESIGNS[name])
    equal = world.measure(100)
    assert stats.binomtest(equal["called"], 100, 0.05, "greater").pvalue > 0.01
    assert stats.binomtest(equal["covered"], 100, 0.95, "less").pvalue > 0.01
    assert all((pair["low"] > 0) == pair["significant"] for pair in equal["pairs"])
    if "Erratic" not in name:  # one degree of freedom finds next to nothing
        assert world.measure(15, strength=4)["called"] >= 4


def test_the_plain_t_test_overstates_over_splits_and_says_so():
    world = World(DESIGNS["Monte-Carlo, 10 repeats"])
    assert world.measure(40)["called"] <= 4
    world.facts["study"]["compare"]["test"] = "paired-t"
    assert world.measure(40)["called"] > 12
    assert "overstates the evidence" in " ".join(world.study().notes())


def test_one_training_of_a_network_gets_no_verdict():
    study = World(replace(DESIGNS["One split"], seed_noise=0.5)).study(strength=3)
    (pair,) = study.pairs()
    assert pair["difference"] > 0.15
    assert (pair["p"], pair["p_holm"], pair["low"], pair["significant"]) == (None, None, None, False)
    assert "protocol.repeats" in study.notes()[0]
    said = " ".join([*lead_sentences(study.intervals("all"), [pair], {}, 0.05), *comparison_table([pair]).rows[0]])
    assert "needs repeats" in said
    assert "noise" not in said


def three_models(subjects, **compare):
    """'a' leads 'b' and 'c' in every subject."""
    world = World(replace(DESIGNS["5 subjects"], subjects=subjects))
    strong, other = world.study(4).stored.models, world.study().stored.models
    world.facts["study"]["compare"] |= compare
    return Comparisons(InMemory(world.facts, strong | {"c": other["b"]}))


def test_holms_correction_decides_whether_subjects_are_too_few():
    study = three_models(6, test="permutation")  # the least p is 2 / 64, and three times that is above 0.05
    lead = study.pairs(subjects=False)[0]
    assert (lead["p"], lead["p_holm"], lead["verdict"], lead["low"]) == (2 / 64, 6 / 64, "too few to tell", None)
    assert "6 subjects are too few" in study.notes()[0]
    study = three_models(7, test="permutation")
    ranked, pairs = study.intervals("all"), study.pairs(subjects=False)
    first, second, third = ranked
    said = " ".join(lead_sentences(ranked, pairs, {}, 0.05))
    assert f"It leads {second} by {ranked[first].mean - ranked[second].mean:.3f}" in said
    assert all(text in said for text in ("unlikely to be noise", f"better than {third}", "best of 3 test scores"))


def test_with_a_baseline_holms_correction_runs_over_the_planned_pairs_alone():
    study = three_models(6, test="permutation", baseline="b")
    pairs = study.pairs(subjects=False)
    assert [(pair["model"], pair["against"]) for pair in pairs] == [("a", "b"), ("c", "b")]
    assert pairs[0]["p_holm"] == 4 / 64
    study = three_models(6, baseline="a")
    pairs, scores = study.pairs(subjects=False), {m: s.values for m, s in study.samples["all", "all"].items()}
    for rank, pair in enumerate(sorted(pairs, key=lambda pair: pair["p"])):
        theirs = stats.ttest_rel(scores[pair["model"]], scores["a"])
        interval = theirs.confidence_interval(1 - 0.05 / (2 - rank))
        assert (pair["p"], pair["low"], pair["high"]) == pytest.approx((theirs.pvalue, *interval))
        assert pair["verdict"] == "worse"
    said = " ".join(lead_sentences(study.intervals("all"), pairs, {}, 0.05))
    assert (
        f"It leads {pairs[0]['model']} by {-pairs[0]['difference']:.3f} (95% interval {-pairs[0]['high']:.3f}" in said
    )


@pytest.mark.parametrize("test", ["auto", "permutation", "wilcoxon"])
def test_every_interval_leaves_out_zero_exactly_where_its_verdict_does(test):
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(8):
        family = [Sample(rng.normal(lead, 1, 16), "subjects") for lead in (-0.7, 0.3, 0.7)]
        for judged in Rule(test, 0.05).judge(family):
            low, high = judged.interval
            assert judged.verdict == ("better" if low > 0 else "worse" if high < 0 else "within noise")
            assert judged.is_significant == (judged.p_holm <= 0.05)
            verdicts.add(judged.verdict)
    assert len(verdicts) == 3


def test_the_interval_of_the_permutation_test_is_hartigans():
    values = np.random.default_rng(0).normal(0.5, 1, 8)
    means = sorted(np.mean(subset) for size in range(1, 9) for subset in combinations(values, size))
    rank = int(0.05 / 2 * 2**8)
    found = statistics.inverted_interval(statistics.permutation_p, values, 0.05)
    assert found == pytest.approx((means[rank - 1], means[-rank]), abs=1e-3)


@pytest.mark.parametrize("metric", FLASH_METRICS[1:])
def test_a_flashs_influence_is_what_the_metric_loses_without_it(metric):
    label = np.arange(40) % 4 // 3
    score = np.random.default_rng(0).normal(size=40) + label - 0.5
    without = [flash_metrics(np.delete(label, i), np.delete(score, i))[metric] for i in range(40)]
    expected = np.where(label, 10, 30) * (flash_metrics(label, score)[metric] - np.array(without))
    np.testing.assert_allclose(statistics.influences(metric, label, score), expected, atol=1e-12)


def test_the_variance_of_balanced_accuracy_is_the_binomial_one():
    label = np.arange(600) % 6 // 5
    score = np.random.default_rng(0).normal(size=600) + label - 0.5
    found = statistics.sampling_variance(
        label, statistics.influences("balanced_accuracy", label, score), np.arange(600)
    )
    rates = [((score[label == 1] > 0).mean(), 100), ((score[label == 0] <= 0).mean(), 500)]
    assert found.value == pytest.approx(sum(rate * (1 - rate) / n / 4 for rate, n in rates), rel=0.04)


SPELLERS = {
    "name": "s",
    "data": {"subjects": 3, "flashes": 240, "amplitude": 12, "paradigm": "speller", "channels": ["Fz", "Cz", "Pz"]},
    "protocol": {"kind": "holdout"},
    "spelling": {"stopping": False},
    "models": {"lda": "shrinkage-lda", "m": {"kind": "shrinkage-lda", "search": {"window": [[0, 0.1]]}}},
    "sweep": {"trials": 1},
    "compare": {"baseline": "lda"},
}


def test_a_gain_and_a_comparison_get_one_verdict_and_any_metric_can_be_compared(workspace, cli):
    """The defaults of 'm' are the baseline."""
    for test, verdict in (("permutation", "too few to tell"), ("auto", "worse")):
        gain = run(SPELLERS, workspace, {"compare.test": test})[-1]
        (pair,) = Comparisons(StoredStudy(Workspace(workspace), "s")).pairs(subjects=False)
        assert (gain["auc_gain_low"], gain["auc_gain_high"]) == (pair["low"], pair["high"])
        assert gain["auc_gain_verdict"].startswith(verdict) and pair["verdict"] == verdict
        assert "The gain of m" in cli("results", "s", "--workspace", workspace).stdout
    for metric, within in (("balanced_accuracy", "jackknife"), ("itr", "no test: needs folds")):
        rows = {
            row["model"]: row for row in run(SPELLERS, workspace, {"compare.metric": metric}) if row["subject"] == "all"
        }
        pair, of_subject, *_ = Comparisons(StoredStudy(Workspace(workspace), "s")).pairs()
        assert pair["difference"] == pytest.approx(rows["m"][metric] - rows["lda"][metric])
        assert within in (of_subject["test"], of_subject["verdict"])
        assert f"highest test {metric_name(metric)}" in p300lit.write_report("s", workspace=workspace).read_text(
            "utf-8"
        )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"compare.baseline": "ldaa"}, "compare.baseline: .*Did you mean 'lda'"),
        ({"compare.metric": "stop_itr"}, "needs spelling.stopping"),
        ({"compare.metric": "stop_flashes"}, "Use stop_itr"),
        ({"compare.metric": "itr", "data.paradigm": "oddball"}, "needs a speller's characters"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused_before_training(workspace, overrides, message):
    with pytest.raises(p300lit.UserError, match=message):
        run(SPELLERS, workspace, overrides)
    assert not list(workspace.glob("fits/*/*"))


def test_removing_the_baselines_model_compares_all_pairs():
    assert load_study(SPELLERS, {"models.lda": None}).study.compare.baseline is None


def traits(definition):
    return Traits.of(InMemory({}, {"m": (definition, [])}), "m")


@pytest.mark.parametrize("kind", MODELS)
def test_a_definition_tells_whether_it_holds_a_network(kind):
    model = spec(kind)
    assert traits({"kind": kind, **model.params}).network == any(is_network(m.kind) for m in model.members or [model])


def test_what_else_depends_on_the_seed():
    assert traits({"kind": "blda", "balance": "subsample"}).random
    assert traits({"kind": "sklearn.ensemble:ExtraTreesClassifier"}).random
    assert not traits({"kind": "blda", "balance": "weights", "protocol.balance": "subsample"}).random
    assert not traits({"kind": "ensemble", **spec("ensemble", members=["blda", "swlda"]).params}).random


def test_which_holdouts_test_new_people():
    assert holds_out_subjects({"kind": "holdout", "test": {"subject": ["a", "b"], "run": []}, "train": None})
    assert not holds_out_subjects({"kind": "holdout", "test": {"subject": ["a"], "run": ["2"]}, "train": None})


@pytest.fixture(scope="module")
def spelled(new_workspace):
    """Simulated spellers, two of whom are tested, with the predictions in the form of the first release."""
    study = {
        "name": "s",
        "data": {"subjects": 4, "flashes": 120, "amplitude": 4, "paradigm": "speller"},
        "protocol": {"kind": "monte-carlo", "test": 0.5, "repeats": 1, "group": "subject"},
        "models": {"lda": "shrinkage-lda", "mean": {"kind": "blda", "preprocess": {"average": 5}}, "net": NETWORK},
    }
    run(study, workspace := new_workspace(share=False))
    return workspace


def test_stored_predictions_give_their_observations_or_say_that_they_cannot(spelled, tmp_path):
    shutil.copytree(spelled, tmp_path / "old")
    stored = find_study(Workspace(tmp_path / "old"), "s")

    def classical(group):
        stored.facts["study"]["protocol"]["group"] = group
        pairs = Comparisons(stored).pairs()
        return next(p["observations"] or p["verdict"] for p in pairs if "net" not in (p["model"], p["against"]))

    assert (classical("subject"), classical("auto")) == ("2 subjects", "8 characters")
    assert [p["verdict"] for p in Comparisons(stored).pairs()].count("no test: needs repeats") == 2

    def open_without_subjects_and_characters():
        for path in stored.folder.glob("*.predictions.npz"):
            write_bundle(path, {}, {name: read_bundle(path)[1][name] for name in ("split", "row", "label", "score")})
        as_of_an_earlier_release(tmp_path / "old")
        return find_study(Workspace(tmp_path / "old"), "s")

    stored = open_without_subjects_and_characters()
    assert (classical("subject"), classical("auto")) == ("2 subjects", "8 characters")
    shutil.rmtree(stored.workspace.cache)
    stored = open_without_subjects_and_characters()
    assert (classical("subject"), classical("auto")) == ("no test: needs the cache", "96 averages")
    assert all(text in " ".join(Comparisons(stored).notes()) for text in ("epochs are gone", "averaged rounds"))


@pytest.mark.parametrize("agree", [True, False])
def test_a_disagreement_of_validation_and_test_is_said(spelled, tmp_path, caplog, agree):
    shutil.copytree(spelled, workspace := tmp_path / "copy")
    stored = find_study(Workspace(workspace), "s")
    ranked = list(Comparisons(stored).intervals("all"))
    result = stored.result(chosen := ranked[0 if agree else 1])
    result["splits"][0]["val"]["auc"] = 1.5
    write_json(stored.path(stored.facts["models"][chosen], "result.json"), result)
    logging.getLogger("p300lit.analysis.winner").addHandler(caplog.handler)
    try:
        assert p300lit.winner("s", workspace=workspace).model.spec.kind == stored.definition(chosen)["kind"]
    finally:
        logging.getLogger("p300lit.analysis.winner").removeHandler(caplog.handler)
    assert (f"'{ranked[0]}' has the highest test AUC" in caplog.text and f"takes '{chosen}'" in caplog.text) != agree
    page = p300lit.write_report("s", tmp_path / "a.html", workspace=workspace).read_text("utf-8")
    assert ("Validation and test disagree" in page) != agree


def test_comparing_and_choosing_need_no_torch(spelled):
    program = """
import sys
from p300lit.analysis import comparison, finding, selection
from p300lit.tracking.workspace import Workspace
record = finding.find_study(Workspace(sys.argv[1]), "s")
comparison.Comparisons(record).notes(), selection.disagreement(record)
sys.exit("torch" in sys.modules)"""
    subprocess.run([sys.executable, "-c", program, spelled], check=True)


def test_tests_across_subjects_hold_their_level():
    samples = np.random.default_rng(0).standard_t(3, (1000, 8))
    for test in (statistics.permutation_p, statistics.wilcoxon_p):
        assert stats.binomtest(sum(test(sample) <= 0.05 for sample in samples), 1000, 0.05, "greater").pvalue > 0.05
