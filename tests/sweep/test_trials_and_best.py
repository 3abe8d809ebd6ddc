"""Listing trials, writing the winner, a user's own search, and what is said of them. The data are simulated."""

import json
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import optuna
import pytest
from helpers import mlflow_runs, optuna_trials, run, simulated_raws

import p300lit
from p300lit import UserError
from p300lit.analysis.stored_study import StoredStudy
from p300lit.report.sections.contents import Contents
from p300lit.study.candidate import Candidate
from p300lit.study.loading import load_study
from p300lit.study.schema import Sweep
from p300lit.sweep.importance import Searched
from p300lit.tracking.workspace import Workspace
from p300lit.training import train as training

KINDS = {"blda": {"frames": [4, 8]}, "prior-lda": {"frames": [4]}}
STUDY = {
    "name": "s",
    "data": {"subjects": 2, "flashes": 72, "amplitude": 12},
    "protocol": {"kind": "holdout", "test": {"run": 2}},
    "models": {
        "poor": {"kind": "blda", "preprocess": {"channels": ["Fp1"]}},
        "m": {"search": {"kind": KINDS, "preprocess.channels": [["Pz"], ["Cz", "Pz", "O1"]]}},
    },
    "sweep": {"sampler": "grid", "against": "electrodes", "share": "subjects", "keep": 2},
}


def recordings(subjects=2):
    return simulated_raws(subjects=subjects, flashes=72, channels=("Fz", "Cz", "Pz"))


@pytest.fixture(scope="module")
def searched(new_workspace):
    run(STUDY, workspace := new_workspace())
    optuna.load_study(study_name="s/m", storage=f"sqlite:///{workspace}/optuna.db").enqueue_trial({"kind": "svm"})
    run(STUDY, workspace)
    return workspace


def test_trials_are_listed_by_score_with_optunas_front_and_without_torch(searched, cli):
    rows = p300lit.trials("s", workspace=searched)
    complete = [trial for trial in optuna_trials(searched, "s/m") if trial.values]
    assert [row["score"] for row in rows] == [*sorted((t.values[0] for t in complete), reverse=True), None]
    assert [row["chosen"] for row in rows[:3]] == [1, 2, None]
    assert (rows[-1]["state"], rows[-1]["origin"]) == ("failed", "queued")
    front = optuna.load_study(study_name="s/m", storage=f"sqlite:///{searched}/optuna.db").best_trials
    assert {row["trial"] for row in rows if row["front"]} == {trial.number for trial in front}
    assert json.loads(cli("trials", "s", "--format=json", "--subject=sim2", "--workspace", searched).stdout) == rows
    assert "no searched model 'poor'" in cli("trials", "s", "--model=poor", "--workspace", searched, code=2).stderr
    program = "import sys; from p300lit.cli import app\nfor c in ('trials', 'results'): "
    program += "app([c, 's', '--workspace', sys.argv[1]], standalone_mode=False)\nassert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", program, searched], check=True, cwd=Path(p300lit.__file__).parents[1])


def test_the_terminal_leads_with_the_models_best_first(searched, cli):
    Path("s.yaml").write_text(json.dumps(STUDY))
    result = cli("run", "s.yaml", "--workspace", searched, "--workers=1", "--no-report")
    lines = result.stdout.splitlines()
    assert "Gain over defaults" in lines[0] and [line.split()[0] for line in lines[2:4]] == ["m", "poor"]
    assert lines[5].startswith("m has the highest test AUC") and "sim1" not in result.stdout
    assert result.stderr.endswith(f"p300lit report s --workspace {searched}\n")
    assert cli("results", "s", "--workspace", searched).stdout == result.stdout
    assert "sim1" in cli("results", "s", "--subjects", "--workspace", searched).stdout


def test_the_report_says_what_the_search_did(searched):
    sections = Contents(StoredStudy(Workspace(searched), "s")).sections()
    exhibits = {exhibit.name: exhibit for section in sections for exhibit in section.exhibits}
    assert {"front-m", "front-trials-m", "gain-m", "slices-m"} <= set(exhibits)
    assert "the best of them alone" in exhibits["reliance"].caption
    methods = sections[-2].paragraphs[0]
    for said in ("7 trials for m (6 complete, 1 failed)", "served all subjects", "best 2 trials", "among blda, prior"):
        assert said in methods


def test_an_architectures_own_parameter_is_judged_on_its_trials():
    rng, trials, span = np.random.default_rng(0), [], {"low": 0, "high": 1, "log": False}
    for number in range(40):
        kind, x = "ab"[number % 2], rng.random()
        score = 0.7 + (0.2 * x + 0.1) * (kind == "a") + rng.normal(0, 0.005)
        params = {"kind": kind, f"{kind}.x": x, "idle": rng.random()}
        trials.append({"unit": "", "state": "complete", "params": params, "score": score, "scores": [], "curve": []})
    space = {"kind": ["a", "b", "c"], "a.x": span, "b.x": span, "c.x": span, "idle": span}
    rows = {row["parameter"]: row for row in Searched("m", trials, space, Sweep(), 0.05).rows()}
    assert [name for name, row in rows.items() if row["verdict"] == "matters"] == ["kind", "a.x"]
    assert [rows[name]["n_trials"] for name in space] == [40, 20, 20, 0, 40]
    assert rows["a.x"]["effect"] == pytest.approx(0.2 * (rows["a.x"]["better"] - rows["a.x"]["worse"]), abs=0.02)


