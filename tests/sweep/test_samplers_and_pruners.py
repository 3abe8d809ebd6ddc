"""Optuna's own samplers and pruners on the stored study. The data are simulated."""

import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path
from statistics import fmean

import numpy as np
import optuna
import pytest
from helpers import NETWORK, SWEEP, assert_stores_agree, changed, finish, finished_trials, optuna_trials, run, start
from optuna.storages import RDBStorage
from optuna.trial import create_trial
from planted import OPTIMUM, Climber, distance

import p300lit
from p300lit import UserError
from p300lit.study.schema import Sweep
from p300lit.sweep.pruners import PruningRules
from p300lit.sweep.trial import Trial

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
TESTS = str(Path(__file__).parents[1])
SPAN, STEPPED = {"low": 0.0, "high": 1.0}, {"low": 0.0, "high": 1.0, "step": 0.5}


def bowl(search, repeats=1, flashes=96, **sweep):
    return {
        "name": "s",
        "data": {"subjects": 1, "runs": 1, "flashes": flashes, "amplitude": 30},
        "preprocess": {"sfreq": 30},
        "protocol": {"repeats": repeats, "validation": 0.6},
        "models": {"m": {"kind": "planted:Bowl", "search": search}},
        "sweep": sweep,
    }


def entry(name, **arguments):
    return {"class_path": name, "init_args": arguments}


SAMPLERS = {
    "BruteForceSampler": {},
    "CmaEsSampler": {"popsize": 2},
    "GridSampler": {"search_space": {"a": [0.0, 0.5, 1.0], "b": [0.0, 0.5, 1.0]}},
    "NSGAIISampler": {"population_size": 2},
    "NSGAIIISampler": {"population_size": 2},
    "PartialFixedSampler": {"fixed_params": {"b": 0.5}, "base_sampler": entry("RandomSampler")},
    "QMCSampler": {},
    "RandomSampler": {},
    "TPESampler": {"n_startup_trials": 2},
    "GPSampler": {"n_startup_trials": 5},
}
PRUNERS = {
    "HyperbandPruner": {"reduction_factor": 2},
    "MedianPruner": {"n_startup_trials": 1},
    "NopPruner": {},
    "PatientPruner": {"wrapped_pruner": entry("ThresholdPruner", lower=2), "patience": 0},
    "PercentilePruner": {"percentile": 25, "n_startup_trials": 1},
    "SuccessiveHalvingPruner": {"min_resource": 1},
    "ThresholdPruner": {"lower": 2},
    "WilcoxonPruner": {"p_threshold": 0.3},
}


def test_none_of_optunas_is_left_out():
    assert set(optuna.samplers.__all__) - set(SAMPLERS) == {"BaseSampler", "BaseGASampler", "nsgaii"}
    assert set(optuna.pruners.__all__) - set(PRUNERS) == {"BasePruner"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize(("sampler", "pruner"), list(zip(SAMPLERS, [*PRUNERS, *PRUNERS], strict=False)))
def test_every_sampler_and_pruner_goes_through_a_kill(workspace, tmp_path, sampler, pruner):
    runs_out = sampler in ("BruteForceSampler", "GridSampler")
    choices = {"sampler": entry(sampler, **SAMPLERS[sampler]), "pruner": entry(pruner, **PRUNERS[pruner])}
    study = bowl(dict.fromkeys("ab", STEPPED if runs_out else SPAN), 4, trials=20 if runs_out else 7, **choices)
    study["models"]["m"]["params"] = OPTIMUM  # so that the first trial is the best
    (tmp_path / "countdown").write_text("8")
    environment = os.environ | {"PLANTED_COUNTDOWN": str(tmp_path / "countdown"), "PYTHONPATH": TESTS}
    finish(start(study, workspace, "--workers", "1", env=environment), -signal.SIGKILL)
    run(study, workspace)
    assert_stores_agree(workspace, "s")
    trials = optuna_trials(workspace, "s/m")
    (killed,) = (trial for trial in trials if trial.state.name == "FAIL")
    assert trials[killed.number + 1].params == killed.params
    trials.remove(killed)
    points = {tuple(trial.params.values()) for trial in trials}
    if runs_out:
        assert len(points) == 9 and len(trials) <= 9 + (sampler == "GridSampler")  # the defaults are none of its own
        run(study, workspace)
        assert len(optuna_trials(workspace, "s/m")) == len(trials) + 1
    else:
        assert len(trials) == 7 and len(points) >= (4 if sampler.startswith("NSGA") else 7)
    assert all(list(t.intermediate_values) == [1, 2, 3, 4] for t in trials if t.state.name == "COMPLETE")
    reasons = {trial.user_attrs["reason"].partition(" at ")[0] for trial in trials if trial.state.name == "PRUNED"}
    assert reasons <= {f"stopped by {pruner}"} - {"stopped by NopPruner"}
    assert reasons or pruner in ("NopPruner", "PatientPruner", "HyperbandPruner")  # these may spare every trial


def plain_search(sampler):
    def objective(trial):
        return distance({name: trial.suggest_float(name, 0, 1) for name in OPTIMUM})

    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, 60)
    return study.trials


