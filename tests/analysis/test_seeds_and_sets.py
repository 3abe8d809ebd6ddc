"""Studies of several seeds and data sets, against their parts run alone and against statsmodels. All is simulated."""

import html
import json
import re
import shutil
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
from helpers import NETWORK, assert_stores_agree, mlflow_runs, run, scores
from scipy import stats
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit import UserError
from p300lit.scoring.meta_analysis import RandomEffects, over_sets
from p300lit.scoring.statistics import effect_size
from p300lit.study.loading import load_study
from p300lit.sweep.search import Search
from p300lit.training import train as training

SEARCHED = {"kind": "shrinkage-lda", "search": {"shrinkage": {"low": 0.01, "high": 1.0}}}
SHARED = {
    "data": {"subjects": 2, "flashes": 72, "amplitude": 6},
    "protocol": {"kind": "holdout"},
    "models": {"lda": SEARCHED, "blda": "blda"},
    "sweep": {"trials": 2, "share": "subjects"},
}
SETS = {
    "cap": None,
    "band": {
        "data": {"channels": ["TP9", "AF7", "Pz"], "seed": 1},
        "protocol": {"kind": "monte-carlo", "per_subject": True, "repeats": 1},
    },
}
WHOLE = SHARED | {"name": "s", "seed": [0, 1], "datasets": SETS}


@pytest.fixture(scope="module")
def whole(new_workspace):
    workspace = new_workspace(share=False)
    run(WHOLE, workspace)
    return workspace


def aucs(rows):
    return pd.DataFrame(rows).set_index(["model", "subject"])["auc"]


def test_the_whole_is_the_mean_of_its_parts_run_alone_and_shares_their_fits(whole, tmp_path, monkeypatch):
    monkeypatch.setattr(training, "train", None)
    workspace, band = shutil.copytree(whole, tmp_path / "copy"), SETS["band"]
    alone = SHARED | {"data": SHARED["data"] | band["data"], "protocol": band["protocol"], "name": "alone"}
    by_seed = np.array([aucs(run(alone | {"seed": seed}, workspace))["lda"][["sim1", "sim2"]] for seed in (0, 1)])
    assert by_seed[0, 0] != by_seed[1, 0]

    rows = {(row["model"], row["subject"]): row for row in p300lit.results("s", workspace=whole)}
    one = rows["lda", "band-sim1"]
    assert (one["auc"], one["auc_seed_sd"]) == pytest.approx((by_seed[:, 0].mean(), by_seed[:, 0].std(ddof=1)))
    assert (one["dataset"], one["n_seeds"], rows["lda", "all"]["dataset"]) == ("band", 2, "all")
    by_set = {(row["model"], row["dataset"]): row for row in p300lit.results("s", workspace=whole, datasets=True)}
    assert by_set["lda", "band"]["auc"] == pytest.approx(by_seed.mean())
    assert by_set["lda", "band"]["auc_seed_sd"] == pytest.approx(by_seed.mean(axis=1).std(ddof=1))
    assert len(by_set) == 4


def test_a_seed_is_no_further_person(whole):
    study = p300lit.open_study("s", workspace=whole)
    pair, by_subject = study.compare().iloc[0], aucs(study.results()).drop("all", level="subject")
    assert (pair["n"], pair["over"]) == (4, "subjects")
    assert pair["p"] == pytest.approx(stats.ttest_rel(by_subject["lda"], by_subject["blda"]).pvalue)
    effects = study.compare(datasets=True).set_index("dataset")
    gaps = by_subject[pair["model"]] - by_subject[pair["against"]]
    assert effects.loc["band", "difference"] == pytest.approx(gaps[["band-sim1", "band-sim2"]].mean())
    assert effects["n"].to_dict() == {"cap": 2, "band": 2, "all": 4}
    flashes = study.predictions().query("model == 'lda' and subject == 'band-sim2'")
    each = [roc_auc_score(one["label"], one["score"]) for _, one in flashes.groupby("seed")]
    assert np.mean(each) == pytest.approx(by_subject["lda", "band-sim2"])