def test_the_best_study_runs_elsewhere_on_the_stored_fits(cli, workspace, monkeypatch):
    Path("eeg").mkdir()
    for subject, raws in recordings().items():
        for number, raw in enumerate(raws, 1):
            raw.save(f"eeg/sub-{subject}_run-{number}_raw.fif")
    # The stated band is the general default, and not this model's. The other model's window widens the purge.
    study = {"name": "b", "data": {"path": "eeg/*.fif"}, "preprocess": {"band": [1, 24]}, "sweep": {"trials": 2}}
    study["protocol"] = {"kind": "chronological", "test": 0.3, "validation": 0.25, "purge": True}
    study["models"] = {
        "m": {"kind": "prior-lda", "search": {"frames": [4, 6]}, "transfer": {}},
        "long": {"kind": "blda", "preprocess": {"window": [0, 2]}},
    }
    before = run(study, workspace)[1]
    Path("far/away").mkdir(parents=True)
    monkeypatch.chdir("far")
    words = ["best", "b", "--model=m", "--workspace", workspace]
    assert "Choose one with --subject" in cli(*words, code=2).stderr
    assert "only this one's scores" in cli(*words, "--subject=s2", "--out=away/best.yaml").stderr
    assert "exists" in cli(*words, "--subject=s2", "--out=away/best.yaml", code=2).stderr
    assert "train --study` writes a decoder" in cli(*words, "--subject=s2", "--out=me.p300").stderr
    Path("printed.yaml").write_text(cli(*words, "--subject=s2").stdout)
    assert load_study("printed.yaml").study.models == load_study("away/best.yaml").study.models
    stored = {path.name for path in workspace.glob("fits/*/*.outcome.npz")}
    after = run("away/best.yaml", workspace)[1]
    assert (after["subject"], after["auc"], after["val_auc"]) == ("s2", before["auc"], before["val_auc"])
    assert {path.name for path in workspace.glob("fits/*/*.outcome.npz")} == stored
    assert [row["search"] for row in p300lit.trials("b", subject="s2", workspace=workspace)] == ["s2", "s2"]


def test_the_best_of_an_average_says_so(searched, caplog):
    entry, first = p300lit.best("s", workspace=searched)["models"]["m"], p300lit.trials("s", workspace=searched)[0]
    assert entry["params"] == {"frames": first["params"][f"{entry['kind']}.frames"]}
    assert "average of 2 trials" in caplog.text


def test_the_best_of_the_first_release_keeps_its_defaults(tmp_path):
    folder = Path(__file__).parents[1] / "formats"
    with tarfile.open(folder / "workspace-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    path, frames = tmp_path / "studies/old/study.json", json.loads((folder / "frames-1.json").read_text())
    study = load_study(p300lit.best("old", model="net", subject="sim1", workspace=tmp_path)).study
    assert Candidate.of(study, study.models["net"]).spec == (
        p300lit.winner("old", model="net", subject="sim1", workspace=tmp_path).model.spec
    )
    # The same record, as if the model were one whose defaults have changed since.
    facts = json.loads(path.read_text())
    facts["study"]["models"]["net"] |= {"params": {}, "transfer": None} | frames["study"]["models"]["frames"]
    path.write_text(json.dumps(facts))
    assert p300lit.best("old", model="net", subject="sim1", workspace=tmp_path)["models"]["net"]["params"]["head"] == (
        "shared"
    )


def test_the_objective_repeats_our_trials_from_their_fits(searched, monkeypatch):
    monkeypatch.setattr(training, "train", None)
    search = optuna.create_study(directions=["maximize", "minimize"])
    search.optimize(p300lit.objective(STUDY, workspace=searched), n_trials=2)
    ours = {json.dumps(t.params, sort_keys=True): t.values for t in optuna_trials(searched, "s/m")}
    assert all(t.values == pytest.approx(ours[json.dumps(t.params, sort_keys=True)]) for t in search.trials)
    (parent,), children = (mlflow_runs(searched, "s", stage=stage) for stage in ("objective", "own-trial"))
    assert [child.data.tags["mlflow.parentRunId"] for child in children] == [parent.info.run_id] * 2
    assert {one.info.status for one in (parent, *children)} == {"FINISHED"}


def test_the_objective_takes_own_values_prunes_and_sees_no_test_label(workspace):
    study = {"name": "o", "protocol": STUDY["protocol"], "models": {"m": {"kind": "prior-lda", "transfer": True}}}
    scrambled, reported = recordings(), []
    for raws in scrambled.values():
        np.random.default_rng(0).shuffle(raws[1].annotations.description)
    for raws in (recordings(), scrambled):
        score = p300lit.objective(study, recordings=raws, workspace=workspace)
        trial = optuna.create_study(direction="maximize").ask()
        reported.append(score(trial, {"frames": 4, "preprocess.window": (0, 0.2)}))  # too early for an AUC of 1
    assert reported[0] == reported[1] and reported[0] < 1
    search = optuna.create_study(direction="maximize", pruner=optuna.pruners.ThresholdPruner(lower=2))
    search.optimize(lambda trial: score(trial, {"frames": trial.suggest_int("frames", 4, 4)}), n_trials=1)
    assert (search.trials[0].state.name, len(mlflow_runs(workspace, "o", state="pruned"))) == ("PRUNED", 1)
    for wrong, message in (
        (lambda: score(optuna.create_study().ask(), {}), "direction='maximize'"),
        (lambda: score(search.ask()), "has no `search`"),
        (lambda: score(search.ask(), {"frame": 4}), "Did you mean 'frames'"),
        (lambda: p300lit.objective(study | {"protocol": {"kind": "k-fold"}}, workspace=workspace), "sweep.tune_on"),
    ):
        with pytest.raises(UserError, match=message):
            wrong()