@pytest.mark.parametrize(
    ("choice", "make"),
    [
        ("cmaes", optuna.samplers.CmaEsSampler),
        ("optuna.samplers:CmaEsSampler", optuna.samplers.CmaEsSampler),
        ("nsga2", lambda seed: optuna.samplers.NSGAIISampler(seed=seed, population_size=10)),
        ("tpe", optuna.samplers.TPESampler),
    ],
)
def test_samplers_close_in_on_a_planted_optimum(workspace, choice, make):
    def at_the_end(trials):
        return fmean(distance(trial.params) for trial in trials[-15:])

    run(bowl(dict.fromkeys(OPTIMUM, SPAN), flashes=600, sampler=choice, trials=60), workspace)
    ours = at_the_end(optuna_trials(workspace, "s/m"))
    theirs = [at_the_end(plain_search(make(seed=seed))) for seed in range(8)]
    at_random = fmean(distance(trial.params) for trial in plain_search(optuna.samplers.RandomSampler(0)))
    assert ours < 0.65 * at_random
    assert ours < fmean(theirs) + 2.5 * np.std(theirs)


class Cut(BaseException):
    pass


@pytest.mark.parametrize("sampler", ["tpe", "cmaes", "nsga2", "qmc", "optuna.samplers:BruteForceSampler"])
def test_a_search_that_is_cut_short_after_any_write_ends_like_one_left_alone(new_workspace, monkeypatch, sampler):
    is_brute = ":" in sampler
    study = bowl(dict.fromkeys("ab", STEPPED if is_brute else SPAN), sampler=sampler, trials=13)
    calm, troubled, countdown = new_workspace(), new_workspace(), [-1]
    run(study, calm)

    def cutting(write):
        def counted(*arguments, **options):
            result = write(*arguments, **options)
            countdown[0] -= 1
            if countdown[0] == 0:
                raise Cut
            return result

        return counted

    for name in dir(RDBStorage):
        if name.startswith(("set_trial", "set_study", "_create_new_trial")):
            monkeypatch.setattr(RDBStorage, name, cutting(getattr(RDBStorage, name)))
    for n_writes in (*range(12, 0, -1), *range(13, 26), -1):
        countdown[0] = n_writes
        try:
            run(study, troubled)
            break
        except Cut:
            continue
    assert len(optuna_trials(troubled, "s/m")) > len(optuna_trials(calm, "s/m"))
    assert_stores_agree(troubled, "s")
    ends = [finished_trials(place, "s/m") for place in (calm, troubled)]
    assert sorted(ends[0], key=str) == sorted(ends[1], key=str) if is_brute else ends[0] == ends[1]


@pytest.mark.parametrize("choice", [Climber(0.25), entry("planted.Climber", stride=0.25)], ids=["object", "class"])
def test_a_sampler_keeps_what_it_remembers(workspace, choice):
    study = bowl({"a": SPAN}, sampler=choice, trials=4)
    study["models"]["other"] = study["models"]["m"]
    for _ in range(2):
        run(study, workspace, report=True)
    for name in ("s/m", "s/other"):
        assert [trial.params["a"] for trial in optuna_trials(workspace, name)] == [0.5, 0.25, 0.5, 0.75]
    assert len(optuna.get_all_study_names(f"sqlite:///{workspace}/optuna.db")) == 2


def test_a_seeded_sampler_does_not_repeat_its_points_when_it_is_resumed(workspace):
    for trials in (3, 6):
        run(bowl({"a": SPAN}, sampler=optuna.samplers.RandomSampler(1), trials=trials), workspace)
    assert len({trial.params["a"] for trial in optuna_trials(workspace, "s/m")}) == 6


def test_an_object_with_a_larger_grid_goes_on(workspace):
    for grid in ([0.1, 0.2], [0.1, 0.2, 0.3, 0.4]):
        run(bowl({"a": SPAN}, sampler=optuna.samplers.GridSampler({"a": grid})), workspace)
        assert {trial.params["a"] for trial in optuna_trials(workspace, "s/m")} == {0.5, *grid}


