"""Tests of significance and the choice of a winner, against SciPy, scikit-learn and simulated truths."""

import logging
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import NETWORK, as_of_an_earlier_release, run, spec
from scipy import stats
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.dependence import Traits
from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import read_bundle, write_bundle, write_json
from p300lit.models import MODELS
from p300lit.models.kinds import is_network
from p300lit.protocols.settings import holds_out_subjects
from p300lit.report.text import verdict as prose
from p300lit.report.text.tables import comparison_table
from p300lit.scoring import statistics
from p300lit.scoring.statistics import Variance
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
    ],
)
def test_equal_models_are_called_different_no_more_often_than_stated(name):
    world = World(DESIGNS[name])
    equal = world.measure(100)
    assert stats.binomtest(equal["called"], 100, 0.05, "greater").pvalue > 0.01
    assert stats.binomtest(equal["covered"], 100, 0.95, "less").pvalue > 0.01
    assert all((pair["low"] > 0) == pair["significant"] or pair["remark"] for pair in equal["pairs"])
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
    said = " ".join([*prose.answer(study.intervals("all"), [pair], {}, 0.05), *comparison_table([pair]).rows[0]])
    assert "needs repeats" in said
    assert "noise" not in said


def three_models(subjects):
    """'a' leads 'b' and 'c' in every subject."""
    world = World(replace(DESIGNS["5 subjects"], subjects=subjects))
    strong, other = world.study(4).stored.models, world.study().stored.models
    return Comparisons(InMemory(world.facts, strong | {"c": other["b"]}))


def test_holms_correction_decides_whether_subjects_are_too_few():
    study = three_models(6)  # the least p is 2 / 64, and three times that is above 0.05
    lead = study.pairs(subjects=False)[0]
    assert (lead["p"], lead["p_holm"], lead["verdict"]) == (2 / 64, 6 / 64, "too few to tell")
    assert lead["low"] > 0
    assert "not corrected for 3 pairs" in comparison_table([lead]).rows[0][-1]
    assert "6 subjects are too few" in study.notes()[0]
    study = three_models(7)
    ranked, pairs = study.intervals("all"), study.pairs(subjects=False)
    first, second, third = ranked
    said = " ".join(prose.answer(ranked, pairs, {}, 0.05))
    assert f"It leads {second} by {ranked[first].mean - ranked[second].mean:.3f}" in said
    assert all(text in said for text in ("unlikely to be noise", f"better than {third}", "best of 3 test scores"))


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
    stored = StoredStudy.find(Workspace(tmp_path / "old"), "s")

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
        return StoredStudy.find(Workspace(tmp_path / "old"), "s")

    stored = open_without_subjects_and_characters()
    assert (classical("subject"), classical("auto")) == ("2 subjects", "8 characters")
    shutil.rmtree(stored.workspace.cache)
    stored = open_without_subjects_and_characters()
    assert (classical("subject"), classical("auto")) == ("no test: needs the cache", "96 averages")
    assert all(text in " ".join(Comparisons(stored).notes()) for text in ("epochs are gone", "averaged rounds"))


@pytest.mark.parametrize("agree", [True, False])
def test_a_disagreement_of_validation_and_test_is_said(spelled, tmp_path, caplog, agree):
    shutil.copytree(spelled, workspace := tmp_path / "copy")
    stored = StoredStudy.find(Workspace(workspace), "s")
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
from p300lit.analysis import comparison
from p300lit.analysis import stored_study as records
from p300lit.analysis import selection
record = records.StoredStudy.find(records.Workspace(sys.argv[1]), "s")
comparison.Comparisons(record).notes(), selection.disagreement(record)
sys.exit("torch" in sys.modules)"""
    subprocess.run([sys.executable, "-c", program, spelled], check=True)


def test_tests_across_subjects_hold_their_level():
    samples = np.random.default_rng(0).standard_t(3, (1000, 8))
    for test in (statistics.permutation_p, statistics.wilcoxon_p):
        assert stats.binomtest(sum(test(sample) <= 0.05 for sample in samples), 1000, 0.05, "greater").pvalue > 0.05