def test_all_parts_stand_in_one_experiment_and_each_set_keeps_its_electrodes(whole, cli):
    assert_stores_agree(whole, "s")
    parents = mlflow_runs(whole, "s", stage="model", model="lda")
    assert sorted((one.data.tags["dataset"], one.data.tags["seed"]) for one in parents) == [
        (name, seed) for name in ("band", "cap") for seed in "01"
    ]
    assert not mlflow_runs(whole, "s", superseded="true")
    assert p300lit.winner("s", subject="band-sim2", workspace=whole).channels == ["TP9", "AF7", "Pz"]
    with pytest.raises(UserError, match="Choose with --subject among cap-sim1"):
        p300lit.winner("s", workspace=whole)
    searches = {row["search"] for row in p300lit.trials("s", subject="cap-sim1", workspace=whole)}
    assert searches == {"cap/seed-0", "cap/seed-1"}
    assert [row["n_trials"] for row in p300lit.importance("s", workspace=whole)] == [8]
    assert "TP9" in cli("best", "s", "--subject", "band-sim1", "--model", "lda", "--workspace", whole).stdout
    assert len(p300lit.status(workspace=whole)) == 8
    compared = cli("compare", "s/cap/seed-0/lda", "s/cap/seed-1/lda", "--format", "json", "--workspace", whole)
    assert [list(row["differs"]) for row in json.loads(compared.stdout)["models"]] == [["seed"]] * 2


def test_a_pack_gives_the_tables_the_forest_plot_and_the_same_study(whole, cli):
    cli("pack", "s", "--workspace", whole)
    for words in (["results"], ["results", "--datasets", "--compare"]):
        assert cli(*words, "s.zip").stdout == cli(*words, "s", "--workspace", whole).stdout
    cli("report", "s.zip", "--export", "paper")
    assert all(Path("paper", name).exists() for name in ("forest.pdf", "datasets.tex", "data-band.csv"))
    page = Path("s.html").read_text("utf-8")
    assert "Data set band. We analysed simulated EEG from 2 subjects (3 channels" in page
    assert "each of the seeds 0, 1" in page and "DerSimonian" in page and "cap/seed-0" not in page
    assert "Two data sets are too few" in page
    paragraphs = Path("paper", "methods.txt").read_text("utf-8").strip().split("\n\n")
    assert len(paragraphs) == 3 and all(paragraph in html.unescape(page) for paragraph in paragraphs)
    latex = Path("paper", "methods.tex").read_text("utf-8")
    assert "Data set band. We analysed" in latex and r"\%" in latex and not re.search(r"[^\\][%_&]", latex)
    shutil.unpack_archive("s.zip", "theirs")
    for theirs, ours in zip(load_study("theirs/study.yaml").parts, load_study(WHOLE).parts, strict=True):
        assert theirs.study.plain() == ours.study.plain()


def test_a_study_goes_between_one_seed_and_several_and_is_deleted_whole(whole, tmp_path, cli, monkeypatch):
    workspace = shutil.copytree(whole, tmp_path / "copy")
    monkeypatch.setattr(training, "train", None)
    before = p300lit.results("s", workspace=workspace)
    assert "n_seeds" not in run(SHARED | {"name": "s"}, workspace)[0]
    assert scores(run(WHOLE, workspace)) == scores(before)
    with pytest.raises(UserError, match="is a part of the study 's'"):
        run(SHARED | {"name": "s/cap/seed-0"}, workspace)
    assert "goes only with it" in cli("delete", "s/cap/seed-0", "--yes", "--workspace", workspace, code=2).stderr
    cli("delete", "s", "--yes", "--workspace", workspace)
    assert not [path for name in ("fits", "studies", "artifacts") for path in (workspace / name).rglob("*.*")]
    assert not optuna.get_all_study_names(f"sqlite:///{workspace}/optuna.db")


def test_no_mean_is_shown_until_every_part_has_finished(whole, workspace, monkeypatch):
    study, init = WHOLE | {"datasets": {"cap": None}, "models": {"lda": SEARCHED}}, Search.__init__

    def die_in_the_second_seed(self, model, *rest):
        if model.study.seed == 1:
            raise KeyboardInterrupt
        init(self, model, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Search, "__init__", die_in_the_second_seed)
        run(study, workspace)
    assert p300lit.results("s", workspace=workspace) == []
    resumed, calm = aucs(run(study, workspace)), aucs(p300lit.results("s", workspace=whole))
    assert resumed["lda", "cap-sim1"] == calm["lda", "cap-sim1"]
    assert_stores_agree(workspace, "s")