def test_a_networks_steps_are_its_epochs(workspace):
    net = NETWORK | {"search": {"lr": [1e-5, 1e-4, 1e-2]}}
    pruner = optuna.pruners.ThresholdPruner(lower=2, n_warmup_steps=2)
    study = changed(SWEEP, protocol={"repeats": 1}, models={"m": net}, sweep={"trials": 2, "pruner": pruner})
    run(study, workspace)
    defaults, second = optuna_trials(workspace, "s/m")
    curve = defaults.system_attrs["p300lit"]["curve"]
    assert defaults.intermediate_values == {epoch + 1: curve[epoch]["val_auc"] for epoch in range(4)}
    assert second.user_attrs["reason"] == "stopped by ThresholdPruner at epoch 2"
    run(study, workspace, {"sweep.pruner": "hyperband"})
    assert optuna_trials(workspace, "s/m@2")[0].intermediate_values == defaults.intermediate_values


def test_our_median_and_wilcoxon_rules_decide_as_optunas_pruners_do():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(30):
        *others, new = rng.normal(0.8, 0.02, (6, 1)) + rng.normal(0, 0.02, (6, 8))
        rules = PruningRules(Sweep(pruner="eager"), 8)
        by_split, by_epoch = (optuna.create_study(direction="maximize") for _ in "ab")
        for number, row in enumerate(others):
            curve = [{"val_auc": value} for value in row]
            rules.learn([Trial(number, "", {}, "complete", scores=list(row), curve=curve, number=number)])
            by_split.add_trial(create_trial(value=row.mean(), intermediate_values=dict(enumerate(row))))
            by_epoch.add_trial(create_trial(value=0, intermediate_values=dict(enumerate(np.maximum.accumulate(row)))))
        for count in range(1, 8):
            trial = create_trial(value=0, intermediate_values=dict(enumerate(new[:count])))
            verdicts.append(optuna.pruners.WilcoxonPruner(p_threshold=0.15).prune(by_split, trial))
            assert bool(rules.poor_scores(list(new[:count]))) == verdicts[-1]
            verdicts.append(optuna.pruners.MedianPruner(3, 3, n_min_trials=2).prune(by_epoch, trial))
            assert bool(rules.poor_curve([{"val_auc": value} for value in new[:count]])) == verdicts[-1]
    assert 0.1 < fmean(verdicts) < 0.9


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"sampler": "cmeas"}, "sweep.sampler: .*Did you mean 'cmaes'"),
        ({"sampler": entry("TPESamplr")}, "Did you mean 'TPESampler'"),
        ({"sampler": entry("TPESampler", startup=1)}, "sweep.sampler.init_args: .*startup"),
        ({"sampler": {"class": "TPESampler"}}, "Did you mean 'class_path'"),
        ({"sampler": entry("subprocess.Popen", args=["true"])}, "not an Optuna sampler"),
        ({"sampler": optuna.pruners.NopPruner()}, "not an Optuna sampler"),
        ({"sampler": 3}, "expected a name"),
        ({"pruner": entry("PatientPruner", wrapped_pruner=optuna.pruners.NopPruner())}, "pass the whole object"),
        ({"pruner": "optuna.pruners:PercentilePruner"}, "percentile"),
        ({"pruner": "hyperband", "against": "parameters"}, "sweep.pruner: .*one objective"),
        ({"sampler": "cmaes", "against": "parameters"}, "sweep.sampler: .*one objective"),
        ({"sampler": "optuna.samplers:BruteForceSampler"}, "BruteForceSampler raised .*step"),
    ],
)
def test_what_cannot_be_used_is_refused(workspace, sweep, message):
    with pytest.raises(UserError, match=message):
        run(bowl({"a": SPAN}, trials=3, **sweep), workspace)


ELSEWHERE = """
import optuna, pickle, sys
search = optuna.create_study(direction="maximize")
search.enqueue_trial(eval(sys.argv[2]))
search.optimize(pickle.loads(open(sys.argv[1], "rb").read()), 1)
print(search.best_value)
"""


def test_the_objective_goes_to_another_process_and_its_best_params_into_a_study(workspace, tmp_path):
    search = {
        "kind": {"blda": {"frames": [4, 8]}},
        "preprocess.band": [[1, 12], [1, 10]],
        "preprocess.whiten": [False, True],
    }
    study = bowl({}) | {"models": {"m": {"search": search}}}
    objective = p300lit.objective(study, workspace=workspace)
    theirs = optuna.create_study(direction="maximize")
    theirs.optimize(objective, 2)
    (tmp_path / "objective").write_bytes(pickle.dumps(objective))
    command = [sys.executable, "-c", ELSEWHERE, tmp_path / "objective", repr(theirs.best_params)]
    assert float(subprocess.run(command, cwd="/", capture_output=True, check=True).stdout) == theirs.best_value
    (row,) = run(study | {"models": {"m": {"kind": "blda", "params": theirs.best_params}}}, workspace)
    assert row["val_auc"] == theirs.best_value
    decoder = p300lit.winner("s", workspace=workspace)
    assert str(list(map(int, decoder.epoching.band))) == theirs.best_params["preprocess.band"]
    assert decoder.model.spec.params["frames"] == theirs.best_params["blda.frames"]
