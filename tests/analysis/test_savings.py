"""The flashes that a model needs to match the baseline, against planted curves. All is simulated."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import mlflow_client, mlflow_runs, run
from scipy import stats

import p300lit
from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.savings import Savings
from p300lit.protocols.effort import flashes_in_all, seconds_per_flash
from p300lit.protocols.splits import Split
from p300lit.report.text.savings import saving_text

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "savings.py"))
Design, Planted, measure = (SIMULATION[name] for name in ("Design", "Planted", "measure"))


@pytest.mark.parametrize("subjects", [1, 5])
def test_a_planted_saving_is_found_and_covered(subjects):
    found = measure(Design(subjects, head_start=600), 60)
    assert found["median"] == pytest.approx(300, rel=0.15)
    assert stats.binomtest(found["covered"], 60, 0.95, "less").pvalue > 0.01
    assert found["claimed"] > 30 and found["curves differ"] == 60


@pytest.mark.parametrize("subjects", [1, 5])
def test_equal_models_save_nothing_but_at_the_stated_rate(subjects):
    found = measure(Design(subjects), 100)
    assert stats.binomtest(found["claimed"], 100, 0.025, "greater").pvalue > 0.01
    assert stats.binomtest(found["curves differ"], 100, 0.05, "greater").pvalue > 0.01


def test_the_sentence_gives_flashes_and_time_and_says_when_a_saving_is_unsure():
    def said(design, **compare):
        savings = Savings(Comparisons(Planted(design, np.random.default_rng(0), **compare)))
        model = "plain" if compare.get("baseline") == "pretrained" else "pretrained"
        return savings.by_model[model], saving_text(savings, model, "auc")

    saving, text = said(Design(12, 600))
    assert f"with {saving.flashes} of 900 flashes (95% interval {saving.low} to {saving.high})" in text
    assert f"about {saving.flashes / 120:.1f} of 7.5 minutes" in text and "from none" not in text
    saving, text = said(Design(3, 600), test="permutation")
    assert (saving.low, saving.high) == (0, None) and "cannot be told from none" in text and "too few" in text
    saving, text = said(Design(12, 600), baseline="pretrained")
    assert saving.flashes is None and "plain does not reach pretrained's final AUC." in text


def test_models_that_share_one_size_get_no_second_verdict_on_it(workspace):
    models = {"prior": {"kind": "prior-lda", "transfer": {}}, "lda": "shrinkage-lda"}
    protocol = {"kind": "holdout", "per_subject": True, "calibration": [0, "all"]}
    rows = run(
        {"name": "s", "data": {"subjects": 2, "flashes": 144}, "protocol": protocol, "models": models}, workspace
    )
    assert "flashes_to_match" in pooled(rows, "prior")[-1]
    assert not any("curve_gain" in row for row in rows)


def test_the_effort_counts_rejected_flashes_and_pauses_but_no_breaks_or_idle_flashes():
    dropped = ["amplitude", "", "", "amplitude", "idle", "idle", "", "", "amplitude"]
    onset = [0, 1, 2, 6, 7, 8, 9, 100, 102]
    events = pd.DataFrame(
        {"dropped": dropped, "onset": onset, "recording": 0, "subject": "a", "session": "", "run": ""}
    )
    split = Split("a", "all", "", 0, np.array([1, 2]), np.array([6]), np.array([7]))
    assert flashes_in_all(events, [split]) == 5
    assert seconds_per_flash(events) == (1 + 1 + 4 + 2) / 4
    assert seconds_per_flash(events.assign(onset=np.nan)) is None


STUDY = {
    "name": "s",
    "data": {"subjects": 4, "flashes": 240, "amplitude": 5, "channels": ["Fz", "Cz", "Pz"]},
    "protocol": {"kind": "holdout", "calibration": [0, 60, "all"], "refit": True},
    "models": {
        "prior": {"kind": "prior-lda", "transfer": True, "search": {"frames": [6, 8, 12], "smoothness": [0.02, 0.05]}},
        "toeplitz": "toeplitz-lda",
        "lda": "shrinkage-lda",
    },
    "sweep": {"trials": 3, "keep": 2, "share": "subjects"},
    "compare": {"baseline": "lda"},
}


@pytest.fixture(scope="module")
def finished(new_workspace):
    workspace = new_workspace(share=False)
    return workspace, run(STUDY, workspace)


def pooled(rows, model):
    return [row for row in rows if (row["model"], row["subject"]) == (model, "all")]


def test_the_fields_follow_from_the_rows(finished):
    _, rows = finished
    prior, lda = pooled(rows, "prior"), pooled(rows, "lda")
    holders = [(row["model"], row["subject"], row["calibration"]) for row in rows if "flashes_to_match" in row]
    assert holders == [(model, "all", "all") for model in STUDY["models"]]
    flashes = np.arange(241)
    curve = np.interp(flashes, [0, 60, 240], [row["auc"] for row in prior])
    assert prior[-1]["flashes_to_match"] == flashes[curve >= lda[-1]["auc"]][0]
    table = pd.DataFrame(rows).query("subject != 'all' and calibration != 0")
    means = table.groupby(["model", "subject"])["auc"].mean()
    theirs = {model: stats.ttest_rel(means[model], means["lda"]).pvalue for model in ("prior", "toeplitz")}
    first = min(theirs, key=theirs.get)
    assert pooled(rows, first)[-1]["curve_gain_p"] == pytest.approx(min(2 * theirs[first], 1))
    assert prior[-1]["curve_gain"] == pytest.approx((means["prior"] - means["lda"]).mean())


def test_the_terminal_the_page_and_mlflow_begin_with_the_same_answer(finished, cli, tmp_path):
    workspace, rows = finished
    sentence = f"prior reaches lda's final AUC with {pooled(rows, 'prior')[-1]['flashes_to_match']} of 240 flashes"
    said = cli("results", "s", "--workspace", workspace).stdout
    page = p300lit.write_report("s", tmp_path / "a.html", export=tmp_path, workspace=workspace).read_text("utf-8")
    description = mlflow_client(workspace).get_experiment_by_name("s").tags["mlflow.note.content"]
    for text in (said, page.replace("&#39;", "'"), description):
        assert max(text.index("Flashes to match lda"), text.index(sentence)) < text.index("highest test AUC")
        assert "averages the predictions of 2 trials" in text
        assert "(pretraining only)" in text and "(pretraining and fine-tuning)" in text
    assert said.startswith("Model") and description.split()[1] == "reaches"
    assert "AUC at 60 & AUC at all (240) & Flashes to match lda" in (tmp_path / "saving.tex").read_text()
    assert [line.split()[1] for line in said.splitlines() if " 2 trials  " in line] == ["0", "60", "all"]


def test_the_searches_of_all_sizes_try_the_same_points_and_so_share_their_pretraining(finished):
    tried = {}
    for trial in p300lit.trials("s", workspace=finished[0]):
        tried.setdefault(trial["search"], set()).add(json.dumps(trial["params"]))
    assert len(tried) == 3 and len(set.union(*tried.values())) == 3


def test_mlflow_credits_all_averaged_trials_and_links_to_the_pretraining(finished):
    workspace, rows = finished
    kept = pooled(rows, "prior")[-1]["averaged_params"]
    (test,) = mlflow_runs(workspace, "s", model="prior", stage="test", subject="sim1", calibration="all")
    name = next(name for name in kept[0] if kept[0][name] != kept[1][name])
    assert json.loads(test.data.params[name]) == [params[name] for params in kept]
    trials = {run.data.tags["trial"]: run for run in mlflow_runs(workspace, "s", stage="trial", calibration="all")}
    linked = [trials[number].info.run_id for number in test.data.tags["averaged_trials"].split()]
    linked += test.data.tags["pretraining_runs"].split()
    assert len(linked) == 4 and all(f"/runs/{run}" in test.data.tags["mlflow.note.content"] for run in linked)
    for run_of_model in [*mlflow_runs(workspace, "s", model="prior", stage="model"), *trials.values()]:
        assert "It starts from [prior pretraining for sim1]" in run_of_model.data.tags["mlflow.note.content"]


def test_mlflow_charts_every_size_and_gives_each_model_one_colour(finished):
    workspace, rows = finished
    (parent,) = mlflow_runs(workspace, "s", model="prior", stage="model")
    points = mlflow_client(workspace).get_metric_history(parent.info.run_id, "calibration_test_auc")
    expected = dict(zip([0, 60, 240], (row["auc"] for row in pooled(rows, "prior")), strict=True))
    assert {point.step: point.value for point in points} == expected
    colours = {(run.data.tags["model"], run.data.tags["mlflow.runColor"]) for run in mlflow_runs(workspace, "s")}
    assert len(colours) == len({colour for _, colour in colours}) == 3