def test_each_seed_pretrains_and_seeds_give_a_lone_network_its_verdict(workspace):
    net = NETWORK | {"transfer": {"freeze": ["temporal"]}}
    study = SHARED | {"name": "s", "seed": [3, 4], "models": {"net": net, "blda": "blda"}, "sweep": {}}
    rows = run(study, workspace, {"protocol.calibration": [0, "all"]})
    assert len(mlflow_runs(workspace, "s", stage="pretraining")) == 4
    assert all(row["auc_seed_sd"] > 0 for row in rows if row["model"] == "net" and row["subject"] == "all")
    assert any("flashes_to_match" in row for row in rows)
    pairs = p300lit.open_study("s", workspace=workspace).compare()
    assert set(pairs.query("subject == 'sim1'")["test"]) == {"corrected-t"} and pairs["p"].notna().all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": [1, 1]}, "a seed is listed twice"),
        ({"seed": []}, "at least 1 item"),
        ({"seed": list(range(101))}, "over the limit"),
        ({"datasets.band.protcol": {}}, "Did you mean 'protocol'"),
        ({"datasets.band.protocol.folds": 3}, "--set: for 'band', protocol.folds"),
        ({"datasets.band.protocol.calibration": [20, "all"]}, "need the same sizes"),
        ({"datasets.all": {}}, "and not 'all'"),
        ({"datasets.none": None}, "no such data set"),
        ({"data": [{"seed": 1}, {"seed": 2}]}, "Keep one of the two"),
    ],
)
def test_wrong_seeds_and_sets_are_refused(changes, message):
    with pytest.raises(UserError, match=message):
        load_study(WHOLE, changes)


def test_a_set_has_its_own_path_or_the_folder_of_its_name(tmp_path):
    (tmp_path / "s.yaml").write_text("data: eeg\ndatasets:\n  a:\n  b: other\nmodels: {m: blda}\nseed: [7]")
    parts = load_study(tmp_path / "s.yaml").parts
    assert [one.study.data.path for one in parts] == [[str(tmp_path / "eeg" / "a")], [str(tmp_path / "other")]]
    assert [(one.study.name, one.study.seed) for one in parts] == [("s/a", 7), ("s/b", 7)]


def test_the_combination_is_that_of_statsmodels():
    """The figures are those of its `combine_effects(..., method_re="dl")`, with the interval that uses t."""
    found = RandomEffects.of(np.array([0.05, 0.01, -0.02, 0.04]), np.array([1e-4, 4e-5, 3e-4, 9e-4]))
    interval = found.estimate(0.05)
    assert (found.mean, found.tau**2, found.i_squared) == pytest.approx((0.0191704, 0.00068348, 0.82541), rel=1e-4)
    assert (found.p_heterogeneity, interval.low, interval.high) == pytest.approx((0.000648, -0.030626, 0.068967), 1e-3)


def test_a_sets_effect_size_is_that_of_moabb():
    meta_analysis = pytest.importorskip("moabb.analysis.meta_analysis")
    table = pd.DataFrame(np.random.default_rng(0).normal(0.8, 0.05, (6, 2)), columns=["a", "b"])
    assert effect_size((table["a"] - table["b"]).to_numpy()) == pytest.approx(meta_analysis.compute_effect(table)[0, 1])


@pytest.mark.parametrize(("sizes", "tau"), [([5, 4, 2], 0), ([5, 4, 2], 1), ([2] * 5, 1), ([30, 3, 3], 2)])
def test_models_that_are_equal_over_the_sets_are_called_different_at_the_stated_rate(sizes, tau):
    rng, count = np.random.default_rng(0), 500

    def n_called(lead):
        studies = ([rng.normal(lead + tau * rng.normal(), 1, size) for size in sizes] for _ in range(count))
        return sum(over_sets(study).estimate(0.05).p < 0.05 for study in studies)

    assert n_called(0) <= stats.binom.ppf(0.99, count, 0.05)
    assert n_called(10) > 0.9 * count
