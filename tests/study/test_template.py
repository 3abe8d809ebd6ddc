"""The study that `init` writes. The data are simulated."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import mlflow_runs, run, simulated_raws

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.engine.planning import planning
from p300lit.report.methods.paragraph import methods_sections
from p300lit.study.candidate import Candidate
from p300lit.study.loading import load_study
from p300lit.tracking.workspace import Workspace


def test_init_writes_a_live_sweep(tmp_path, workspace):
    path = p300lit.init(
        [], tmp_path / "a.yaml", source="simulated", subjects=2, flashes=72, channels=["Fz", "Cz", "Pz"]
    )
    sweep = load_study(path).study.sweep
    assert (sweep.trials, sweep.share, sweep.keep, sweep.confirm) == (20, "subjects", 3, 2)
    rows = run(path, workspace, {"sweep.trials": 2, "sweep.confirm": 1, "models.xdawn-ts": None})
    assert "preprocess.band" in rows[-1]["params"] and "auc_gain" in rows[-1]


def test_a_few_epochs_without_times_get_fixed_models_and_no_purge(tmp_path, workspace):
    X, y = np.random.default_rng(0).normal(0, 10, (12, 3, 64)), np.arange(12) % 4 == 0
    np.savez(tmp_path / "a.npz", X=X, y=y.astype(int))
    path = p300lit.init(tmp_path / "a.npz", tmp_path / "a.yaml", sfreq=80, tmin=0, unit="uV")
    study = load_study(path).study
    assert "purge" not in path.read_text() and not any(entry.search for entry in study.models.values())
    assert len(run(path, workspace, {"protocol.repeats": 1})) == 3


PEOPLE = {"source": "simulated", "subjects": 2, "flashes": 360, "runs": 1, "channels": ["Fz", "Cz", "Pz"]}


def test_the_sweep_template_searches_the_network_with_a_recipe_that_suits(tmp_path, workspace, caplog):
    path = p300lit.init([], tmp_path / "a.yaml", template="sweep", **PEOPLE)
    study = load_study(path).study
    assert list(study.models) == ["lda", "xdawn-ts", "cnn-lstm"]
    assert {"dropout", "lstm_units", "filters", "pooling", "transfer"} <= set(study.models["cnn-lstm"].search)
    rows = run(path, workspace, {"sweep.trials": 2, "models.xdawn-ts": None})
    assert rows[-1]["model"] == "cnn-lstm" and rows[-1]["auc"] > 0.75
    assert "paper's defaults" not in caplog.text


def test_the_sweep_template_pretrains_only_where_there_are_others(tmp_path):
    path = p300lit.init([], tmp_path / "a.yaml", template="sweep", **PEOPLE | {"subjects": 1})
    network = load_study(path).study.models["cnn-lstm"]
    assert not network.transfer and "transfer" not in network.search


def test_the_transfer_template_has_sizes_that_suit_the_data(tmp_path, workspace):
    path = p300lit.init([], tmp_path / "a.yaml", template="transfer", **PEOPLE)
    rows = run(path, workspace, {f"models.{name}.params.max_epochs": 3 for name in ("scratch", "frozen", "finetuned")})
    sizes = {}
    for row in rows:
        if row["subject"] == "all":
            sizes.setdefault(row["model"], []).append(row["calibration"])
    smallest = sizes["lda"][0]
    assert 120 <= smallest <= 140  # for twenty targets, at one in six
    assert sizes["lda"] == sizes["scratch"] == [smallest, "all"]
    assert sizes["frozen"] == sizes["finetuned"] == [0, smallest, "all"]


SCALP = PEOPLE | {"channels": ["Fz", "C3", "C4", "Pz"]}


def test_every_key_of_the_frozen_template_acts_and_no_curve_of_the_sources_is_a_targets(tmp_path, workspace, caplog):
    path = p300lit.init([], tmp_path / "a.yaml", template="frozen", **SCALP)
    brief = {f"models.{name}.params.max_epochs": 1 for name in ("scratch", "frozen")} | {"sweep.trials": 2}
    rows = run(path, workspace, brief | {"models.frozen.transfer.finetune.max_epochs": 1})
    stored = StoredStudy(Workspace(workspace), "a")
    assert (stored.definition("frozen")["kind"], stored.definition("frozen")["transfer.freeze"]) == (
        "3d-2d3-l",
        ["conv3d"],
    )
    both = {"stages": ["pretraining", "fine-tuning"], "acts": True, "warning": None}
    assert stored.searched_keys("frozen") == dict.fromkeys(("dropout", "filters", "lstm_units", "pooling"), both)
    assert {row["model"]: row["baseline"] for row in rows if "flashes_to_match" in row} == dict.fromkeys(
        ("lda", "scratch", "frozen"), "lda"
    )
    assert len(mlflow_runs(workspace, "a", stage="pretraining")) == 2 * 2 * 2  # for the search and the test
    for mlflow_run in mlflow_runs(workspace, "a", model="frozen"):
        if "calibration" in mlflow_run.data.tags:
            assert ("epoch_train_loss" in mlflow_run.data.metrics) == (mlflow_run.data.tags["calibration"] != "0")
    text = methods_sections(stored, [])[0].paragraphs[0]
    assert "The fixed settings of frozen were" in text and "filters_3d 8" in text and "batch_size 32" in text
    assert re.search(
        r"differed from Maddula et al. 2017 in frames \(\d+ for 10\).*optimizer \(adam for adadelta\)", text
    )
    assert "pool_size (" not in text and "The averaged trials of frozen had" in text


@pytest.mark.parametrize("changes", [{"channels": ["Fz", "Cz", "Pz", "Oz"]}, {"subjects": 6, "flashes": 60}])
def test_the_frozen_template_points_to_transfer_where_it_cannot_serve(tmp_path, changes):
    with pytest.raises(p300lit.UserError, match="--template transfer"):
        p300lit.init([], tmp_path / "a.yaml", template="frozen", **SCALP | changes)


@pytest.mark.parametrize("template", ["sweep", "transfer", "frozen"])
def test_lda_is_the_baseline_and_gets_the_same_preprocessing_as_the_networks(tmp_path, template):
    study = load_study(p300lit.init([], tmp_path / "a.yaml", template=template, **SCALP)).study
    models = study.models
    assert study.compare.baseline == "lda"
    settled = {name: Candidate.of(study, entry).preprocess for name, entry in models.items() if name != "xdawn-ts"}
    applied = [one.model_dump(exclude={"taps"}) for one in settled.values()]  # a Butterworth filter has none
    assert len(applied) > 1 and all(one == applied[0] for one in applied)


def test_people_with_few_flashes_in_one_file_are_halved_and_nobody_tested_is_pretrained_on(tmp_path, workspace):
    X, y = np.random.default_rng(0).normal(0, 10, (240, 3, 64)), np.arange(240) % 4 == 0
    people = np.repeat([f"p{n:02}" for n in range(12)], 20)
    np.savez(tmp_path / "a.npz", X=X, y=y.astype(int), subject=people)
    path = p300lit.init(tmp_path / "a.npz", tmp_path / "a.yaml", template="transfer", sfreq=80, tmin=0, unit="uV")
    everyone = {"models.frozen.transfer.data.subjects": sorted(set(people.tolist()))}
    for overrides in ({}, everyone):
        with planning(load_study(path, overrides), Workspace(workspace), None, None) as (plan, models, _, _):
            (frozen,) = (model for model in models if model.name == "frozen")
            fit = frozen.first_weights(frozen.base, plan.splits[0])
            learnt = set(frozen.sources.events["subject"].iloc[np.union1d(fit.train, fit.val)])
            assert learnt == set(people[::40]) and set(plan.subjects) == set(people[20::40])


def test_init_names_the_templates_and_refuses_what_cannot_be(cli):
    np.savez("a.npz", X=np.random.default_rng(0).normal(0, 10, (12, 3, 64)), y=(np.arange(12) % 4 == 0).astype(int))
    init = ("init", "a.npz", "--sfreq", 80, "--tmin", 0, "--unit", "uV")
    assert "Did you mean 'sweep'" in cli(*init, "--template", "sweeps", code=2).stderr
    assert "too few" in cli(*init, "--template", "sweep", code=2).stderr
    assert "of one subject" in cli(*init, "--template", "transfer", code=2).stderr
    assert not Path("study.yaml").exists()
    assert "--template transfer" in cli(*init).stderr


def test_show_prints_a_shipped_study_to_copy(cli):
    Path("quickstart.yaml").write_text(cli("show", "quickstart").stdout)
    assert load_study("quickstart.yaml").study == load_study("quickstart").study
    assert "Did you mean 'quickstart'" in cli("show", "quikstart", code=2).stderr


def test_a_shipped_study_for_any_data_takes_fif_files(cli, workspace):
    for subject, (raw,) in simulated_raws(subjects=2, flashes=360, runs=1).items():
        raw.save(f"sub-{subject}_raw.fif", verbose="error")
    linear = {f"models.{name}": None for name in ("scratch", "frozen", "finetuned")} | {"data.path": "."}
    rows = run("frozen-transfer", workspace, linear)
    assert {row["subject"] for row in rows} == {"s1", "s2", "all"} and rows[-1]["auc"] > 0.75
    with pytest.raises(p300lit.UserError, match="test"):  # a protocol that the user has touched is theirs
        run("frozen-transfer", workspace, linear | {"protocol.calibration": ["all"]})


@pytest.mark.parametrize(
    ("stated", "lacking"),
    [
        ({}, "no high-pass filter, no scaling, no class balance"),
        ({"band": [0.5, 20]}, "no scaling, no class balance"),
        ({"band": [0.5, 20], "scale": "none"}, None),
    ],
)
def test_a_network_warns_of_its_papers_defaults_unless_the_user_has_chosen(workspace, caplog, stated, lacking):
    study = {"data": {"subjects": 1, "flashes": 48}, "preprocess": stated, "models": {"net": "cnn-lstm"}}
    with planning(load_study(study | {"name": "s"}), Workspace(workspace), None, None):
        said = [message for message in caplog.messages if "paper's defaults" in message]
    assert len(said) == bool(lacking) and all(f"({lacking})" in message for message in said)


def test_a_misnamed_parameter_is_matched_by_its_first_word(workspace):
    with pytest.raises(p300lit.UserError, match="Did you mean 'lstm_units'"):
        run({"name": "s", "models": {"net": {"kind": "cnn-lstm", "search": {"lstm_size": [4, 8]}}}}, workspace)
